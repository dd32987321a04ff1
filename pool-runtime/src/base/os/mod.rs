//! Every call to the operating system, each with a fallback for systems that lack it.

pub(crate) mod affinity;
pub(crate) mod atfork;
pub(crate) mod bell;
pub(crate) mod core_count;
pub(crate) mod malloc;
pub(crate) mod membarrier;
pub(crate) mod pressure;
pub(crate) mod thread_key;
