//! Tells `wasm32-wasip1-threads` from `wasm32-wasip1`, as no `cfg` of stable Rust does.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(wasi_threads)");
    let target = std::env::var("TARGET").expect("cargo sets TARGET");
    if target.contains("-wasi") && target.ends_with("-threads") {
        println!("cargo::rustc-cfg=wasi_threads");
    }
}
