//! The standard traits that a lease forwards to its object, as a `Box` does.
//!
//! A method call tries the lease before its object, so a trait on the lease takes over calls such
//! as `lease.eq("text")`. Where the two signatures differ, a hidden inherent method, which the
//! compiler prefers to a trait's, hands the call on to the object. Its bound stands on the `impl`,
//! so that the compiler passes over it for an object that lacks the trait.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::{fmt, io};

use super::buffer::{BufferLease, OwnedBufferLease};
use super::pool::{Lease, OwnedLease};
use crate::base::scheduler::Scheduler;

/// Hidden methods that compare the object with whatever it can be compared with.
macro_rules! compare_object {
    ($object:ty: $comparison:ident { $($method:ident -> $result:ty),* }) => {$(
        #[doc(hidden)]
        #[inline]
        pub fn $method<U: ?Sized>(&self, other: &U) -> $result
        where
            $object: $comparison<U>,
        {
            $comparison::$method(&**self, other)
        }
    )*};
}

/// What every lease forwards. `$reserve` makes room for bytes that are about to be written.
macro_rules! forward {
    ([$($generics:tt)*] $lease:ty => $object:ty $(, $reserve:ident)?) => {
        impl<$($generics)*> PartialEq for $lease where $object: PartialEq {
            #[inline]
            fn eq(&self, other: &Self) -> bool {
                **self == **other
            }
        }

        impl<$($generics)*> Eq for $lease where $object: Eq {}

        #[allow(clippy::non_canonical_partial_ord_impl, reason = "the object may lack `Ord`")]
        impl<$($generics)*> PartialOrd for $lease where $object: PartialOrd {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                PartialOrd::partial_cmp(&**self, &**other)
            }
        }

        impl<$($generics)*> Ord for $lease where $object: Ord {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                Ord::cmp(&**self, &**other)
            }
        }

        impl<$($generics)*> Hash for $lease where $object: Hash {
            #[inline]
            fn hash<H: Hasher>(&self, state: &mut H) {
                Hash::hash(&**self, state);
            }
        }

        #[allow(clippy::should_implement_trait, reason = "it does, for two leases")]
        impl<$($generics)*> $lease where $object: PartialEq {
            compare_object!($object: PartialEq { eq -> bool, ne -> bool });
        }

        impl<$($generics)*> $lease where $object: PartialOrd {
            compare_object!($object: PartialOrd {
                partial_cmp -> Option<Ordering>, lt -> bool, le -> bool, gt -> bool, ge -> bool
            });
        }

        #[allow(clippy::should_implement_trait, reason = "it does, for two leases")]
        impl<$($generics)*> $lease where $object: Ord {
            #[doc(hidden)]
            #[inline]
            pub fn cmp(&self, other: &$object) -> Ordering {
                Ord::cmp(&**self, other)
            }
        }

        // SAFETY: a lease always dereferences to the same object, which keeps the contract.
        #[cfg(feature = "bytes")]
        unsafe impl<$($generics)*> bytes::BufMut for $lease where $object: bytes::BufMut {
            #[inline]
            fn remaining_mut(&self) -> usize {
                <$object>::remaining_mut(self)
            }

            #[inline]
            fn chunk_mut(&mut self) -> &mut bytes::buf::UninitSlice {
                $(self.$reserve(1);)?
                <$object>::chunk_mut(self)
            }

            #[inline]
            unsafe fn advance_mut(&mut self, count: usize) {
                // SAFETY: the caller has initialised `count` bytes of the object's own chunk.
                unsafe { <$object>::advance_mut(self, count) }
            }

            #[inline]
            fn put<B: bytes::Buf>(&mut self, source: B) {
                $(self.$reserve(source.remaining());)?
                <$object>::put(self, source);
            }

            #[inline]
            fn put_slice(&mut self, source: &[u8]) {
                $(self.$reserve(source.len());)?
                <$object>::put_slice(self, source);
            }

            #[inline]
            fn put_bytes(&mut self, byte: u8, count: usize) {
                $(self.$reserve(count);)?
                <$object>::put_bytes(self, byte, count);
            }
        }
    };
}

