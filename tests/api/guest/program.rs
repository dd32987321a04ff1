//! A program that lets a burst expire and stops the pacer. With `SANDBOX` set, it may open no file.

#![no_main]

#[allow(dead_code, reason = "it uses a part")]
#[path = "../../common/seccomp.rs"]
mod seccomp;

use ebbpool::{Pool, runtime};
use std::time::Duration;
use std::{env, thread};

static POOL: Pool<Vec<u8>> = Pool::new(|| vec![1; 16 << 10]);

/// In place of the standard library's, some versions of which leak the main thread's handle.
#[unsafe(no_mangle)]
extern "C" fn main() -> i32 {
    if let Ok(sandbox) = env::var("SANDBOX") {
        seccomp::kill_on(libc::SYS_openat);
        if sandbox == "setters" {
            runtime::set_pressure(false);
            runtime::set_trim(false);
        }
    }
    // Longer than the gap between two looks for pressure.
    runtime::set_auto_collect(Some(Duration::from_millis(1500)));
    POOL.prefill(2048);
    while POOL.stats().expiries == 0 {
        thread::sleep(Duration::from_millis(10));
    }
    drop(POOL.lease());
    runtime::stop_pacer();
    0
}
