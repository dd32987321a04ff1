//! The settings of an owned runtime, and their defaults.

use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;

use super::threads::ThreadSettings;
use super::worker_loop::{Runner, WorkerLoop};
use super::{MAX_WORKERS, Runtime, RuntimeError};
use crate::base::HAS_THREADS;
use crate::base::os::affinity;
use crate::base::os::fork::PerProcess;
use crate::base::settings;

/// The settings of a [`Runtime`]. Start from [`Runtime::builder`].
///
/// ```
/// let runtime = pool_runtime::Runtime::builder()
///     .workers(2)
///     .thread_name("indexer")
///     .stack_size(4 << 20)
///     .build()?;
/// let name = runtime.spawn(async { std::thread::current().name().map(str::to_owned) });
/// assert!(runtime.block_on(name).unwrap().starts_with("indexer-"));
/// # Ok::<(), pool_runtime::RuntimeError>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a builder starts nothing until `build`"]
pub struct Builder {
    workers: Option<usize>,
    thread_name: String,
    stack_size: Option<usize>,
    pin_to_cores: bool,
    runner: Option<Runner>,
}

impl Runtime {
    /// A builder with the default settings.
    pub fn builder() -> Builder {
        Builder {
            workers: None,
            thread_name: "ebbpool-work".to_owned(),
            stack_size: None,
            pin_to_cores: false,
            runner: None,
        }
    }
}

impl Builder {
    /// The number of worker threads, from 1 to 4,096. The default is `EBBPOOL_WORKERS`, or else
    /// [`thread::available_parallelism`].
    pub fn workers(mut self, count: usize) -> Self {
        self.workers = Some(count);
        self
    }

    /// Names the workers `name-0`, `name-1` and so on. The default is `ebbpool-work`.
    pub fn thread_name(mut self, name: impl Into<String>) -> Self {
        self.thread_name = name.into();
        self
    }

    /// The size of each worker's stack in bytes. The default is that of [`thread::Builder`].
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = Some(bytes);
        self
    }

    /// Whether to bind each worker to one core. Off by default.
    ///
    /// Workers take the cores that the process may use in turn, and share them if they outnumber
    /// them. A worker that the system refuses to bind runs unbound. On macOS, that may be all of them.
    ///
    /// On Linux a new thread inherits its creator's cores, so a thread that a bound worker starts is
    /// confined to one core. That includes the threads of `async-io` and `blocking`. Unbound workers and
    /// the pacer take the main thread's cores instead.
    pub fn pin_to_cores(mut self, pin: bool) -> Self {
        self.pin_to_cores = pin;
        self
    }

    /// Has each worker's thread call `run` once, with a future that runs that worker's tasks and ends
    /// when the worker does. That includes the workers that [`Runtime::set_workers`] adds.
    ///
    /// A server should pass `|worker| async_io::block_on(worker)`. An idle worker then waits for sockets
    /// and timers itself, so no other thread has to wake it. `run` is also the place for code that must
    /// run as a worker starts or stops. A free [`spawn`](super::spawn) in it uses this runtime.
    ///
    /// If `run` returns or panics before the future has ended, the worker carries on in the usual way,
    /// even if the future was leaked. To keep the runtime moving:
    ///
    /// - Once you have polled the future, poll it again whenever it is woken, or drop it. The runtime
    ///   counts on the worker that it woke, and wakes no other for any task until then.
    /// - Do not wait for a task until the future has ended. Every worker runs this function, so none may
    ///   be left to run the task.
    /// - Return soon after the future ends. The runtime's drop waits for that, and so does a worker that
    ///   replaces this one.
    ///
    /// A busy worker polls at least 256 tasks in one poll of the future, and other futures in the same
    /// `block_on` wait that long. Under tokio's `block_on`, wrap it in `tokio::task::unconstrained`:
    /// otherwise those tasks share one budget of tokio's operations, and one can starve another.
    ///
    /// ```
    /// use pool_runtime::{Runtime, block_on};
    ///
    /// let (log, entries) = std::sync::mpsc::channel();
    /// let builder = Runtime::builder().workers(1).run_workers_with(move |worker| {
    ///     log.send("started").unwrap();
    ///     block_on(worker);
    ///     log.send("stopped").unwrap();
    /// });
    /// drop(builder.build()?);
    /// assert_eq!(Vec::from_iter(entries), ["started", "stopped"]);
    /// # Ok::<(), pool_runtime::RuntimeError>(())
    /// ```
    pub fn run_workers_with(mut self, run: impl Fn(WorkerLoop) + Send + Sync + 'static) -> Self {
        self.runner = Some(Runner(Arc::new(run)));
        self
    }

    /// Starts the workers.
    ///
    /// # Errors
    ///
    /// If the number of workers or the name is unusable, or a thread cannot start. No thread is
    /// left running.
    pub fn build(self) -> Result<Runtime, RuntimeError> {
        if !HAS_THREADS {
            return Err(RuntimeError::no_threads());
        }
        if self.thread_name.contains('\0') {
            return Err(RuntimeError::ThreadName);
        }
        let mut cores = Vec::new();
        if self.pin_to_cores {
            // Settle this now: asked on a pinned worker, the system would answer 1.
            parallelism();
            cores = affinity::allowed_cores();
        }
        let threads = ThreadSettings {
            name: self.thread_name,
            stack_size: self.stack_size,
            cores,
        };
        Runtime::start(
            threads,
            self.runner,
            self.workers.unwrap_or_else(default_workers),
        )
    }
}

/// The number of workers where code has not chosen one.
pub(super) fn default_workers() -> usize {
    static COUNT: PerProcess<OnceLock<usize>> = PerProcess::new();
    *COUNT.get_or_init(OnceLock::new).get_or_init(|| {
        let accepted = format!("a whole number from 1 to {MAX_WORKERS}");
        settings::read("EBBPOOL_WORKERS", &accepted, |text| {
            let count = text.parse().ok()?;
            (1..=MAX_WORKERS).contains(&count).then_some(count)
        })
        .unwrap_or_else(parallelism)
    })
}

/// The first answer of [`thread::available_parallelism`].
fn parallelism() -> usize {
    static COUNT: AtomicUsize = AtomicUsize::new(0);
    if COUNT.load(Relaxed) == 0 {
        let count = thread::available_parallelism().map_or(1, NonZero::get);
        COUNT.store(count.min(MAX_WORKERS), Relaxed);
    }
    COUNT.load(Relaxed)
}
