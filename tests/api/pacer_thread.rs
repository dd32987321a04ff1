//! The pacer's thread takes after its process, and does nothing that the process has ruled out.
//!
//! A forked child stands for a program whose main thread is its only one.

#![cfg(target_os = "linux")]

use crate::common;

use common::forking::in_child;
use common::{isolated, isolated_with, seccomp};
use ebbpool::Pool;
use ebbpool::runtime::{set_auto_collect, stop_pacer};
use std::ffi::c_void;
use std::hint::black_box;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, io, mem, ptr, thread};

const SHORT: Option<Duration> = Some(Duration::from_millis(1));
const MIB: usize = 1 << 20;

/// Starts the pacer from this thread. The receiver gets the result of `probe` on the pacer's.
fn ask_pacer<R: Send + 'static>(probe: fn() -> R) -> mpsc::Receiver<R> {
    struct Probe(Option<Box<dyn FnOnce() + Send>>);
    impl Drop for Probe {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    static POOL: Pool<Probe> = Pool::new(|| unreachable!());

    let (sender, receiver) = mpsc::channel();
    set_auto_collect(SHORT);
    POOL.put(Probe(Some(Box::new(move || _ = sender.send(probe())))));
    receiver
}

fn blocked_signals() -> Vec<i32> {
    // SAFETY: a set is plain integers, and the calls touch only it.
    unsafe {
        let mut set = mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, ptr::null(), &mut set);
        let signals = (1..32).chain(libc::SIGRTMIN()..=libc::SIGRTMIN() + 8);
        signals
            .filter(|&it| libc::sigismember(&set, it) == 1)
            .collect()
    }
}

#[test]
fn only_the_signals_of_its_own_faults_are_open() {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP, SIGSYS, SIGTRAP};

    isolated(|| {
        let own = blocked_signals();
        let blocked = ask_pacer(blocked_signals).recv().unwrap();
        let open: Vec<_> = (1..32).filter(|it| !blocked.contains(it)).collect();
        let mut faults = [
            SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP, SIGSYS, SIGTRAP,
        ];
        faults.sort_unstable();
        assert_eq!(open, faults);
        assert!(blocked.contains(&libc::SIGRTMIN()));
        assert_eq!(blocked_signals(), own);
    });
}

#[test]
fn a_forked_child_reads_sigterm_from_a_signalfd_straight_after_a_put() {
    let put_and_read = || {
        let pool = Pool::new(|| 0);
        pool.put(1);
        // SAFETY: the structures are plain integers, and each call gets their true size.
        unsafe {
            let mut set = mem::zeroed();
            libc::sigaddset(&mut set, libc::SIGTERM);
            libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
            let signals = libc::signalfd(-1, &set, 0);
            libc::kill(libc::getpid(), libc::SIGTERM);
            let mut signal: libc::signalfd_siginfo = mem::zeroed();
            libc::read(signals, (&raw mut signal).cast(), size_of_val(&signal));
            assert_eq!(signal.ssi_signo, libc::SIGTERM as u32);
        }
    };
    isolated_with(&[("EBBPOOL_AUTO_COLLECT", "10s")], || {
        (0..50).for_each(|_| in_child(put_and_read));
    });
}

/// This thread's cores, scheduling policy and nice value.
fn scheduling() -> [String; 3] {
    let status = fs::read_to_string("/proc/thread-self/status").unwrap();
    let cores = status
        .lines()
        .find(|line| line.starts_with("Cpus_allowed_list"));
    let stat = fs::read_to_string("/proc/thread-self/stat").unwrap();
    // These begin at the third field.
    let fields: Vec<_> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
    [cores.unwrap(), fields[41 - 3], fields[19 - 3]].map(str::to_owned)
}

/// Binds this thread to one core, as `SCHED_FIFO` if it has the privilege and else `SCHED_BATCH`.
fn become_special() {
    // SAFETY: the structures are plain integers, which the calls only read.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut set);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&set), &set), 0);
        let set_policy = |policy, priority| {
            let mut parameters: libc::sched_param = mem::zeroed();
            parameters.sched_priority = priority;
            libc::pthread_setschedparam(libc::pthread_self(), policy, &parameters) == 0
        };
        assert!(set_policy(libc::SCHED_FIFO, 1) || set_policy(libc::SCHED_BATCH, 0));
    }
}

