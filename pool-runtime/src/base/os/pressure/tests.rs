use super::Gauge;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fs, process};

const V1_MOUNT: &str = "36 32 0:33 / /cg/memory rw shared:9 - cgroup cgroup rw,memory\n";
const V2_MOUNT: &str = "42 32 0:39 / /cg rw,nosuid - cgroup2 cgroup2 rw,nsdelegate\n";
const V1_UNLIMITED: u64 = 9_223_372_036_854_771_712;

/// A directory that stands for `/`, and a gauge that reads it.
struct Mock {
    root: PathBuf,
    gauge: Gauge,
}

impl Mock {
    fn empty() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("ebbpool-{}-{}", process::id(), NEXT.fetch_add(1, Relaxed));
        let root = env::temp_dir().join(name);
        fs::create_dir(&root).unwrap();
        let gauge = Gauge::under(&root);
        Self { root, gauge }
    }

    fn new(membership: &str, mounts: &str) -> Self {
        let mock = Self::empty();
        mock.write("proc/self/cgroup", membership);
        mock.write("proc/self/mountinfo", mounts);
        mock.machine(1000, 900);
        mock
    }

    fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
        let path = self.root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn machine(&self, total: u64, available: u64) {
        let text =
            format!("MemTotal:  {total} kB\nMemFree:  1 kB\nMemAvailable:  {available} kB\n");
        self.write("proc/meminfo", text);
    }

    fn v1(&self, level: &str, limit: u64, used: u64, cache: u64) {
        let half = cache / 2;
        let stat =
            format!("inactive_file 0\ntotal_inactive_file {half}\ntotal_active_file {half}\n");
        self.write(&format!("{level}/memory.stat"), stat);
        self.write(
            &format!("{level}/memory.limit_in_bytes"),
            format!("{limit}\n"),
        );
        self.write(
            &format!("{level}/memory.usage_in_bytes"),
            format!("{used}\n"),
        );
    }

    fn v2(&self, level: &str, limit: &str, used: u64, cache: u64) {
        let half = cache / 2;
        let stat = format!("file {used}\ninactive_file {half}\nactive_file {half}\n");
        self.write(&format!("{level}/memory.stat"), stat);
        self.write(&format!("{level}/memory.max"), format!("{limit}\n"));
        self.write(&format!("{level}/memory.high"), "max\n");
        self.write(&format!("{level}/memory.current"), format!("{used}\n"));
    }

    fn short(&mut self) -> bool {
        self.gauge.memory_is_short()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.root).unwrap();
    }
}

/// Memory in use, the page cache within it, and whether that is short of a limit of 1,000.
const READINGS: [(u64, u64, bool); 6] = [
    (899, 0, false),
    (900, 0, true),
    (1200, 0, true),
    (1000, 102, false),
    (1000, 100, true),
    (10, 500, false),
];

#[test]
fn the_machine_is_short_with_a_tenth_available() {
    let mut mock = Mock::empty();
    for (available, short) in [(101, false), (100, true), (0, true), (1001, false)] {
        mock.machine(1000, available);
        assert_eq!(mock.short(), short, "{available} available");
    }
}

#[test]
fn v1_is_short_near_its_limit_without_page_cache() {
    let mut mock = Mock::new("5:cpu:/other\n4:memory:/app\n", V1_MOUNT);
    for (used, cache, short) in READINGS {
        mock.v1("cg/memory/app", 1000, used, cache);
        assert_eq!(mock.short(), short, "{used} used, {cache} cached");
    }
    mock.v1("cg/memory/app", V1_UNLIMITED, 1 << 40, 0);
    assert!(!mock.short());
}

#[test]
fn v2_is_short_near_its_limit_without_page_cache() {
    let mut mock = Mock::new("0::/app\n", V2_MOUNT);
    for (used, cache, short) in READINGS {
        mock.v2("cg/app", "1000", used, cache);
        assert_eq!(mock.short(), short, "{used} used, {cache} cached");
    }
    mock.v2("cg/app", "max", 1 << 40, 0);
    assert!(!mock.short());
}

#[test]
fn v2_takes_the_lower_of_high_and_max() {
    let mut mock = Mock::new("0::/app\n", V2_MOUNT);
    for (high, max) in [("1000", "max"), ("1000", "5000"), ("5000", "1000")] {
        mock.v2("cg/app", max, 950, 0);
        mock.write("cg/app/memory.high", high);
        assert!(mock.short(), "high {high}, max {max}");
    }
}

#[test]
fn v2_does_not_count_reclaimable_slab() {
    let mut mock = Mock::new("0::/app\n", V2_MOUNT);
    mock.v2("cg/app", "1000", 950, 0);
    let stat = "inactive_file 0\nactive_file 0\nslab_reclaimable 51\n";
    mock.write("cg/app/memory.stat", stat);
    assert!(!mock.short());
}

