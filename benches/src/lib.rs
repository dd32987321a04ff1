//! What the benchmark programs share: taking samples, and writing them into the manual.

pub mod buffers;
pub mod chart;
pub mod clock;
pub mod document;
pub mod go;
pub mod heap;
pub mod machine;
pub mod object;
pub mod process;
pub mod rounds;
