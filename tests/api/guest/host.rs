//! Programs that need a main thread of their own, and a library that nothing has used yet. `SCENARIO`
//! names the one to run.

#![no_main]

#[allow(dead_code, reason = "it uses a part")]
#[path = "../../common/seccomp.rs"]
mod seccomp;

use ebbpool::{BufferPool, Policy, Pool, VecPool, runtime};
use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, process, ptr, thread};

const MIB: usize = 1 << 20;

static POOL: Pool<Vec<u8>> = Pool::new(|| vec![1; 16 << 10]);

unsafe extern "C-unwind" {
    fn pthread_exit(value: *mut c_void) -> !;
}

#[unsafe(no_mangle)]
extern "C-unwind" fn main() -> i32 {
    die_if_hung();
    let scenario: fn() = match &*env::var("SCENARIO").unwrap() {
        "first_use_during_a_fork" => first_use_during_a_fork,
        "dlerror_after_a_lease" => dlerror_after_a_lease,
        "burst_without_a_main_thread" => burst_without_a_main_thread,
        "last_thread_exits_at_once" => last_thread_exits_at_once,
        "last_thread_exits_later" => last_thread_exits_later,
        "passive_in_a_sandbox" => passive_in_a_sandbox,
        "passive_without_membarrier" => passive_without_membarrier,
        other => panic!("no scenario is named {other}"),
    };
    scenario();
    0
}

/// The signal is `SIGKILL`, as a process whose only thread is the pacer blocks the others.
fn die_if_hung() {
    // SAFETY: the structures are plain integers, and the calls touch only them.
    unsafe {
        let (mut event, mut time): (libc::sigevent, libc::itimerspec) = std::mem::zeroed();
        (event.sigev_notify, event.sigev_signo) = (libc::SIGEV_SIGNAL, libc::SIGKILL);
        time.it_value.tv_sec = 120;
        let mut timer = ptr::null_mut();
        assert_eq!(
            libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer),
            0
        );
        libc::timer_settime(timer, 0, &time, ptr::null_mut());
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(1));
    }
}

fn exit_thread() -> ! {
    // SAFETY: no frame below has anything to drop, or catches an unwinding.
    unsafe { pthread_exit(ptr::null_mut()) }
}

fn first_use_during_a_fork() {
    static STAGE: AtomicU8 = AtomicU8::new(0);
    extern "C" fn prepare() {
        STAGE.store(1, SeqCst);
        wait_until(|| STAGE.load(SeqCst) == 2);
    }

    let user = thread::spawn(|| {
        wait_until(|| STAGE.load(SeqCst) == 1);
        POOL.prefill(10);
        STAGE.store(2, SeqCst);
    });
    // SAFETY: the handler is a safe function, and the child uses only what allows for a fork.
    let child = unsafe {
        libc::pthread_atfork(Some(prepare), None, None);
        libc::fork()
    };
    if child == 0 {
        die_if_hung();
        drop(POOL.lease());
        wait_until(|| POOL.stats().idle == 0);
        runtime::stop_pacer();
        process::exit(0);
    }
    user.join().unwrap();
    let mut status = -1;
    // SAFETY: `status` is valid for the write.
    unsafe { libc::waitpid(child, &mut status, 0) };
    assert_eq!(status, 0);
}

fn dlerror_after_a_lease() {
    // SAFETY: the name is a C string.
    assert!(unsafe { libc::dlopen(c"/no/such/library.so".as_ptr(), libc::RTLD_NOW) }.is_null());
    drop(POOL.lease());
    runtime::collect();
    runtime::stop_pacer();
    // SAFETY: the call takes nothing.
    let message = unsafe { libc::dlerror() };
    assert!(!message.is_null());
    // SAFETY: it is a C string, which lasts until the next such call.
    let message = unsafe { CStr::from_ptr(message) }.to_string_lossy();
    assert!(message.contains("/no/such/library.so"), "{message}");
}

fn burst_without_a_main_thread() {
    fn resident() -> usize {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap();
        let line = status.lines().find_map(|it| it.strip_prefix("RssAnon:"));
        let kib: usize = line
            .unwrap()
            .trim_matches([' ', '\t', 'k', 'B'])
            .parse()
            .unwrap();
        kib << 10
    }

    thread::spawn(|| {
        wait_until(|| {
            fs::read_to_string("/proc/self/statm")
                .unwrap()
                .starts_with("0 ")
        });
        let buffers = Vec::from_iter((0..256 * MIB / (16 << 10)).map(|_| POOL.get()));
        // Live blocks among them keep `free` from shrinking the heap by itself.
        let mut anchors = Vec::new();
        for (index, buffer) in buffers.into_iter().rev().enumerate() {
            match index % 512 {
                0 => anchors.push(buffer),
                _ => POOL.put(buffer),
            }
        }
        wait_until(|| resident() < 24 * MIB);
        process::exit(0);
    });
    exit_thread()
}

fn last_thread_exits_at_once() {
    drop(POOL.lease());
    exit_thread()
}

fn last_thread_exits_later() {
    // The pacer ends with the thread that started it, and the next put starts another.
    thread::spawn(|| drop(POOL.lease())).join().unwrap();
    wait_until(|| fs::read_dir("/proc/self/task").unwrap().count() == 1);
    drop(POOL.lease());
    wait_until(|| POOL.stats().idle == 0);
    thread::sleep(Duration::from_millis(100));
    exit_thread()
}

/// With one thread, registering would take no time. A sandbox may still forbid it.
fn passive_without_membarrier() {
    seccomp::kill_on(libc::SYS_membarrier);
    let pool = Pool::with_policy(|| 0, Policy::new().passive());
    (0..1000).for_each(|_| drop([(); 10].map(|()| pool.lease())));
    thread::scope(|scope| _ = scope.spawn(|| drop(pool.lease())));
    runtime::collect();
    pool.clear();
}

fn passive_in_a_sandbox() {
    static BUFFERS: BufferPool = BufferPool::new(64 * MIB).passive();
    static VECTORS: VecPool<u64> = VecPool::new(64 * MIB).passive();
    let use_all = || {
        let new = || vec![1_u8; 16 << 10];
        let plain: Pool<Vec<u8>> = Pool::with_policy(new, Policy::new().passive());
        let built = Pool::builder(new).passive().name("built").build();
        [&plain, &built]
            .into_iter()
            .for_each(|pool| _ = pool.prefill(2048));
        built.clear();
        drop((BUFFERS.lease(100), VECTORS.lease(100)));
        plain
    };

    seccomp::kill_on(libc::SYS_clone);
    seccomp::kill_on(libc::SYS_clone3);
    // A collect may trim, but starts no thread for what it leaves.
    let plain = use_all();
    for idle in [2048, 0] {
        runtime::collect();
        assert_eq!(plain.stats().idle, idle);
    }
    assert_eq!((BUFFERS.stats().expiries, VECTORS.stats().expiries), (1, 1));

    seccomp::kill_on(libc::SYS_openat);
    let trims = runtime::stats().trims;
    drop(use_all());
    assert_eq!(runtime::stats().trims, trims);
}
