//! Takes one sample. Each runs in a process of its own, so that none inherits another's heap,
//! processors or owner thread.

mod allocators;
mod baselines;
mod executors;
mod miss;
mod overhead;
mod pause;
mod pools;
mod race;
mod throughput;

use std::alloc::System;
use std::time::Duration;

use ebbpool::Pool;
use ebbpool_bench::object::Object;
use mimalloc::MiMalloc;

use crate::case::{Case, Contender, Workload};
use allocators::Allocator;
use baselines::{Go112, MutexVec, NoPool, ThreadLocal};
use pools::{Leased, Limited, Linear, ObjectPool, Opool, Regex, SpinLock};
use throughput::Source;

pub use throughput::IN_FLIGHT;

/// Hands a measurement to the parent process. A name may be recorded many times.
fn record(name: &str, value: f64) {
    println!("{name} {value}");
}

/// Runs `case`, timing it for about `budget`.
pub fn take(who: Contender, case: Case, budget: Duration) {
    match case.workload {
        Workload::Cycle | Workload::Burst | Workload::HandOff => match case.size {
            64 if who == Contender::Channel => throughput::run::<NoPool, 8>(case, budget),
            64 => with_objects::<64>(who, case, budget),
            4096 => with_objects::<4096>(who, case, budget),
            65536 => with_objects::<65536>(who, case, budget),
            size => panic!("no objects of {size} bytes are compiled in"),
        },
        Workload::Starvation => with_integers(who, case.threads, budget),
        Workload::Miss => miss::run(case.threads, case.size, budget),
        Workload::Refill => pause::refill(who, case.size),
        Workload::PauseObjects => pause::by_objects(who, case.threads, case.size, budget),
        Workload::PauseControl => pause::control(case.size, budget),
        Workload::PausePools => pause::by_pools(case.size, 0, budget),
        Workload::PauseIdlePools => pause::by_pools(1, case.size, budget),
        Workload::Spawn | Workload::SpawnOutside | Workload::Yield | Workload::PingPong => {
            executors::run(who, case, budget);
        }
        Workload::Overhead => overhead::run(case.threads, case.size),
    }
}

fn with_objects<const N: usize>(who: Contender, case: Case, budget: Duration)
where
    ThreadLocal: Source<N>,
{
    use throughput::run;
    let run = match who {
        Contender::Ebbpool | Contender::Fence => run::<Pool<Object<N>>, N>,
        Contender::Lease => run::<Leased<N>, N>,
        Contender::CountLimit => run::<Limited<N, false>, N>,
        Contender::ByteLimit => run::<Limited<N, true>, N>,
        Contender::OwnTask => executors::cycle_in_tasks::<ebbpool::runtime::Runtime, N>,
        Contender::TokioTask => executors::cycle_in_tasks::<tokio::runtime::Runtime, N>,
        Contender::ObjectPool => run::<ObjectPool<N>, N>,
        Contender::Linear => run::<Linear<N>, N>,
        Contender::SpinLock => run::<SpinLock<N>, N>,
        Contender::Opool => run::<Opool<N>, N>,
        Contender::Regex => run::<Regex<N>, N>,
        Contender::MutexVec => run::<MutexVec<Object<N>>, N>,
        Contender::Go112 => run::<Go112<Object<N>>, N>,
        Contender::Malloc => run::<Allocator<System, false>, N>,
        Contender::MallocZeroed => run::<Allocator<System, true>, N>,
        Contender::Mimalloc => run::<Allocator<MiMalloc, false>, N>,
        Contender::MimallocZeroed => run::<Allocator<MiMalloc, true>, N>,
        Contender::ThreadLocal => run::<ThreadLocal, N>,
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