#[test]
fn it_is_an_ordinary_thread_whoever_starts_it() {
    isolated(|| {
        let ordinary = scheduling();
        // SAFETY: it takes and returns numbers. A refusal only makes the test weaker.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -5) };
        become_special();
        let special = scheduling();
        assert_eq!(ask_pacer(scheduling).recv().unwrap(), ordinary);
        assert_eq!(scheduling(), special);
    });
}

#[test]
fn it_is_an_ordinary_thread_when_a_forked_childs_bound_main_thread_starts_it() {
    isolated(|| {
        in_child(|| {
            let mut ordinary = scheduling();
            become_special();
            if scheduling()[1] == libc::SCHED_BATCH.to_string() {
                // On the main thread, that is the process's policy.
                ordinary[1] = libc::SCHED_BATCH.to_string();
            }
            assert_eq!(ask_pacer(scheduling).recv().unwrap(), ordinary);
        });
    });
}

#[test]
fn under_seccomp_it_sets_nothing_that_is_right_already() {
    isolated(|| {
        seccomp::kill_on(libc::SYS_sched_setaffinity);
        seccomp::kill_on(libc::SYS_sched_setscheduler);
        seccomp::kill_on(libc::SYS_setpriority);
        ask_pacer(|| ()).recv().unwrap();
    });
}

#[test]
fn it_keeps_a_policy_that_a_supervisor_gave_the_whole_process() {
    let reset = libc::SCHED_OTHER | libc::SCHED_RESET_ON_FORK;
    isolated(|| {
        for policy in [libc::SCHED_BATCH, reset] {
            in_child(|| {
                // SAFETY: the call only reads the priority.
                let set = unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &0_i32) };
                assert_eq!(set, 0);
                seccomp::kill_on(libc::SYS_sched_setscheduler);
                ask_pacer(|| ()).recv().unwrap();
            });
        }
    });
}

