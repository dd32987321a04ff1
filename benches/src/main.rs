//! Describes the machine that the benchmarks run on.

fn main() {
    println!("{}", ebbpool_bench::machine::describe());
}