#[test]
fn v1_does_not_count_kernel_memory() {
    let mut mock = Mock::new("4:memory:/app\n", V1_MOUNT);
    mock.v1("cg/memory/app", 1000, 950, 0);
    for (kernel, short) in [("50\n", true), ("51\n", false)] {
        mock.write("cg/memory/app/memory.kmem.usage_in_bytes", kernel);
        assert_eq!(mock.short(), short, "{kernel}");
    }
}

#[test]
fn an_ancestor_counts_and_a_sibling_does_not() {
    let mut mock = Mock::new("0::/pod/a:b/app\n", V2_MOUNT);
    mock.v2("cg/pod/a:b/app", "max", 10, 0);
    mock.v2("cg/pod/sibling", "1000", 1000, 0);
    assert!(!mock.short());
    mock.v2("cg/pod", "1100", 1010, 0);
    assert!(mock.short());
}

#[test]
fn a_v1_ancestor_counts_unless_it_is_flat() {
    let mut mock = Mock::new("4:memory:/pod/app\n", V1_MOUNT);
    mock.v1("cg/memory/pod/app", V1_UNLIMITED, 10, 0);
    mock.v1("cg/memory/pod", 1000, 990, 0);
    assert!(mock.short());
    mock.write("cg/memory/pod/memory.use_hierarchy", "0\n");
    assert!(!mock.short());
}

#[test]
fn v1_knows_the_limit_of_a_hidden_ancestor() {
    let mut mock = Mock::new("4:memory:/\n", V1_MOUNT);
    mock.v1("cg/memory", V1_UNLIMITED, 990, 0);
    let stat = "hierarchical_memory_limit 1000\ntotal_inactive_file 0\ntotal_active_file 0\n";
    mock.write("cg/memory/memory.stat", stat);
    assert!(mock.short());
}

#[test]
fn v1_follows_a_change_of_a_hidden_limit() {
    let mut mock = Mock::new("4:memory:/\n", V1_MOUNT);
    mock.v1("cg/memory", V1_UNLIMITED, 990, 0);
    assert!(!mock.short());
    let stat = "hierarchical_memory_limit 1000\ntotal_inactive_file 0\ntotal_active_file 0\n";
    mock.write("cg/memory/memory.stat", stat);
    assert!((0..60).any(|_| mock.short()));
    mock.write("cg/memory/memory.stat", stat.replace("1000", "2000"));
    assert!(!mock.short());
}

#[test]
fn a_hybrid_system_is_read_where_its_memory_controller_is() {
    let mounts = "42 32 0:39 / /cg/unified rw - cgroup2 cgroup2 rw\n\
                  33 32 0:30 / /cg/cpu rw - cgroup cgroup rw,cpu\n\
                  36 32 0:33 / /cg/both rw - cgroup cgroup rw,blkio,memory\n";
    let mut mock = Mock::new("4:blkio,memory:/one\n1:cpu:/one\n0::/two\n", mounts);
    mock.v1("cg/cpu/one", 1000, 990, 0);
    mock.v2("cg/unified/one", "1000", 990, 0);
    assert!(!mock.short());
    mock.v1("cg/both/one", 1000, 990, 0);
    assert!(mock.short());
    mock.v1("cg/both/one", 1000, 0, 0);
    mock.v2("cg/unified/two", "1000", 990, 0);
    assert!(mock.short());
}

#[test]
fn a_container_sees_its_cgroup_at_the_mount_point() {
    let subtree = "36 32 0:33 /docker/abc /cg/memory ro - cgroup cgroup rw,memory\n";
    let mut mock = Mock::new("4:memory:/docker/abc\n", subtree);
    mock.v1("cg", 1000, 990, 0);
    assert!(!mock.short(), "read above the mount point");
    mock.v1("cg/memory", 1000, 990, 0);
    assert!(mock.short());

    let mut namespaced = Mock::new("0::/\n", V2_MOUNT);
    namespaced.v2("cg", "1000", 990, 0);
    assert!(namespaced.short());
}

#[test]
fn a_mount_that_does_not_show_the_process_is_ignored() {
    for (membership, subtree) in [("0::/abcd\n", "/abc"), ("0::/../other\n", "/")] {
        let mounts = format!("42 32 0:39 {subtree} /cg rw - cgroup2 cgroup2 rw\n");
        let mut mock = Mock::new(membership, &mounts);
        mock.v2("cg", "1000", 990, 0);
        assert!(!mock.short(), "{membership}");
    }
}

