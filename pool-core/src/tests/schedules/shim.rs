//! What `base::sync` gives the shipped code in this test: primitives that let another
//! thread run before each access. They have the standard layout, so slots and shards keep theirs.

// The shipped code need not use every operation of every type.
#![allow(dead_code)]

use std::sync::atomic::{self, Ordering};
use std::thread::LocalKey;

use crate::tests::schedules::heap::assert_allocated;
use crate::tests::schedules::threads::{self, preempt};
pub(crate) use threads::{THREADS, yield_now, yield_now as nap};

macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => { $(#[$meta])* $vis const fn $($rest)* };
}

macro_rules! per_thread {
    ($(#[$meta:meta])* static $name:ident: $ty:ty = const { $init:expr };) => {
        $(#[$meta])*
        static $name: $crate::base::sync::Local<$ty> = {
            use $crate::base::sync::{Local, THREADS};
            std::thread_local!(static ALL: [$ty; THREADS] = const { [const { $init }; THREADS] });
            Local(&ALL)
        };
    };
}
pub(crate) use {const_fn, per_thread as thread_local};

/// A value for each of the test's threads.
pub(crate) struct Local<T: 'static>(pub(crate) &'static LocalKey<[T; THREADS]>);

impl<T> Local<T> {
    pub(crate) fn with<R>(&self, f: impl FnOnce(&T) -> R) -> R {
        self.0.with(|all| f(&all[threads::current()]))
    }
}

#[repr(transparent)]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    pub(crate) fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        self.with_mut(|value| f(value))
    }

    pub(crate) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        preempt();
        f(self.0.get())
    }
}

#[inline(never)]
fn before_access(address: *const ()) {
    preempt();
    assert_allocated(address.addr());
}

macro_rules! operations {
    ($($name:ident($($argument:ident: $ty:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $name(&self, $($argument: $ty),*) -> $result {
            before_access(std::ptr::from_ref(self).cast());
            self.0.$name($($argument),*)
        }
    )*};
}

macro_rules! atomic {
    ($name:ident$(<$t:ident>)?, $value:ty $(, $update:ident)*) => {
        #[repr(transparent)]
        pub(crate) struct $name$(<$t>)?(atomic::$name$(<$t>)?);

        impl$(<$t>)? Default for $name$(<$t>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        impl$(<$t>)? $name$(<$t>)? {
            pub(crate) const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub(crate) fn get_mut(&mut self) -> &mut $value {
                self.0.get_mut()
            }

            pub(crate) fn into_inner(self) -> $value {
                self.0.into_inner()
            }

            operations! {
                load(order: Ordering) -> $value;
                store(value: $value, order: Ordering) -> ();
                swap(value: $value, order: Ordering) -> $value;
                compare_exchange(old: $value, new: $value, set: Ordering, fetch: Ordering)
                    -> Result<$value, $value>;
                $($update(value: $value, order: Ordering) -> $value;)*
            }

            pub(crate) fn fetch_update(
                &self,
                set: Ordering,
                fetch: Ordering,
                mut update: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                let mut old = self.load(fetch);
                while let Some(new) = update(old) {
                    match self.compare_exchange(old, new, set, fetch) {
                        Ok(_) => return Ok(old),
                        Err(seen) => old = seen,
                    }
                }
                Err(old)
            }
        }
    };
}

macro_rules! integers {
    ($($name:ident: $value:ty),*) => {
        $(atomic!($name, $value, fetch_add, fetch_sub, fetch_and, fetch_or, fetch_max, fetch_min);)*
    };
}

atomic!(AtomicBool, bool);
atomic!(AtomicPtr<T>, *mut T);
integers!(AtomicU8: u8, AtomicU32: u32, AtomicU64: u64, AtomicUsize: usize);
