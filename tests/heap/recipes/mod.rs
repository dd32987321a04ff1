//! The recipes of docs/recipes.md, each beside the code that it replaces.
//!
//! To see the figures that the page quotes: `cargo test --test heap recipes:: -- --nocapture`.

mod blocking;
mod frames;
mod parallel;
mod sockets;

use crate::common::{heap::Counting, isolated_with};

const KIB: usize = 1 << 10;

/// Runs `body` in its own process, and shows what it printed on stderr.
fn measured(body: impl FnOnce()) {
    eprint!("{}", isolated_with(&[], body).unwrap_or_default());
}

/// Runs its tasks on the calling thread, where [`Cost`] counts.
fn tokio() -> tokio::runtime::Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_io().build().unwrap()
}

#[derive(Clone, Copy, Debug)]
struct Cost {
    /// By this thread, as are `bytes`.
    allocations: usize,
    bytes: usize,
    /// The rise in the whole process's heap.
    live: usize,
}

impl Cost {
    fn so_far() -> Self {
        Self {
            allocations: Counting::allocations(),
            bytes: Counting::allocated_bytes(),
            live: Counting::live_bytes(),
        }
    }

    fn since(start: Self) -> Self {
        let now = Self::so_far();
        Self {
            allocations: now.allocations - start.allocations,
            bytes: now.bytes - start.bytes,
            live: now.live.saturating_sub(start.live),
        }
    }
}

#[test]
fn the_manual_shows_the_code_that_is_measured() {
    /// Leaves out comments and layout.
    fn code(text: &str) -> String {
        let lines = text.lines().filter_map(|it| it.split("//").next());
        lines.flat_map(str::split_whitespace).collect()
    }

    let manual = code(include_str!("../../../docs/recipes.md"));
    for source in [
        include_str!("blocking.rs"),
        include_str!("frames.rs"),
        include_str!("parallel.rs"),
        include_str!("sockets.rs"),
    ] {
        let (_, rest) = source.split_once("// The recipe:").unwrap();
        let (recipe, _) = rest.split_once("// What it replaces:").unwrap();
        assert!(manual.contains(&code(recipe)), "the manual lacks:{recipe}");
    }
}