/// Methods of a trait that take `&mut self`, each calling the object's.
macro_rules! delegate {
    ($(fn $method:ident($($argument:ident: $type:ty)?) -> $result:ty;)*) => {$(
        #[inline]
        fn $method(&mut self $(, $argument: $type)?) -> $result {
            T::$method(self $(, $argument)?)
        }
    )*};
}

/// What a lease of any `T` forwards.
macro_rules! forward_any {
    ($lease:ident $(<$a:lifetime>)?) => {
        forward!([T: Send + 'static, S: Scheduler, F] $lease<$($a,)? T, S, F> => T);

        impl<T: io::Write + Send + 'static, S: Scheduler, F> io::Write for $lease<$($a,)? T, S, F> {
            delegate! {
                fn write(bytes: &[u8]) -> io::Result<usize>;
                fn write_vectored(slices: &[io::IoSlice<'_>]) -> io::Result<usize>;
                fn write_all(bytes: &[u8]) -> io::Result<()>;
                fn write_fmt(arguments: fmt::Arguments<'_>) -> io::Result<()>;
                fn flush() -> io::Result<()>;
            }
        }

        impl<T: io::Read + Send + 'static, S: Scheduler, F> io::Read for $lease<$($a,)? T, S, F> {
            delegate! {
                fn read(bytes: &mut [u8]) -> io::Result<usize>;
                fn read_vectored(slices: &mut [io::IoSliceMut<'_>]) -> io::Result<usize>;
                fn read_exact(bytes: &mut [u8]) -> io::Result<()>;
                fn read_to_end(bytes: &mut Vec<u8>) -> io::Result<usize>;
                fn read_to_string(text: &mut String) -> io::Result<usize>;
            }
        }

        impl<T: fmt::Write + Send + 'static, S: Scheduler, F> fmt::Write for $lease<$($a,)? T, S, F> {
            delegate! {
                fn write_str(text: &str) -> fmt::Result;
                fn write_char(character: char) -> fmt::Result;
                fn write_fmt(arguments: fmt::Arguments<'_>) -> fmt::Result;
            }
        }

        // Only for a `Vec`, since other objects may have an `as_ref` of their own; and to each of
        // its targets, so that `as_ref` gives the `Vec` as well as the slice.
        impl<T: Send + 'static, U: ?Sized, S: Scheduler, F> AsRef<U> for $lease<$($a,)? Vec<T>, S, F>
        where
            Vec<T>: AsRef<U>,
        {
            #[inline]
            fn as_ref(&self) -> &U {
                Vec::as_ref(self)
            }
        }

        // A reader's other traits are not forwarded, and `lease.by_ref().lines()` needs them.
        impl<T: io::Read + Send + 'static, S: Scheduler, F> $lease<$($a,)? T, S, F> {
            #[doc(hidden)]
            #[inline]
            pub fn by_ref(&mut self) -> &mut T {
                self
            }
        }

        // A method that takes `self` can reach only an object that is `Copy`.
        #[doc(hidden)]
        impl<T: Ord + Copy + Send + 'static, S: Scheduler, F> $lease<$($a,)? T, S, F> {
            pub fn max(self, other: T) -> T {
                T::max(*self, other)
            }

            pub fn min(self, other: T) -> T {
                T::min(*self, other)
            }

            pub fn clamp(self, min: T, max: T) -> T {
                T::clamp(*self, min, max)
            }
        }

        #[doc(hidden)]
        impl<T: io::Read + Copy + Send + 'static, S: Scheduler, F> $lease<$($a,)? T, S, F> {
            pub fn bytes(self) -> io::Bytes<T> {
                T::bytes(*self)
            }

            pub fn take(self, limit: u64) -> io::Take<T> {
                T::take(*self, limit)
            }

            pub fn chain<R: io::Read>(self, next: R) -> io::Chain<T, R> {
                T::chain(*self, next)
            }
        }
    };
}

forward_any!(Lease<'_>);
forward_any!(OwnedLease);
forward!([S: Scheduler] BufferLease<'_, S> => Vec<u8>, reserve);
forward!([S: Scheduler] OwnedBufferLease<S> => Vec<u8>, reserve);
