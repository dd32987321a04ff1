//! A plugin that leaves the library's threads running.

use ebbpool::{Pool, runtime};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

static POOL: Pool<Vec<u8>> = Pool::new(Vec::new);
static USE_AT_UNLOAD: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
extern "C" fn use_pool() {
    runtime::set_auto_collect(Some(Duration::from_millis(1)));
    POOL.lease().push(1);
}

#[unsafe(no_mangle)]
extern "C" fn use_executor() {
    drop(runtime::spawn(async {}));
}

#[unsafe(no_mangle)]
extern "C" fn use_pool_at_unload() {
    USE_AT_UNLOAD.store(true, Relaxed);
}

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = {
    extern "C" fn at_unload() {
        if USE_AT_UNLOAD.load(Relaxed) {
            use_pool();
        }
    }
    at_unload
};
