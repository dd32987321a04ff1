//! Builds a plugin and a program around the library, to see what it leaves behind in their processes.

#![cfg(all(target_os = "linux", target_env = "gnu"))]

use crate::common;

use common::forking::in_child;
use common::isolated;
use std::ffi::{CStr, CString, c_void};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::Duration;
use std::{env, fs, mem, thread};

/// The directory of the built plugin and programs, unless this test is cross-compiled.
fn built() -> Option<&'static Path> {
    static BUILT: OnceLock<Option<PathBuf>> = OnceLock::new();
    BUILT.get_or_init(build).as_deref()
}

fn build() -> Option<PathBuf> {
    let version = Command::new(env!("CARGO")).arg("-vV").output().unwrap();
    let host = format!("host: {}-", env::consts::ARCH);
    if !String::from_utf8_lossy(&version.stdout).contains(&host) {
        eprintln!("skipped: cargo builds for another processor");
        return None;
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let [plugin, program, host, own_malloc] =
        ["plugin.rs", "program.rs", "host.rs", "own_malloc.rs"]
            .map(|it| root.join("tests/api/guest").join(it));
    let manifest = format!(
        "workspace = {{}}
         package = {{ name = 'guest', edition = '2024' }}
         lib = {{ path = {plugin:?}, crate-type = ['cdylib'] }}
         bin = [
             {{ name = 'program', path = {program:?} }},
             {{ name = 'host', path = {host:?} }},
             {{ name = 'own_malloc', path = {own_malloc:?}, required-features = ['static'] }},
         ]
         features.static = []
         dependencies.ebbpool.path = {root:?}
         dependencies.libc = '0.2'
         profile.dev = {{ debug = false, incremental = false }}"
    );
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("guest");
    fs::create_dir_all(&directory).unwrap();
    // Written once, as tests in other processes may be building from them.
    let path = directory.join("Cargo.toml");
    if !fs::read_to_string(&path).is_ok_and(|old| old == manifest) {
        fs::copy(root.join("Cargo.lock"), directory.join("Cargo.lock")).unwrap();
        fs::write(path, manifest).unwrap();
    }
    cargo(&directory, &["build"]);
    Some(directory.join("target/debug"))
}

fn cargo(directory: &Path, arguments: &[&str]) {
    let output = Command::new(env!("CARGO"))
        .arg("--offline")
        .args(arguments)
        .current_dir(directory)
        .env("CARGO_TARGET_DIR", "target")
        // They may ask for a sanitizer.
        .env_remove("RUSTFLAGS")
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
}

/// Loads the plugin, calls `function` on a short-lived thread, and unloads it at once.
fn visit(plugin: &CStr, function: &CStr) {
    // SAFETY: the names are C strings, and the plugin's functions have this type.
    unsafe {
        let handle = libc::dlopen(plugin.as_ptr(), libc::RTLD_NOW);
        assert!(!handle.is_null());
        let address = libc::dlsym(handle, function.as_ptr());
        let call = mem::transmute::<*mut c_void, Option<extern "C" fn()>>(address).unwrap();
        thread::spawn(move || call()).join().unwrap();
        assert_eq!(libc::dlclose(handle), 0);
    }
}

/// Only a process's first unloading can unmap anything, so each of the hosts is a process.
fn assert_hosts_survive(function: &CStr) {
    let Some(directory) = built() else { return };
    let plugin = CString::new(directory.join("libguest.so").into_os_string().into_vec()).unwrap();
    let host = || {
        for _ in 0..3 {
            visit(&plugin, function);
            in_child(|| ());
            thread::sleep(Duration::from_millis(2));
        }
    };
    isolated(|| (0..100).for_each(|_| in_child(host)));
}

#[test]
fn a_plugin_that_used_a_pool_can_be_unloaded() {
    assert_hosts_survive(c"use_pool");
}

#[test]
fn a_plugin_that_used_the_executor_can_be_unloaded() {
    assert_hosts_survive(c"use_executor");
}

#[test]
fn a_plugin_may_first_use_a_pool_while_it_is_unloaded() {
    assert_hosts_survive(c"use_pool_at_unload");
}

#[test]
fn valgrind_finds_no_leak_after_stop_pacer() {
    let Some(directory) = built() else { return };
    let run = Command::new("valgrind")
        .args(["--leak-check=full", "--error-exitcode=1"])
        .arg(directory.join("program"))
        .output();
    let Ok(output) = run else {
        assert!(env::var_os("CI").is_none(), "CI must have valgrind");
        return eprintln!("skipped: no valgrind");
    };
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{report}");
}

#[test]
fn with_pressure_and_trim_off_no_file_is_opened() {
    let Some(directory) = built() else { return };
    let cases = [
        ("variables", "off", "off", None),
        ("setters", "on", "on", None),
        ("variables", "on", "off", Some(libc::SIGSYS)),
        ("variables", "off", "on", Some(libc::SIGSYS)),
    ];
    let runs = cases.map(|(sandbox, pressure, trim, _)| {
        let vars = [
            ("SANDBOX", sandbox),
            ("EBBPOOL_PRESSURE", pressure),
            ("EBBPOOL_TRIM", trim),
        ];
        let mut program = Command::new(directory.join("program"));
        program.envs(vars).current_dir(directory).spawn().unwrap()
    });
    for (case, mut run) in cases.into_iter().zip(runs) {
        let status = run.wait().unwrap();
        assert_eq!(
            (status.success(), status.signal()),
            (case.3.is_none(), case.3),
            "{case:?}"
        );
    }
}

/// Runs one function of `host.rs` as a program of its own.
fn assert_host_succeeds(scenario: &str, period: &str) {
    let Some(directory) = built() else { return };
    let mut host = Command::new(directory.join("host"));
    host.env("SCENARIO", scenario)
        .env("EBBPOOL_AUTO_COLLECT", period);
    let status = host.status().unwrap();
    assert!(status.success(), "{status}");
}

#[test]
fn the_first_use_may_come_while_another_thread_is_forking() {
    assert_host_succeeds("first_use_during_a_fork", "100ms");
}

#[test]
fn the_first_lease_leaves_the_loaders_error_message() {
    assert_host_succeeds("dlerror_after_a_lease", "");
    assert_host_succeeds("dlerror_after_a_lease", "off");
}

#[test]
fn memory_is_returned_after_the_main_thread_has_exited() {
    assert_host_succeeds("burst_without_a_main_thread", "20ms");
}

#[test]
fn the_pacer_does_not_outlive_the_programs_threads() {
    assert_host_succeeds("last_thread_exits_at_once", "20ms");
    assert_host_succeeds("last_thread_exits_later", "20ms");
}

#[test]
fn passive_pools_start_no_thread_and_open_no_file() {
    assert_host_succeeds("passive_in_a_sandbox", "");
}

#[test]
fn passive_pools_never_call_membarrier() {
    assert_host_succeeds("passive_without_membarrier", "");
    assert_host_succeeds("passive_without_membarrier", "off");
}

#[test]
fn a_static_program_may_bring_its_own_malloc() {
    let Some(directory) = built() else { return };
    let package = directory.ancestors().nth(2).unwrap();
    let build = "rustc --bin own_malloc --features static -- -Ctarget-feature=+crt-static";
    cargo(package, &Vec::from_iter(build.split(' ')));
    assert!(
        Command::new(directory.join("own_malloc"))
            .status()
            .unwrap()
            .success()
    );
}
