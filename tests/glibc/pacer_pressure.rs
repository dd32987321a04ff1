//! Collects under memory pressure, from mock files to dropped objects. Each layout of the files has a
//! unit test in pool-runtime.

#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

use crate::common;

use common::{Census, isolated, isolated_with, on_threads, wait_until};
use ebbpool::Pool;
use ebbpool::runtime::{collect, set_auto_collect, stats};
use std::ffi::{CStr, CString, c_char, c_int, c_uint};
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fs, mem, process, ptr, thread};

/// The directory that stands for `/proc`.
static MOCK_PROC: OnceLock<CString> = OnceLock::new();

/// How often a `memory.stat` has been opened.
static STAT_READS: AtomicUsize = AtomicUsize::new(0);
/// How often `meminfo` has been opened, which each look for pressure does first.
static LOOKS: AtomicUsize = AtomicUsize::new(0);

/// Takes the place of the C library's function in this program, to open the mocks instead.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
    // SAFETY: the caller passes a C string.
    let path = unsafe { CStr::from_ptr(path) };
    for (name, count) in [("/memory.stat", &STAT_READS), ("/meminfo", &LOOKS)] {
        count.fetch_add(path.to_bytes().ends_with(name.as_bytes()).into(), Relaxed);
    }
    let mock = match (MOCK_PROC.get(), path.to_bytes().strip_prefix(b"/proc")) {
        // The `malloc_trim` of `pacer_trim` reads this one.
        (_, Some(b"/self/status")) => None,
        (Some(root), Some(rest)) => CString::new([root.to_bytes(), rest].concat()).ok(),
        _ => None,
    };
    let path = mock.as_deref().unwrap_or(path);
    // SAFETY: the path is a C string.
    unsafe { libc::openat(libc::AT_FDCWD, path.as_ptr(), flags, mode) }
}

/// A cgroup with a limit of 1,000 bytes, which the process appears to be in.
struct Cgroup(PathBuf);

impl Cgroup {
    fn enter() -> Self {
        let root = format!("{}/cgroup-{}", env!("CARGO_TARGET_TMPDIR"), process::id());
        fs::create_dir_all(format!("{root}/self")).unwrap();
        let cgroup = Self(root.clone().into());
        let point = root.replace(' ', "\\040");
        let mount = format!("1 0 0:1 / {point} rw - cgroup2 none rw\n");
        cgroup.write("self/mountinfo", &mount);
        cgroup.write("self/cgroup", "0::/\n");
        cgroup.write("memory.max", "1000\n");
        cgroup.write("memory.stat", "inactive_file 0\nactive_file 0\n");
        MOCK_PROC.set(CString::new(root).unwrap()).unwrap();
        set_auto_collect(Some(Duration::from_secs(3600)));
        cgroup
    }

    fn write(&self, name: &str, contents: &str) {
        fs::write(self.0.join(name), contents).unwrap();
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

#[test]
fn idle_objects_go_when_the_cgroup_fills() {
    isolated(|| {
        let cgroup = Cgroup::enter();
        cgroup.write("memory.current", "500\n");
        let census = Census::default();
        let pool = Pool::new(census.maker());
        pool.put(census.make());
        thread::sleep(Duration::from_millis(1300));
        assert_eq!(stats().pressure_cycles, 0);

        cgroup.write("memory.current", "950\n");
        wait_until(|| census.live() == 0);
        assert_eq!((stats().pressure_cycles, stats().timer_cycles), (2, 0));
    });
}

#[test]
fn under_v1_with_no_limit_the_statistics_are_not_polled() {
    // Below the root, one read shows whether an ancestor that the mount hides has a limit.
    for (mount_shows, reads) in [("the root", 0), ("a subtree", 1)] {
        isolated_with(&[("MOUNT_SHOWS", mount_shows)], || {
            let cgroup = Cgroup::enter();
            let mount = fs::read_to_string(cgroup.0.join("self/mountinfo")).unwrap();
            let mount = mount.replace("cgroup2 none rw", "cgroup none rw,memory");
            cgroup.write("self/mountinfo", &mount);
            cgroup.write("self/cgroup", "4:memory:/pod/app\n");
            fs::create_dir_all(cgroup.0.join("pod/app")).unwrap();
            for level in ["", "pod/", "pod/app/"] {
                let unlimited = "9223372036854771712\n";
                cgroup.write(&format!("{level}memory.limit_in_bytes"), unlimited);
                cgroup.write(&format!("{level}memory.usage_in_bytes"), "999\n");
            }
            if mount_shows == "the root" {
                cgroup.write("release_agent", "");
            }
            STAT_READS.store(0, Relaxed);
            let pool = Pool::new(|| 0);
            pool.put(1);
            wait_until(|| LOOKS.load(Relaxed) >= 3);
            assert_eq!(STAT_READS.load(Relaxed), reads);
        });
    }
}

#[test]
fn lasting_pressure_spares_a_working_set() {
    isolated(|| {
        let cgroup = Cgroup::enter();
        cgroup.write("memory.current", "999\n");
        let census = Census::default();
        let pool = Pool::new(census.maker());
        let start = Instant::now();
        wait_until(|| {
            drop([(); 10].map(|()| pool.lease()));
            stats().pressure_cycles >= 3
        });
        assert!(start.elapsed() >= Duration::from_secs(1 + 1 + 2));
        assert_eq!((census.made(), census.dropped()), (10, 0));
    });
}

#[test]
fn the_gap_keeps_doubling_though_the_pools_empty() {
    // A pacer ends with the pools' last object if the thread that started it has ended.
    for starter in ["stays", "ends"] {
        isolated_with(&[("STARTER", starter)], || {
            let cgroup = Cgroup::enter();
            cgroup.write("memory.current", "999\n");
            let pool = Pool::new(|| 0);
            let start = Instant::now();
            for expiries in 1..=2 {
                match starter {
                    "stays" => pool.put(1),
                    _ => on_threads(1, |_| pool.put(1)),
                }
                wait_until(|| pool.stats().expiries == expiries);
                // Lets the pacer see that the pools are empty.
                thread::sleep(Duration::from_millis(200));
            }
            let collects = stats().pressure_cycles;
            let due = [1, 2, 4, 8].map(|second| u64::from(start.elapsed().as_secs() >= second));
            assert_eq!(collects, due.iter().sum());
        });
    }
}

#[test]
fn no_file_stays_open_and_no_signal_gets_a_handler() {
    // SAFETY: the call takes and returns numbers.
    let is_open = |file: &c_int| unsafe { libc::fcntl(*file, libc::F_GETFD) } != -1;
    // SAFETY: all zeros is an action, and the call only writes it.
    let handler = |signal| unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction
    };
    let files = || Vec::from_iter((0..256).filter(is_open));
    let handlers = || Vec::from_iter((1..=libc::SIGRTMAX()).map(handler));
    isolated(|| {
        let before = (files(), handlers());
        let cgroup = Cgroup::enter();
        cgroup.write("memory.current", "999\n");
        let pool = Pool::new(|| 0);
        wait_until(|| {
            drop(pool.lease());
            stats().pressure_cycles > 0
        });
        // A collect that follows dropped objects reads `statm`.
        pool.clear();
        collect();
        // The pacer may be in the middle of another look.
        wait_until(|| files() == before.0);
        assert_eq!(handlers(), before.1);
    });
}
