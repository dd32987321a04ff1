//! Scratch space and accumulators under rayon.

use ebbpool::{Lease, Policy, Pool};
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

static HISTOGRAMS: Pool<Vec<u64>> =
    Pool::with_policy(|| vec![0; 4096], Policy::new().reset(|it| it.fill(0)));

fn histogram(image: &[u32]) -> Option<Lease<'static, Vec<u64>>> {
    let count = |mut counts: Lease<'static, Vec<u64>>, &pixel: &u32| {
        counts[pixel as usize % 4096] += 1;
        counts
    };
    let parts = image.par_iter().fold(|| HISTOGRAMS.lease(), count);
    parts.reduce_with(|mut sum, part| {
        sum.iter_mut().zip(&*part).for_each(|(a, b)| *a += b);
        sum
    })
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

#[test]
fn leased_accumulators_are_reused_and_need_no_pooling_to_be_right() {
    fn count_and_clear(image: &mut [u32], _: usize) {
        assert_eq!(histogram(image).unwrap()[7], image.len() as u64);
        image.fill(0);
    }
    measured(|| {
        let pooled = cost("leased histograms", count_and_clear);
        ebbpool::set_pooling(false);
        HISTOGRAMS.clear();
        let anew = cost("a histogram for each batch", count_and_clear);
        assert!(pooled.bytes < anew.bytes / 4);
    });
}
