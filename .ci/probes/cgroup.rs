//! Tries memory pressure under real cgroup limits, as the only program of a virtual machine.
//!
//! The kernel starts it as process 1, with the cgroup version in `CGROUP`. It then runs itself once for
//! each case, in a cgroup of the case's own.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_ulong};
use std::os::unix::process::ExitStatusExt;
use std::process::{self, Command};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, hint, thread};

use ebbpool::{Pool, runtime};

const MIB: usize = 1 << 20;
const LIMIT: usize = 64 * MIB;
/// Long enough for the pacer to look twice.
const TWO_LOOKS: Duration = Duration::from_secs(3);

static POOL: Pool<Vec<u8>> = Pool::new(|| vec![1; MIB]);

/// Which cgroup has the limit.
#[derive(Clone, Copy, PartialEq)]
enum Limit {
    Own,
    Parent,
    /// The parent, which the process cannot see, as in a container. Only version 1 tells of its limit.
    HiddenParent,
    None,
}

const KILLED: &str = "grows with pressure off";
const CASES: [(&str, Limit, fn()); 6] = [
    ("grows under its own limit", Limit::Own, grow),
    ("grows under its parent's limit", Limit::Parent, grow),
    ("grows under a hidden limit", Limit::HiddenParent, grow),
    (KILLED, Limit::Own, grow_with_pressure_off),
    ("looks up missing files", Limit::Own, look_up_missing_files),
    ("has no limit", Limit::None, idle_with_no_limit),
];

// ---- The cases

/// Comes near the limit, gives the pool `patience` to empty, and then needs the pool's memory.
fn grow_after(patience: Duration) {
    runtime::set_auto_collect(Some(Duration::from_secs(3600)));
    POOL.prefill(32);
    let first = vec![1_u8; 27 * MIB];
    let start = Instant::now();
    while POOL.stats().expiries < 32 && start.elapsed() < patience {
        thread::sleep(Duration::from_millis(50));
    }
    hint::black_box((first, vec![1_u8; 16 * MIB]));
}

fn grow() {
    grow_after(Duration::from_secs(60));
}

fn grow_with_pressure_off() {
    runtime::set_pressure(false);
    grow_after(TWO_LOOKS);
}

/// The kernel caches each answer and charges the cgroup for it, but can drop it at any time.
fn look_up_missing_files() {
    for name in 0..120_000 {
        assert!(fs::metadata(format!("/sys/{name}")).is_err());
    }
    POOL.prefill(40);
    thread::sleep(TWO_LOOKS);
    assert_eq!(runtime::stats().pressure_cycles, 0);
    assert!(STAT_READS.load(Relaxed) > 0, "it was never near the limit");
}

fn idle_with_no_limit() {
    POOL.prefill(1);
    thread::sleep(TWO_LOOKS);
    assert_eq!(STAT_READS.load(Relaxed), 0);
}

// ---- The C library

const AT_FDCWD: c_int = -100;
const CLONE_NEWNS: c_int = 0x20000;
const MS_BIND: c_ulong = 0x1000;

unsafe extern "C" {
    safe fn unshare(flags: c_int) -> c_int;
    fn openat(directory: c_int, path: *const c_char, flags: c_int, ...) -> c_int;
    fn umount(point: *const c_char) -> c_int;
    #[link_name = "mount"]
    fn c_mount(
        source: *const c_char,
        point: *const c_char,
        kind: *const c_char,
        flags: c_ulong,
        options: *const c_char,
    ) -> c_int;
}

static STAT_READS: AtomicUsize = AtomicUsize::new(0);

/// Takes the place of the C library's function, to count the reads of `memory.stat`.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: c_uint) -> c_int {
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(path) }.to_bytes();
    STAT_READS.fetch_add(name.ends_with(b"/memory.stat").into(), Relaxed);
    // SAFETY: the path is a C string.
    unsafe { openat(AT_FDCWD, path, flags, mode) }
}

fn mount(source: &str, point: &str, kind: &str, flags: c_ulong, options: &str) {
    fs::create_dir_all(point).unwrap();
    let strings = [source, point, kind, options].map(|it| CString::new(it).unwrap());
    let [source, point, kind, options] = strings.each_ref().map(|it| it.as_ptr());
    // SAFETY: each pointer is to one of `strings`, which outlives the call.
    assert_eq!(unsafe { c_mount(source, point, kind, flags, options) }, 0);
}

// ---- The machine

/// Moves this process into a new cgroup, which has a new parent.
fn enter_cgroup(is_v1: bool, limit: Limit) {
    let parent = format!("/cgroup/{}", process::id());
    let own = format!("{parent}/own");
    fs::create_dir_all(&own).unwrap();
    let write = |level: &str, name, text: &str| fs::write(format!("{level}/{name}"), text).unwrap();
    let limit_file = if is_v1 {
        "memory.limit_in_bytes"
    } else {
        write("/cgroup", "cgroup.subtree_control", "+memory");
        write(&parent, "cgroup.subtree_control", "+memory");
        "memory.max"
    };
    match limit {
        Limit::Own => write(&own, limit_file, &LIMIT.to_string()),
        Limit::Parent | Limit::HiddenParent => write(&parent, limit_file, &LIMIT.to_string()),
        Limit::None => {}
    }
    write(&own, "cgroup.procs", &process::id().to_string());
    if limit == Limit::HiddenParent {
        assert_eq!(unshare(CLONE_NEWNS), 0);
        mount(&own, "/own", "", MS_BIND, "");
        // SAFETY: the path is a C string.
        assert_eq!(unsafe { umount(c"/cgroup".as_ptr()) }, 0);
    }
}

fn run_cases(is_v1: bool) {
    mount("none", "/proc", "proc", 0, "");
    mount("none", "/sys", "sysfs", 0, "");
    if is_v1 {
        mount("none", "/cgroup", "cgroup", 0, "memory");
    } else {
        mount("none", "/cgroup", "cgroup2", 0, "");
    }
    let mut all_passed = true;
    for (name, limit, _) in CASES {
        if is_v1 || limit != Limit::HiddenParent {
            let status = Command::new("/init").arg(name).status().unwrap();
            let passed = match name {
                KILLED => status.signal() == Some(9),
                _ => status.success(),
            };
            let verdict = if passed { "ok" } else { "FAILED" };
            println!("{verdict}: a program that {name} ({status})");
            all_passed &= passed;
        }
    }
    if all_passed {
        println!("all cases passed");
    }
    // Lets the console drain. The kernel panics when process 1 ends, and qemu then exits.
    thread::sleep(Duration::from_secs(1));
}

fn main() {
    let is_v1 = env::var("CGROUP").unwrap() == "1";
    if process::id() == 1 {
        return run_cases(is_v1);
    }
    let wanted = env::args().nth(1).unwrap();
    let (_, limit, case) = CASES.into_iter().find(|it| it.0 == wanted).unwrap();
    enter_cgroup(is_v1, limit);
    case();
}
