//! The names of what is measured. The command line, the sampling processes and the Go program
//! all use them.

/// Declares an enum whose variants each have a name for the command line.
macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $kind { $($variant,)* }

        impl $kind {
            pub const NAMES: &[&str] = &[$($name,)*];

            pub fn name(self) -> &'static str {
                Self::NAMES[self as usize]
            }
        }

        impl std::str::FromStr for $kind {
            type Err = String;

            fn from_str(name: &str) -> Result<Self, String> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(format!("`{name}` is not one of {}", Self::NAMES.join(", "))),
                }
            }
        }
    };
}

named! {
    /// Who does the work.
    Contender {
        Ebbpool = "ebbpool",
        Lease = "ebbpool-lease",
        CountLimit = "ebbpool-count",
        ByteLimit = "ebbpool-bytes",
        Bounded = "ebbpool-10000",
        Late = "ebbpool-late",
        Filtered = "ebbpool-filter",
        Buffers = "ebbpool-buffers",
        Vectors = "ebbpool-vectors",
        Owned = "ebbpool-owned",
        Fence = "ebbpool-fence",
        OwnTask = "ebbpool-task",
        TokioTask = "ebbpool-tokio",
        OnMimalloc = "ebbpool-mimalloc",
        OnAsyncIo = "ebbpool-async-io",
        Required = "ebbpool-required",
        Trying = "ebbpool-trying",
        Fenced = "ebbpool-fenced",
        FenceFree = "ebbpool-fence-free",
        Go = "go",
        ObjectPool = "object-pool",
        Linear = "lockfree-linear",
        SpinLock = "lockfree-spin",
        Opool = "opool",
        Regex = "regex-automata",
        Swimmer = "swimmer",
        SharkLocal = "poolshark-local",
        SharkGlobal = "poolshark-global",
        Zeropool = "zeropool",
        MutexVec = "mutex",
        Go112 = "go112",
        Go112Deferred = "go112-deferred",
        Malloc = "malloc",
        MallocZeroed = "malloc-zeroed",
        Mimalloc = "mimalloc",
        MimallocZeroed = "mimalloc-zeroed",
        ThreadLocal = "thread-local",
        Memcpy = "memcpy",
        Channel = "channel",
        GoChannel = "go-channel",
        Tokio = "tokio",
        AsyncExecutor = "async-executor",
        Smol = "smol",
    }
}

named! {
    /// What the work is.
    Workload {
        Pays = "pays",
        Reset = "reset",
        ByValue = "by-value",
        NewPool = "new-pool",
        Crowd = "crowd",
        Single = "single",
        Pair = "pair",
        Burst = "burst",
        Starvation = "starvation",
        HandOff = "hand-off",
        Miss = "miss",
        MissAfterWork = "miss-after-work",
        Refill = "refill",
        PauseObjects = "pause-objects",
        PauseControl = "pause-control",
        PausePools = "pause-pools",
        PauseIdlePools = "pause-idle-pools",
        Spawn = "spawn",
        SpawnOutside = "spawn-outside",
        Yield = "yield",
        PingPong = "ping-pong",
        Http1 = "http1",
        Http2 = "http2",
        Echo = "echo",
        Overhead = "overhead",
    }
}

/// A workload with its parameters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Case {
    pub workload: Workload,
    /// Threads that work, or that are busy beside a collector.
    pub threads: usize,
    /// Bytes per object, or the number of whatever the workload scales with. For `Pays`, the row.
    pub size: usize,
}

impl Workload {
    pub const fn with(self, threads: usize, size: usize) -> Case {
        Case {
            workload: self,
            threads,
            size,
        }
    }
}

impl Contender {
    /// Those among which "the best Rust pool" is chosen.
    pub const RUST_POOLS: [Self; 10] = [
        Self::ObjectPool,
        Self::Linear,
        Self::SpinLock,
        Self::Opool,
        Self::Regex,
        Self::Swimmer,
        Self::SharkLocal,
        Self::SharkGlobal,
        Self::Zeropool,
        Self::MutexVec,
    ];

    /// Whether this is ebbpool, in any of its forms.
    pub fn is_ours(self) -> bool {
        self.name().starts_with(Self::Ebbpool.name())
    }

    /// Whether mimalloc is the process's global allocator. Other workloads call it directly.
    pub fn runs_on_mimalloc(self, workload: Workload) -> bool {
        workload == Workload::Pays && matches!(self, Self::Mimalloc | Self::OnMimalloc)
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::Ebbpool => "ebbpool",
            Self::Lease => "ebbpool, lease",
            Self::CountLimit => "ebbpool, limit by count",
            Self::ByteLimit => "ebbpool, limit by bytes",
            Self::Bounded => "ebbpool, max_idle(10_000)",
            Self::Late => "ebbpool, no private slot",
            Self::Filtered => "ebbpool, filter and limit",
            Self::Buffers => "ebbpool, BufferPool",
            Self::Vectors => "ebbpool, VecPool",
            Self::Owned => "ebbpool, owned lease",
            Self::Fence => "ebbpool, fence fallback",
            Self::OwnTask => "ebbpool, in its own task",
            Self::TokioTask => "ebbpool, in a tokio task",
            Self::OnMimalloc => "ebbpool, on mimalloc",
            Self::OnAsyncIo => "ebbpool, run_workers_with",
            Self::Required => "your own, with only the required items",
            Self::Trying => "with `try_pinned` too",
            Self::Fenced => "with `processor_is_pinned` too, on the default barriers",
            Self::FenceFree => "the same on `membarrier`",
            Self::Go => "Go sync.Pool",
            Self::ObjectPool => "object-pool",
            Self::Linear => "lockfree-object-pool, linear",
            Self::SpinLock => "lockfree-object-pool, spin",
            Self::Opool => "opool",
            Self::Regex => "regex-automata",
            Self::Swimmer => "swimmer",
            Self::SharkLocal => "poolshark, local",
            Self::SharkGlobal => "poolshark, global",
            Self::Zeropool => "zeropool",
            Self::MutexVec => "one locked Vec",
            Self::Go112 => "Go 1.12 design",
            Self::Go112Deferred => "Go 1.12 design, drops deferred",
            Self::Malloc => "system malloc",
            Self::MallocZeroed => "system malloc, zeroed",
            Self::Mimalloc => "mimalloc",
            Self::MimallocZeroed => "mimalloc, zeroed",
            Self::ThreadLocal => "thread-local Vec",
            Self::Memcpy => "one copy",
            Self::Channel => "channel alone, Rust",
            Self::GoChannel => "channel alone, Go",
            Self::Tokio => "tokio",
            Self::AsyncExecutor => "async-executor",
            Self::Smol => "smol",
        }
    }

    /// Why this contender cannot express a workload, if it cannot.
    pub fn obstacle(self, workload: Workload) -> Option<&'static str> {
        match (workload, self) {
            (
                Workload::Starvation,
                Self::Linear | Self::SpinLock | Self::Opool | Self::Regex | Self::Zeropool,
            ) => Some("n/a: no put"),
            (Workload::Starvation, Self::Swimmer | Self::SharkLocal) => Some("n/a: no try"),
            (Workload::Starvation, Self::SharkGlobal) => Some("n/a: no integers"),
            (Workload::Starvation, Self::Malloc | Self::Mimalloc) => Some("n/a: holds nothing"),
            (Workload::HandOff, Self::ThreadLocal | Self::Swimmer | Self::SharkLocal) => {
                Some("n/a: not shared")
            }
            _ => None,
        }
    }
}
