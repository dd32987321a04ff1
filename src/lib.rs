//! Go's `sync.Pool` for Rust: a cache of temporary objects that costs a few nanoseconds on any thread
//! and gives its memory back when the load ebbs.
//!
//! ```
//! use ebbpool::{Policy, Pool};
//!
//! static BUFFERS: Pool<Vec<u8>> =
//!     Pool::with_policy(Vec::new, Policy::new().reset(Vec::clear));
//!
//! let mut buffer = BUFFERS.lease(); // a cached buffer, or else a new one
//! buffer.extend_from_slice(b"hello");
//! drop(buffer); // cleared, and back in the pool
//!
//! let buffer = BUFFERS.lease();
//! assert!(buffer.is_empty() && buffer.capacity() >= 5); // the same allocation
//! ```
//!
//! Without a reset, an object comes back as its last user left it.
//!
//! It needs no set-up under tokio, rayon or plain threads. While any pool is in use, a background
//! thread runs a [collect](runtime::collect) every ten seconds. An idle object survives one collect and
//! is dropped by the second, so do not pool connections or anything else whose identity matters.
//!
//! # Where to go next
//!
//! | To | See |
//! |---|---|
//! | reuse objects of any type | [`Pool`], and the [`Lease`] that it hands out |
//! | reset, filter or limit them | [`Policy`] |
//! | pool inside a library, with no background thread | [`Policy::passive`] |
//! | make a pool from run-time configuration | [`Builder`] |
//! | reuse byte buffers of many sizes | [`BufferPool`] |
//! | reuse vectors of any element type | [`VecPool`] |
//! | see the hit rate, and export it | [`Stats`], [`named_pools`] |
//! | find out whether a pool hides a bug | [`set_pooling`], or `EBBPOOL_POOLING=off` |
//! | choose when memory goes back, or run tasks | [`runtime`] |
//!
//! The manual is the package's `docs` folder. Begin with `recipes.md`: sockets, codecs, rayon, axum,
//! libraries and tests. `process.md` lists all that the crate does to a process.
//!
//! # Features
//!
//! | Feature | Default | Adds |
//! |---|---|---|
//! | `executor` | on | A small executor in [`runtime`]. Pools do not need it, and without it `libc` is the only outside dependency. |
//! | `bytes` | off | `bytes::BufMut` for leases, which tokio's `read_buf` asks for. |
//! | `serde` | off | `Serialize` and `Deserialize` for [`Stats`] and [`runtime::Stats`]. |

#[cfg(doctest)]
mod compile_fail;
mod global;
#[cfg(any(test, doctest))]
mod manual;
pub mod runtime;

pub use global::{Global, named_pools, set_pooling};
#[doc(inline)]
pub use pool_core::{CapacityError, NoConstructor, Policy, Stats};

/// A cache of temporary objects that any thread can use. Start here.
///
/// [`lease`](Pool::lease) hands out a cached object, or else one from the constructor `F`, and takes it
/// back when the lease is dropped. An object that nobody takes survives one
/// [collect](runtime::collect) and is dropped by the second. So a lease may hold any object that was
/// put, or a new one: keep nothing here whose identity matters.
///
/// | To | Call |
/// |---|---|
/// | make a pool | [`new`](Pool::new), or [`with_policy`](Pool::with_policy) for a reset or a limit; both fit a `static` |
/// | make one from run-time values | [`builder`](Pool::builder) |
/// | use an object for a while | [`lease`](Pool::lease), or [`lease_owned`](Pool::lease_owned) on an `Arc` |
/// | take one and give it back yourself | [`get`](Pool::get) and [`put`](Pool::put) |
/// | construct in a way that may fail | [`lease_or_try`](Pool::lease_or_try) |
/// | fill, empty or watch the pool | [`prefill`](Pool::prefill), [`clear`](Pool::clear), [`drain`](Pool::drain), [`stats`](Pool::stats) |
///
/// The methods below are those of [the generic pool](pool_core::Pool), whose page says what may run
/// in a constructor or a destructor. Their scheduler parameter is [`Global`] here, and you leave it out.
///
/// # Examples
///
/// ```
/// use ebbpool::{Policy, Pool};
/// use std::fmt::Write;
///
/// static LINES: Pool<String> =
///     Pool::with_policy(String::new, Policy::new().reset(String::clear));
///
/// for number in 0..3 {
///     let mut line = LINES.lease();
///     write!(line, "line {number}")?;
///     assert_eq!(line.len(), 6);
/// }
/// assert_eq!(LINES.stats().misses, 1);
/// # Ok::<(), std::fmt::Error>(())
/// ```
pub type Pool<T, F = fn() -> T> = pool_core::Pool<T, Global, F>;

