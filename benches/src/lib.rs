//! What the benchmark programs share: taking samples, and writing them into the manual.

pub mod chart;
pub mod document;
pub mod machine;
pub mod object;
pub mod rounds;