fn stack_size() -> usize {
    // SAFETY: the first call initialises the attributes, and the last frees them.
    unsafe {
        let (mut attributes, mut size) = (mem::zeroed(), 0);
        libc::pthread_getattr_np(libc::pthread_self(), &mut attributes);
        libc::pthread_attr_getstacksize(&attributes, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
        size
    }
}

#[test]
fn its_stack_follows_the_stack_rlimit() {
    isolated(|| {
        for (bytes, least) in [(Some(1), 2), (Some(24), 24), (None, 64)] {
            // SAFETY: the limits are plain integers, and the calls touch only them.
            let allowed = unsafe {
                let mut limit: libc::rlimit = mem::zeroed();
                libc::getrlimit(libc::RLIMIT_STACK, &mut limit);
                limit.rlim_cur = bytes.map_or(libc::RLIM_INFINITY, |mib| mib << 20);
                libc::setrlimit(libc::RLIMIT_STACK, &limit) == 0
            };
            let size = ask_pacer(stack_size).recv().unwrap();
            assert!(!allowed || size / MIB == least, "{size}");
            stop_pacer();
        }
    });
}

#[test]
fn it_takes_a_smaller_stack_where_the_address_space_is_short() {
    isolated(|| {
        let statm = fs::read_to_string("/proc/self/statm").unwrap();
        let pages: usize = statm.split(' ').next().unwrap().parse().unwrap();
        // SAFETY: the limits are plain integers, and the calls touch only them.
        let allowed = unsafe {
            let used = pages * libc::sysconf(libc::_SC_PAGESIZE) as usize;
            // That is above the largest stack, so the next try is a sixteenth of the largest.
            let limits = [
                (libc::RLIMIT_STACK, 2048 * MIB),
                (libc::RLIMIT_AS, used + 800 * MIB),
            ];
            limits.into_iter().all(|(resource, bytes)| {
                let mut limit: libc::rlimit = mem::zeroed();
                libc::getrlimit(resource, &mut limit);
                limit.rlim_cur = bytes as _;
                libc::setrlimit(resource, &limit) == 0
            })
        };
        let size = ask_pacer(stack_size)
            .recv_timeout(common::PATIENCE)
            .unwrap();
        assert!(!allowed || size / MIB == 64, "{size}");
    });
}

#[test]
fn the_exit_of_an_earlier_starter_does_not_end_it() {
    isolated(|| {
        let crew = common::Crew::new(1);
        crew.on(0, || ask_pacer(|| ()).recv().unwrap());
        stop_pacer();
        let pacer = || ask_pacer(|| thread::current().id()).recv().unwrap();
        let first = pacer();
        drop(crew);
        thread::sleep(Duration::from_millis(100));
        assert_eq!(pacer(), first);
    });
}

/// Has this thread's exit call `destructor`, as a C library would.
fn call_at_exit(destructor: extern "C" fn(*mut c_void)) {
    let mut key = 0;
    // SAFETY: the key is ours, and nothing reads through its value.
    unsafe {
        assert_eq!(libc::pthread_key_create(&mut key, Some(destructor)), 0);
        assert_eq!(libc::pthread_setspecific(key, ptr::dangling()), 0);
    }
}

/// A thread that ends joinable keeps its stack, and ThreadSanitizer reports it as leaked.
#[test]
#[cfg(target_env = "gnu")] // Here a key's destructor runs after those of Rust's thread-locals.
fn it_ends_detached_when_nobody_waits_for_it() {
    use std::ffi::c_int;
    use std::sync::OnceLock;

    static STATE: OnceLock<c_int> = OnceLock::new();

    unsafe extern "C" {
        fn pthread_attr_getdetachstate(of: &libc::pthread_attr_t, state: &mut c_int) -> c_int;
    }
    extern "C" fn record_state(_: *mut c_void) {
        let mut state = libc::PTHREAD_CREATE_JOINABLE;
        // SAFETY: the first call sets the attributes up, and the last frees them.
        unsafe {
            let mut attributes = mem::zeroed();
            libc::pthread_getattr_np(libc::pthread_self(), &mut attributes);
            pthread_attr_getdetachstate(&attributes, &mut state);
            libc::pthread_attr_destroy(&mut attributes);
        }
        STATE.set(state).unwrap();
    }

    for cause in ["its starter exits", "it is turned off"] {
        isolated_with(&[("CAUSE", cause)], || {
            let starter = common::Crew::new(1);
            let watched = starter.on(0, || ask_pacer(|| call_at_exit(record_state)));
            watched.recv().unwrap();
            match cause {
                "its starter exits" => drop(starter),
                _ => set_auto_collect(None),
            }
            common::wait_until(|| STATE.get().is_some());
            assert_eq!(STATE.get(), Some(&libc::PTHREAD_CREATE_DETACHED), "{cause}");
        });
    }
}

#[test]
fn stop_pacer_outlasts_a_slow_destructor_of_a_c_librarys_key() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    static DONE: AtomicBool = AtomicBool::new(false);

    extern "C" fn linger(_: *mut c_void) {
        thread::sleep(Duration::from_secs(3));
        DONE.store(true, SeqCst);
    }
    isolated(|| {
        ask_pacer(|| call_at_exit(linger)).recv().unwrap();
        stop_pacer();
        assert!(DONE.load(SeqCst));
    });
}

#[test]
fn it_drops_an_object_nested_80_000_deep() {
    struct Node(#[expect(dead_code, reason = "it is only dropped")] Option<Box<Node>>);

    isolated(|| {
        let drop_nested = || {
            let nested = (0..80_000).fold(Node(None), |inner, _| Node(Some(Box::new(inner))));
            drop(black_box(nested));
        };
        ask_pacer(drop_nested).recv().unwrap();
    });
}

#[test]
fn a_forked_child_may_unshare_straight_after_stop_pacer() {
    // Sharing no thread is what `CLONE_NEWUSER` asks for. By itself it can be repeated.
    let unshare = |flags| {
        // SAFETY: it takes and returns numbers.
        let failed = unsafe { libc::unshare(flags) } != 0;
        failed.then(|| io::Error::last_os_error().kind())
    };
    isolated(|| {
        in_child(|| {
            let pool = Pool::new(|| 0);
            for round in 0..2000 {
                set_auto_collect(SHORT);
                pool.put(1);
                // Some threads have ended by themselves, and have a successor.
                if round % 4 == 0 {
                    set_auto_collect(None);
                    thread::yield_now();
                    set_auto_collect(SHORT);
                }
                stop_pacer();
                let flags = if round < 1999 {
                    libc::CLONE_THREAD
                } else {
                    libc::CLONE_NEWUSER
                };
                // A container may forbid the call, with another error.
                assert_ne!(unshare(flags), Some(io::ErrorKind::InvalidInput));
                assert_eq!(fs::read_dir("/proc/self/task").unwrap().count(), 1);
            }
        });
    });
}