#[test]
fn a_mount_from_outside_the_namespace_is_searched_for_the_process() {
    for (membership, subtree, own, other) in [
        ("/", "/..", "cg/b", "cg/a"),
        ("/app", "/../..", "cg/pod/b/app", "cg/pod/a/app"),
        ("/../app", "/../..", "cg/b/app", "cg/a/app"),
        ("/../app", "/..", "cg/app", "cg/other"),
    ] {
        let mounts = format!("42 32 0:39 {subtree} /cg rw - cgroup2 cgroup2 rw\n");
        let mut mock = Mock::new(&format!("0::{membership}\n"), &mounts);
        let id = process::id();
        mock.write(&format!("{own}/cgroup.procs"), format!("0\n{id}\n"));
        mock.write(&format!("{other}/cgroup.procs"), format!("{id}0\n"));
        mock.v2(other, "1000", 990, 0);
        assert!(!mock.short(), "{other}");
        mock.v2(own, "1000", 990, 0);
        assert!(mock.short(), "{own}");
        mock.v2(own, "max", 990, 0);
        mock.v2("cg", "1000", 990, 0);
        assert!(mock.short(), "above {own}");
    }
}

#[test]
fn such_a_mount_is_an_ancestor_even_if_the_search_fails() {
    let mounts = "36 32 0:33 /.. /cg/memory rw - cgroup cgroup rw,memory\n";
    let mut mock = Mock::new("4:memory:/\n", mounts);
    mock.v1("cg/memory", 1000, 990, 0);
    assert!(mock.short());
}

#[test]
fn without_memory_stat_all_use_counts() {
    for (used, short) in [(899, false), (900, true)] {
        let mut v1 = Mock::new("4:memory:/\n", V1_MOUNT);
        v1.v1("cg/memory", 1000, used, 0);
        fs::remove_file(v1.root.join("cg/memory/memory.stat")).unwrap();
        let mut v2 = Mock::new("0::/\n", V2_MOUNT);
        v2.v2("cg", "1000", used, 0);
        fs::remove_file(v2.root.join("cg/memory.stat")).unwrap();
        assert_eq!([v1.short(), v2.short()], [short; 2], "{used} used");
    }
}

#[test]
fn odd_names_among_the_mounts_are_understood() {
    let mut mock = Mock::new("0::/a\\x2db/app\n", "");
    let mounts = b"1 0 8:1 / /\xff rw - ext4 /dev/sda rw\nnonsense\n - cgroup\n - cgroup2\n\
                   42 32 0:39 /a\\134x2db /my\\040cg rw - cgroup2 none rw\n";
    mock.write("proc/self/mountinfo", mounts);
    mock.v2("my cg/app", "1000", 990, 0);
    assert!(mock.short());
}

#[test]
fn a_process_that_is_moved_is_followed() {
    let mut mock = Mock::new("0::/roomy\n", V2_MOUNT);
    mock.v2("cg/tight", "1000", 990, 0);
    assert!(!mock.short());
    mock.write("proc/self/cgroup", "0::/tight\n");
    assert!(mock.short());
}

#[test]
fn a_missing_or_malformed_file_means_no_pressure() {
    const DAMAGE: [Option<&[u8]>; 6] = [
        None,
        Some(b""),
        Some(b"-1\n"),
        Some(b"\xff\x00:\n"),
        Some(b"99999999999999999999999\n"),
        Some(b"MemTotal: 0 kB\nMemAvailable: 0 kB\nactive_file x\ntotal_active_file\n"),
    ];
    let v1 = |mock: &Mock| mock.v1("cg/memory", 1000, 990, 0);
    let v2 = |mock: &Mock| mock.v2("cg", "1000", 990, 0);
    let machine = |mock: &Mock| mock.machine(1000, 0);
    let cases = [
        ("proc/meminfo", machine as fn(&Mock)),
        ("proc/self/cgroup", v2),
        ("proc/self/mountinfo", v2),
        ("cg/memory.max", v2),
        ("cg/memory.current", v2),
        ("cg/memory.stat", v2),
        ("cg/memory/memory.limit_in_bytes", v1),
        ("cg/memory/memory.usage_in_bytes", v1),
        ("cg/memory/memory.stat", v1),
    ];
    for (file, squeeze) in cases {
        for damage in DAMAGE {
            let mut mock = Mock::new("4:memory:/\n0::/\n", &[V1_MOUNT, V2_MOUNT].concat());
            squeeze(&mock);
            assert!(Gauge::under(&mock.root).memory_is_short());
            match damage {
                Some(contents) => mock.write(file, contents),
                None if file.ends_with("memory.stat") => continue,
                None => fs::remove_file(mock.root.join(file)).unwrap(),
            }
            assert!(!mock.short(), "{file} as {damage:?}");
        }
    }
    assert!(!Mock::empty().short());
}

#[test]
fn one_malformed_level_does_not_hide_another() {
    let mut mock = Mock::new("0::/pod/app\n", V2_MOUNT);
    mock.write("proc/meminfo", "nonsense");
    mock.v2("cg/pod/app", "nonsense", 990, 0);
    mock.v2("cg/pod", "1000", 990, 0);
    assert!(mock.short());
}