/// Makes a [`Pool`] from values known only at run time.
///
/// Start with [`Pool::builder`] and end with [`build`](Builder::build). The options are those of a
/// [`Policy`], but each function may be a closure that captures. The result is a plain `Pool<T>`.
///
/// # Examples
///
/// ```
/// use ebbpool::Pool;
///
/// fn lines(width: usize) -> Pool<String> {
///     Pool::builder(move || String::with_capacity(width))
///         .reset(String::clear)
///         .max_idle(64)
///         .build()
/// }
///
/// assert!(lines(80).lease().capacity() >= 80);
/// ```
pub type Builder<T, F = fn() -> T> = pool_core::Builder<T, Global, F>;

/// An object that goes back to its [`Pool`] when dropped.
///
/// It comes from [`Pool::lease`] or [`Pool::attach`], and [`detach`](Lease::detach) keeps the object
/// instead. It may live across `.await` and be dropped on another thread. A lease from a `static` pool
/// is `'static`.
///
/// Like a `Box`, it dereferences to the object, and has the object's `Read`, `Write`, comparisons and
/// `Hash`. A lease of a `Vec<u8>` is also `AsRef<[u8]>`.
///
/// A method of those traits comes before the object's own method of the same name, such as `flush`, with
/// no warning. Write `(*lease).method()` to call the object's. Do the same if `.eq`, `.cmp` or `.as_ref()`
/// through a `&mut Lease` does not compile, with one more `*`.
///
/// # Examples
///
/// ```
/// use ebbpool::{Policy, Pool};
///
/// static BODIES: Pool<Vec<u8>> =
///     Pool::with_policy(Vec::new, Policy::new().reset(Vec::clear));
///
/// let mut body = BODIES.lease();
/// serde_json::to_writer(&mut body, &[1, 2])?;
/// let body = bytes::Bytes::from_owner(body); // goes back with its last clone
/// assert_eq!(body, "[1,2]");
/// # Ok::<(), serde_json::Error>(())
/// ```
pub type Lease<'a, T, F = fn() -> T> = pool_core::Lease<'a, T, Global, F>;

/// A [`Lease`] that keeps its pool alive instead of borrowing it.
///
/// It comes from [`Pool::lease_owned`] or [`Pool::attach_owned`], on a pool in an `Arc`. Use it where a
/// lease must be `'static` and the pool is not.
pub type OwnedLease<T, F = fn() -> T> = pool_core::OwnedLease<T, Global, F>;

