//! Has the kernel intercept a system call.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, c_ulong};

/// Makes `call` fail with `errno` in this thread and those that it starts.
pub fn refuse(call: c_long, errno: i32) {
    intercept(call, libc::SECCOMP_RET_ERRNO | errno as u32, 0);
}

/// Kills the process when any of its threads makes `call`.
pub fn kill_on(call: c_long) {
    let all_threads = libc::SECCOMP_FILTER_FLAG_TSYNC;
    intercept(call, libc::SECCOMP_RET_KILL_PROCESS, all_threads);
}

/// Returns the descriptor of the listener, if `flags` asks for one.
pub fn intercept(call: c_long, action: u32, flags: c_ulong) -> i32 {
    let step = |code: u32, k: u32, skip_if_false: u8| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1),
        step(BPF_RET | BPF_K, action, 0),
        step(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    let mode = c_ulong::from(libc::SECCOMP_SET_MODE_FILTER);
    let (on, unused): (c_ulong, c_ulong) = (1, 0);
    // SAFETY: the calls only read their arguments, and the filter outlives them.
    unsafe {
        assert_eq!(
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, on, unused, unused, unused),
            0
        );
        let result = libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program);
        assert!(result == 0 || result > 0 && flags == libc::SECCOMP_FILTER_FLAG_NEW_LISTENER);
        result as i32
    }
}
