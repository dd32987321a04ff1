//! Finds the directories of the process's memory cgroups.

use std::path::{Component, Path, PathBuf};
use std::{fs, process};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Version {
    V1,
    V2,
}

/// The process's cgroup, as seen through one mount.
pub(super) struct Cgroup {
    pub(super) version: Version,
    directory: PathBuf,
    /// How many of its ancestors the mount shows.
    depth: usize,
    /// What the gauge last read of the limits of the other ancestors.
    pub(super) hidden_limit: Option<u64>,
}

impl Cgroup {
    /// The cgroup's directory, then each ancestor's up to the mount point.
    pub(super) fn levels(&self) -> impl Iterator<Item = &Path> {
        self.directory.ancestors().take(self.depth + 1)
    }
}

/// Joins the texts of `/proc/self/cgroup` and `/proc/self/mountinfo`. A hybrid system gives a cgroup
/// of each version, of which one has no memory files.
pub(super) fn locate(root: &Path, membership: &str, mounts: &str) -> Vec<Cgroup> {
    let through = |mount: Mount| {
        let path = membership
            .lines()
            .find_map(|line| member_path(line, mount.version))?;
        let point = root.join(mount.point.strip_prefix("/").ok()?);
        let below = below_mount(&point, &mount.subtree, Path::new(path))?;
        Some(Cgroup {
            version: mount.version,
            directory: point.join(&below),
            depth: below.components().count(),
            hidden_limit: None,
        })
    };
    mounts
        .lines()
        .filter_map(Mount::parse)
        .filter_map(through)
        .collect()
}

/// The way from a mount's `point`, which shows `subtree`, down to the process's cgroup at `path`.
///
/// Both paths start at the root of the process's cgroup namespace, and may begin by leaving it.
fn below_mount(point: &Path, subtree: &Path, path: &Path) -> Option<PathBuf> {
    let (subtree_ups, subtree) = split_ups(subtree);
    let (ups, path) = split_ups(path);
    match subtree_ups.checked_sub(ups)? {
        0 => path.strip_prefix(subtree).ok().map(Path::to_owned),
        // The mount was made outside the namespace, whose names for the levels between are hidden.
        // Failing those, the mount point is still an ancestor.
        hidden if subtree.as_os_str().is_empty() => {
            let found = search(point, hidden, &path);
            let below = found.as_ref().and_then(|it| it.strip_prefix(point).ok());
            Some(below.map(Path::to_owned).unwrap_or_default())
        }
        _ => None,
    }
}

/// The number of `..` that an absolute path begins with, and the rest of it.
fn split_ups(path: &Path) -> (usize, PathBuf) {
    let parts = || path.components().skip(1);
    let ups = parts().take_while(|&part| part == Component::ParentDir);
    let ups = ups.count();
    (ups, parts().skip(ups).collect())
}

/// The cgroup that lists this process, at `path` under some directory `depth` levels below `top`.
fn search(top: &Path, depth: usize, path: &Path) -> Option<PathBuf> {
    if depth == 0 {
        let (directory, own) = (top.join(path), process::id().to_string());
        let members = super::read(&directory, "cgroup.procs")?;
        return members.lines().any(|id| id == own).then_some(directory);
    }
    let entries = fs::read_dir(top).ok()?.flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .find_map(|entry| search(&entry.path(), depth - 1, path))
}

/// The path in a line `id:controllers:path`, if the line is about the memory of `version`.
fn member_path(line: &str, version: Version) -> Option<&str> {
    let (id, rest) = line.split_once(':')?;
    let (controllers, path) = rest.split_once(':')?;
    let wanted = match version {
        Version::V1 => lists_memory(controllers),
        Version::V2 => id == "0" && controllers.is_empty(),
    };
    wanted.then_some(path)
}

fn lists_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

struct Mount {
    version: Version,
    /// The cgroup that appears at `point`. In a container it is often not the hierarchy's root.
    subtree: PathBuf,
    point: PathBuf,
}

impl Mount {
    /// Reads `id parent device subtree point options [tags] - type source options`.
    fn parse(line: &str) -> Option<Self> {
        let (place, filesystem) = line.split_once(" - ")?;
        let mut filesystem = filesystem.split(' ');
        let version = match filesystem.next()? {
            "cgroup2" => Version::V2,
            "cgroup" if lists_memory(filesystem.nth(1)?) => Version::V1,
            _ => return None,
        };
        let mut place = place.split(' ').skip(3).map(unescape);
        Some(Self {
            version,
            subtree: place.next()?,
            point: place.next()?,
        })
    }
}

/// Undoes the kernel's four octal escapes. The backslash goes last, so that it starts no other.
fn unescape(path: &str) -> PathBuf {
    path.replace("\\040", " ")
        .replace("\\011", "\t")
        .replace("\\012", "\n")
        .replace("\\134", "\\")
        .into()
}