/// A pool of byte buffers of many sizes, under one limit on idle bytes.
///
/// Ask for the capacity that you expect, and write more if you need to. Buffers are kept in size classes,
/// by [these rules](pool_core::BufferPool), and none shows what it held before. Idle ones expire as a
/// [`Pool`]'s objects do.
///
/// | To | Call |
/// |---|---|
/// | make a pool | [`new`](BufferPool::new), perhaps with a [`name`](BufferPool::name); it fits a `static` |
/// | get an empty buffer to write to | [`lease`](BufferPool::lease), or [`lease_owned`](BufferPool::lease_owned) on an `Arc` |
/// | get a buffer to read into | [`lease_zeroed`](BufferPool::lease_zeroed) |
/// | erase each buffer that comes back | [`wiping`](BufferPool::wiping) |
/// | pool inside a library | [`passive`](BufferPool::passive) |
/// | give it a `Vec<u8>` | [`put`](BufferPool::put) |
/// | empty or watch the pool | [`clear`](BufferPool::clear), [`stats`](BufferPool::stats) |
///
/// # Examples
///
/// ```
/// use ebbpool::BufferPool;
/// use std::io::{self, Read, Write};
///
/// static BUFFERS: BufferPool = BufferPool::new(64 << 20);
///
/// fn shout(mut input: impl Read, mut output: impl Write) -> io::Result<()> {
///     let mut buffer = BUFFERS.lease_zeroed(1500)?; // an empty buffer would read nothing
///     let received = input.read(&mut buffer)?;
///     buffer.truncate(received);
///     buffer.make_ascii_uppercase();
///     output.write_all(&buffer)
/// }
///
/// let mut reply = BUFFERS.lease(64)?;
/// shout(&b"ping"[..], &mut reply)?;
/// assert_eq!(*reply, b"PING");
/// # Ok::<(), io::Error>(())
/// ```
pub type BufferPool = pool_core::BufferPool<Global>;

/// A `Vec<u8>` that goes back to its [`BufferPool`] when dropped.
///
/// It comes from [`BufferPool::lease`] or [`BufferPool::lease_zeroed`], and
/// [`detach`](BufferLease::detach) keeps the buffer instead. It dereferences to the `Vec`, may grow,
/// and may live across `.await`. A lease from a `static` pool can back a `bytes::Bytes`, through
/// `Bytes::from_owner`.
pub type BufferLease<'a> = pool_core::BufferLease<'a, Global>;

/// A [`BufferLease`] that keeps its pool alive instead of borrowing it.
///
/// It comes from [`BufferPool::lease_owned`], on a pool in an `Arc`.
pub type OwnedBufferLease = pool_core::OwnedBufferLease<Global>;

/// A pool of `Vec<T>` of many sizes, under one limit on idle bytes.
///
/// It has the rules of a [`BufferPool`], with capacities in elements, and its calls other than
/// `lease_zeroed` and `wiping`. [The generic pool](pool_core::VecPool) says how the elements are dropped.
///
/// # Examples
///
/// ```
/// #[derive(Clone)]
/// #[repr(align(4096))]
/// struct Page([u8; 4096]);
///
/// static PAGES: ebbpool::VecPool<Page> = ebbpool::VecPool::new(64 << 20);
///
/// let mut pages = PAGES.lease(8)?;
/// pages.resize(8, Page([0; 4096]));
/// assert_eq!(pages.as_ptr().addr() % 4096, 0); // fit for direct I/O
/// # Ok::<(), ebbpool::CapacityError>(())
/// ```
pub type VecPool<T> = pool_core::VecPool<T, Global>;

/// A `Vec<T>` that is emptied and goes back to its [`VecPool`] when dropped.
pub type VecLease<'a, T> = pool_core::VecLease<'a, T, Global>;

/// A [`VecLease`] that keeps its pool alive instead of borrowing it.
pub type OwnedVecLease<T> = pool_core::OwnedVecLease<T, Global>;

/// The types behind this crate's aliases. This module exists only in the documentation.
///
/// Import [`ebbpool::Pool`](Pool) and the other aliases from the crate's root: they have all the
/// methods shown here, with [`Global`] as the scheduler. To run pools on a
/// [`Scheduler`](pool_core::Scheduler) of your own, import these items from the crate `pool_core`.
// The search index has no entry for a method of an alias, so the types need pages in this crate. The
// aliases keep theirs, which the pages of dependent crates link to.
#[cfg(doc)]
pub mod generic {
    #[doc(inline)]
    pub use pool_core::{
        BufferLease, BufferPool, Builder, Exclusive, Expired, Lease, OwnedBufferLease, OwnedLease,
        OwnedVecLease, Pool, Registry, Scheduler, VecLease, VecPool,
    };
}
