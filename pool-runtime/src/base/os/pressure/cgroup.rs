//! Finds the directories of the process's memory cgroups.

use std::path::{Component, Path, PathBuf};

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
        let below = Path::new(path).strip_prefix(&mount.subtree).ok()?;
        // `..` leads to a cgroup outside the process's cgroup namespace, which no mount shows.
        if below.components().any(|part| part == Component::ParentDir) {
            return None;
        }
        Some(Cgroup {
            version: mount.version,
            directory: root.join(mount.point.strip_prefix("/").ok()?).join(below),
            depth: below.components().count(),
        })
    };
    mounts
        .lines()
        .filter_map(Mount::parse)
        .filter_map(through)
        .collect()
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
