//! Whether the process is close to running out of memory, read from Linux's `/proc` and cgroup files.
//!
//! A limit or a use that is missing or malformed says nothing, and the others are still read.

mod cgroup;
// Windows cannot give files the names that the mocks use.
#[cfg(all(test, unix))]
mod tests;

use cgroup::{Cgroup, Version};
use std::fs;
use std::path::{Path, PathBuf};

/// Memory is short from this share of a limit on.
const SHORT_AT_PERCENT: u128 = 90;

/// A hidden limit is read again after this many readings of the gauge, which take a minute.
const HIDDEN_LIMIT_LASTS: u32 = 60;

/// Reads memory use against every limit that applies to the process.
pub(crate) struct Gauge {
    /// What stands for `/`.
    root: PathBuf,
    /// The text of `/proc/self/cgroup` that `cgroups` was found from. A process can be moved.
    membership: String,
    cgroups: Vec<Cgroup>,
    /// The readings until the cgroups' hidden limits are read again.
    readings_left: u32,
}

impl Gauge {
    /// The gauge of this process, on a system that has the files.
    pub(crate) fn new() -> Option<Self> {
        cfg!(all(
            any(target_os = "linux", target_os = "android"),
            not(miri)
        ))
        .then(|| Self::under(Path::new("/")))
    }

    fn under(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            membership: String::new(),
            cgroups: Vec::new(),
            readings_left: 0,
        }
    }

    pub(crate) fn memory_is_short(&mut self) -> bool {
        self.follow_membership();
        self.follow_hidden_limits();
        machine_is_short(&self.root) == Some(true) || self.cgroups.iter().any(cgroup_is_short)
    }

    /// `self` is the main thread, which may have exited. Linux 3.17 added `thread-self`.
    fn read_own(&self, name: &str) -> Option<String> {
        let under = |directory| read(&self.root.join(directory), name);
        under("proc/thread-self").or_else(|| under("proc/self"))
    }

    fn follow_membership(&mut self) {
        let Some(membership) = self.read_own("cgroup") else {
            return;
        };
        if membership == self.membership {
            return;
        }
        if let Some(mounts) = self.read_own("mountinfo") {
            self.cgroups = cgroup::locate(&self.root, &membership, &mounts);
            self.membership = membership;
            self.readings_left = 0;
        }
    }

    fn follow_hidden_limits(&mut self) {
        if self.readings_left == 0 {
            self.readings_left = HIDDEN_LIMIT_LASTS;
            for cgroup in &mut self.cgroups {
                cgroup.hidden_limit = hidden_limit(cgroup);
            }
        }
        self.readings_left -= 1;
    }
}

fn machine_is_short(root: &Path) -> Option<bool> {
    let meminfo = read(root, "proc/meminfo")?;
    let total = field(&meminfo, "MemTotal:")?;
    // The kernel's estimate, in which reclaimable cache counts as available.
    let available = field(&meminfo, "MemAvailable:")?;
    Some(nears(total.checked_sub(available)?, total))
}

fn cgroup_is_short(cgroup: &Cgroup) -> bool {
    let mut levels = cgroup.levels();
    match cgroup.version {
        Version::V1 => levels
            .enumerate()
            // An ancestor that has opted out of the hierarchy neither counts nor limits us.
            .take_while(|&(up, level)| up == 0 || number(level, "memory.use_hierarchy") != Some(0))
            .any(|(_, level)| v1_is_short(level, cgroup.hidden_limit) == Some(true)),
        Version::V2 => levels.any(|level| v2_is_short(level) == Some(true)),
    }
}

fn v1_is_short(level: &Path, hidden_limit: Option<u64>) -> Option<bool> {
    // With no limit, the file holds a huge number.
    let own_limit = number(level, "memory.limit_in_bytes");
    let limit = lower(own_limit, hidden_limit)?;
    let charged = charge_near(level, "memory.usage_in_bytes", limit)?;
    let stat = read(level, "memory.stat");
    let stat = stat.as_deref();
    // Version 1 does not say how much of the kernel's memory is cache, so none of it counts.
    let used = charged
        .saturating_sub(cache(stat, "total_inactive_file")?)
        .saturating_sub(cache(stat, "total_active_file")?)
        .saturating_sub(number(level, "memory.kmem.usage_in_bytes").unwrap_or(0));
    // The hidden limit may have been raised since it was read.
    let limit = lower(own_limit, stat.and_then(hierarchical_limit))?;
    Some(nears(used, limit))
}

fn v2_is_short(level: &Path) -> Option<bool> {
    // The kernel throttles at the first and kills at the second. "max", for none, is no number.
    let limit = lower(number(level, "memory.high"), number(level, "memory.max"))?;
    let charged = charge_near(level, "memory.current", limit)?;
    let stat = read(level, "memory.stat");
    let stat = stat.as_deref();
    // Not `file`, which includes tmpfs and shared memory: those cannot be dropped.
    let used = charged
        .saturating_sub(cache(stat, "inactive_file")?)
        .saturating_sub(cache(stat, "active_file")?)
        .saturating_sub(cache(stat, "slab_reclaimable").unwrap_or(0));
    Some(nears(used, limit))
}

/// The bytes that are charged to a cgroup, caches included, if they are near `limit`. Only then is
/// `memory.stat` worth reading, which can be slow, as it sums up all the cgroups below.
fn charge_near(level: &Path, name: &str, limit: u64) -> Option<u64> {
    number(level, name).filter(|&charged| nears(charged, limit))
}

/// A limit that covers the ancestors which the mount does not show, as in a container. Only version 1
/// tells of those.
fn hidden_limit(cgroup: &Cgroup) -> Option<u64> {
    // Only the root of a hierarchy has this file.
    let shows_root =
        || (cgroup.levels().last()).is_some_and(|it| it.join("release_agent").exists());
    if cgroup.version == Version::V2 || shows_root() {
        return None;
    }
    hierarchical_limit(&read(cgroup.levels().next()?, "memory.stat")?)
}

/// The lowest limit of a version 1 cgroup and all its ancestors.
fn hierarchical_limit(stat: &str) -> Option<u64> {
    field(stat, "hierarchical_memory_limit")
}

fn lower(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

/// Bytes that the kernel can take back. Some sandboxes have no `memory.stat`: all use counts there.
fn cache(stat: Option<&str>, key: &str) -> Option<u64> {
    stat.map_or(Some(0), |stat| field(stat, key))
}

fn nears(used: u64, limit: u64) -> bool {
    limit > 0 && u128::from(used) * 100 >= u128::from(limit) * SHORT_AT_PERCENT
}

/// Lossy, so that one oddly named mount does not hide the others.
fn read(directory: &Path, name: &str) -> Option<String> {
    let bytes = fs::read(directory.join(name)).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The contents of a file that holds one number.
fn number(directory: &Path, name: &str) -> Option<u64> {
    read(directory, name)?.trim().parse().ok()
}

/// The number on the line whose first word is `key`.
fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_ascii_whitespace();
        (words.next()? == key).then(|| words.next()?.parse().ok())?
    })
}
