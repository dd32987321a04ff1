//! Takes one sample. Each runs in a process of its own, so that none inherits another's heap,
//! processors or owner thread.

mod allocators;
mod baselines;
mod calls;
mod crowd;
mod executors;
mod global;
mod miss;
mod overhead;
mod pause;
mod pays;
mod peers;
mod pools;
mod race;
mod reset;
mod schedulers;
mod server;
mod throughput;

use std::alloc::System;
use std::env;
use std::time::Duration;

use ebbpool::Pool;
use ebbpool::runtime::{self, Barrier};
use ebbpool_bench::object::Object;
use mimalloc::MiMalloc;

use crate::case::{Case, Contender, Workload};
use allocators::Allocator;
use baselines::{Go112, MutexVec, NoPool, ThreadLocal};
use peers::{Linear, ObjectPool, Opool, Regex, SharkGlobal, SharkLocal, SpinLock, Swimmer};
use pools::{Late, Leased, Limited};
use schedulers::{FenceFree, Fenced, OnScheduler, Required, Trying};

pub use calls::ARRAY;
pub use global::MIMALLOC_VARIABLE;
pub use pays::{ROWS, Row};
pub use reset::BUFFER;
pub use throughput::IN_FLIGHT;

/// Hands a measurement to the parent process. A name may be recorded many times.
fn record(name: &str, value: f64) {
    println!("{name} {value}");
}

/// Runs `case`, timing it for about `budget`.
pub fn take(who: Contender, case: Case, budget: Duration) {
    let pins = who.is_ours() || matches!(who, Contender::Go112 | Contender::Go112Deferred);
    // The runtime begins on fences, and reading its statistics makes it take up `membarrier` now.
    // The overhead is left alone, since it includes what the first use sets up.
    if pins && case.workload != Workload::Overhead && env::var_os("EBBPOOL_BARRIER").is_none() {
        assert_eq!(runtime::stats().barrier, Barrier::Membarrier);
    }
    match case.workload {
        Workload::Pays => pays::run(who, case, budget),
        Workload::Reset => reset::run(who, case.threads, budget),
        Workload::ByValue => calls::by_value(who, budget),
        Workload::NewPool => calls::new_pool(budget),
        Workload::Crowd => crowd::run(case.threads, case.size, budget),
        Workload::Single | Workload::Pair | Workload::Burst | Workload::HandOff => {
            match case.size {
                64 if who == Contender::Channel => throughput::run::<NoPool, 8>(case, budget),
                64 => with_small_objects(who, case, budget),
                4096 => with_objects::<4096>(who, case, budget),
                65536 => with_objects::<65536>(who, case, budget),
                size => panic!("no objects of {size} bytes are compiled in"),
            }
        }
        Workload::Starvation => with_integers(who, case.threads, budget),
        Workload::Miss => miss::run(case.threads, case.size, 0, budget),
        Workload::MissAfterWork => miss::run(case.threads, case.size, 4000, budget),
        Workload::Refill => pause::refill(who, case.size),
        Workload::PauseObjects => pause::by_objects(who, case.threads, case.size, budget),
        Workload::PauseControl => pause::control(case.size, budget),
        Workload::PausePools => pause::by_pools(case.size, 0, budget),
        Workload::PauseIdlePools => pause::by_pools(1, case.size, budget),
        Workload::Spawn | Workload::SpawnOutside | Workload::Yield | Workload::PingPong => {
            executors::run(who, case, budget);
        }
        Workload::Http1 | Workload::Http2 | Workload::Echo => server::run(who, case, budget),
        Workload::Overhead => overhead::run(case.threads, case.size),
    }
}

fn with_small_objects(who: Contender, case: Case, budget: Duration) {
    use throughput::run;
    const N: usize = 64;
    let run = match who {
        Contender::Lease => run::<Leased<N>, N>,
        Contender::CountLimit => run::<Limited<N, false>, N>,
        Contender::Bounded => run::<Limited<N, false, 10_000>, N>,
        Contender::Late => run::<Late<N>, N>,
        Contender::ByteLimit => run::<Limited<N, true>, N>,
        Contender::OwnTask => executors::single_in_tasks::<ebbpool::runtime::Runtime, N>,
        Contender::TokioTask => executors::single_in_tasks::<tokio::runtime::Runtime, N>,
        Contender::Required => run::<OnScheduler<Required, N>, N>,
        Contender::Trying => run::<OnScheduler<Trying, N>, N>,
        Contender::Fenced => run::<OnScheduler<Fenced, N>, N>,
        Contender::FenceFree => run::<OnScheduler<FenceFree, N>, N>,
        Contender::ObjectPool => run::<ObjectPool<N>, N>,
        Contender::Linear => run::<Linear<N>, N>,
        Contender::SpinLock => run::<SpinLock<N>, N>,
        Contender::Opool => run::<Opool<N>, N>,
        Contender::Regex => run::<Regex<N>, N>,
        Contender::Swimmer => run::<Swimmer<N>, N>,
        Contender::SharkLocal => run::<SharkLocal, N>,
        Contender::SharkGlobal => run::<SharkGlobal, N>,
        Contender::MutexVec => run::<MutexVec<Object<N>>, N>,
        Contender::Go112 => run::<Go112<Object<N>>, N>,
        Contender::ThreadLocal => run::<ThreadLocal, N>,
        _ => return with_objects::<N>(who, case, budget),
    };
    run(case, budget);
}

/// The contenders that are measured at every size.
fn with_objects<const N: usize>(who: Contender, case: Case, budget: Duration) {
    use throughput::run;
    let run = match who {
        Contender::Ebbpool | Contender::Fence => run::<Pool<Object<N>>, N>,
        Contender::Zeropool => run::<zeropool::ZeroPool, N>,
        Contender::Malloc => run::<Allocator<System, false>, N>,
        Contender::MallocZeroed => run::<Allocator<System, true>, N>,
        Contender::Mimalloc => run::<Allocator<MiMalloc, false>, N>,
        Contender::MimallocZeroed => run::<Allocator<MiMalloc, true>, N>,
        _ => panic!("{who:?} does not take part in {case:?}"),
    };
    run(case, budget);
}

fn with_integers(who: Contender, threads: usize, budget: Duration) {
    use throughput::starvation;
    match who {
        Contender::Ebbpool | Contender::Fence => {
            starvation(Pool::without_constructor(), threads, budget);
        }
        Contender::ObjectPool => starvation(object_pool::Pool::new(0, || 0), threads, budget),
        Contender::MutexVec => starvation(MutexVec::new(), threads, budget),
        Contender::Go112 => starvation(Go112::new(threads), threads, budget),
        Contender::ThreadLocal => starvation(ThreadLocal, threads, budget),
        _ => panic!("{who:?} cannot hold integers"),
    }
}
