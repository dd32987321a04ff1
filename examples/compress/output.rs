//! An output file that appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process;

pub struct Output {
    pub file: File,
    /// For a regular file: the one being written, and the name that it takes when complete.
    rename: Option<(PathBuf, PathBuf)>,
}

impl Output {
    /// A file at `path` stays as it is until [`finish`](Self::finish). A device or a pipe is written
    /// directly.
    pub fn create(path: &Path) -> io::Result<Self> {
        // Opening it also refuses a directory, a loop of links, and a file that may not be changed.
        let permissions = match File::options().write(true).open(path) {
            Ok(file) if !file.metadata()?.is_file() => return Ok(Self { file, rename: None }),
            Ok(file) => Some(file.metadata()?.permissions()),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let target = follow_links(path);
        let partial = target.with_file_name(format!("compress-{}.partial", process::id()));
        let output = Self {
            file: File::create_new(&partial)?,
            rename: Some((partial, target)),
        };
        if let Some(permissions) = permissions {
            output.file.set_permissions(permissions)?;
        }
        Ok(output)
    }

    pub fn finish(mut self) -> io::Result<()> {
        if let Some((partial, target)) = &self.rename {
            // Some file systems tell of a full disk only now.
            self.file.sync_all()?;
            fs::rename(partial, target)?;
            self.rename = None;
        }
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some((partial, _)) = &self.rename {
            // The error that led here is the one to report.
            let _ = fs::remove_file(partial);
        }
    }
}

/// Unlike `fs::canonicalize`, this follows a link to a file that does not exist yet.
fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    while let Ok(target) = fs::read_link(&path) {
        path.pop();
        path.push(target);
    }
    path
}

/// Whether both paths exist and lead to one file, by whatever names or links.
pub fn is_same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    let identity = |path| {
        use std::os::unix::fs::MetadataExt;
        fs::metadata(path).map(|file| (file.dev(), file.ino()))
    };
    // This misses a hard link, which is safe: the rename replaces the link, not the contents.
    #[cfg(not(unix))]
    let identity = fs::canonicalize;

    matches!((identity(a), identity(b)), (Ok(a), Ok(b)) if a == b)
}
