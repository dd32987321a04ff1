//! Scratch space under rayon.

use ebbpool::Pool;
use rayon::prelude::*;

use super::{Cost, KIB, measured};

// The recipe:

static SCRATCH: Pool<Vec<u32>> = Pool::new(Vec::new);

fn subtract_median(scratch: &mut Vec<u32>, row: &mut [u32]) {
    scratch.clear();
    scratch.extend_from_slice(row);
    let median = *scratch.select_nth_unstable(row.len() / 2).1;
    row.iter_mut().for_each(|it| *it = it.abs_diff(median));
}

fn level(image: &mut [u32], width: usize) {
    let rows = image.par_chunks_mut(width);
    rows.for_each_init(|| SCRATCH.lease(), |it, row| subtract_median(it, row));
}

// What it replaces:

fn level_with_a_vec_for_each_row(image: &mut [u32], width: usize) {
    let rows = image.par_chunks_mut(width);
    rows.for_each(|row| subtract_median(&mut Vec::new(), row));
}

fn level_with_a_vec_for_each_batch(image: &mut [u32], width: usize) {
    let rows = image.par_chunks_mut(width);
    rows.for_each_init(Vec::new, subtract_median);
}

const THREADS: usize = 4;
const WIDTH: usize = 1024;

/// Levels 100 images of 64 rows, and adds up the workers' allocations.
fn cost(way: &str, level: fn(&mut [u32], usize)) -> Cost {
    let builder = rayon::ThreadPoolBuilder::new().num_threads(THREADS);
    let workers = builder.build().unwrap();
    let mut image = vec![0; 64 * WIDTH];
    let starts = workers.broadcast(|_| Cost::so_far());
    let start = Cost::so_far();
    for _ in 0..100 {
        image.fill(7);
        workers.install(|| level(&mut image, WIDTH));
        assert_eq!(image.last(), Some(&0));
    }
    let live = Cost::since(start).live;
    let costs = workers.broadcast(|it| Cost::since(starts[it.index()]));
    let cost = Cost {
        allocations: costs.iter().map(|it| it.allocations).sum(),
        bytes: costs.iter().map(|it| it.bytes).sum(),
        live,
    };
    eprintln!("100 images, {way}: {cost:?}");
    cost
}

#[test]
fn each_worker_makes_one_scratch_at_most() {
    measured(|| {
        let recipe = cost("the recipe", level);
        let stats = SCRATCH.stats();
        eprintln!("{} hits and {} misses", stats.hits, stats.misses);
        assert!(stats.misses <= THREADS as u64);
        assert!(recipe.bytes < 64 * KIB && recipe.live < 64 * KIB);

        let rows = cost("a `Vec` for each row", level_with_a_vec_for_each_row);
        assert!(rows.allocations >= 100 * 64);
        // How rayon splits a job depends on timing, but it makes a batch for each thread at least.
        let batches = cost("a `Vec` for each batch", level_with_a_vec_for_each_batch);
        assert!(batches.bytes >= 100 * THREADS * 4 * WIDTH);
    });
}
