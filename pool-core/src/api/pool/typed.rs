//! The part of a [`Pool`](super::Pool) that knows its type: the inlined steps, and the user's functions.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::thread;

use super::moving::Moving;
use super::policy::{Closures, Functions, Policy, Summary};
use super::untyped::UntypedPool;
use crate::base::counts::Event;
use crate::base::dyn_scheduler::{DynScheduler, exclusively};
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::sync::rarely;
use crate::base::unwind::{self, Payload};
use crate::cache::{Reach, inlined};
use crate::limit::{Limit, weight_of};
use crate::queue::object::Place;
use crate::queue::shape::Shape;
use crate::queue::slot::{Claim, Weight};
use crate::store::common::Settings;

/// How a reset ended.
type Caught = Result<(), Payload>;

/// What a put has to do. Each kind has the shortest code that does it.
#[repr(u8)]
enum PolicyKind<T> {
    /// Nothing but cache the object.
    Plain,
    /// Weigh it against a limit, by this function of its size if there is one.
    Limited(Option<fn(&T) -> usize>),
    /// Reset it, and count it against any limit.
    Reset(fn(&mut T)),
    /// Anything else: a filter, a reset with a size, or a builder's closures.
    General,
}

/// A pool's typed part, which gives `untyped` only `T`s, and pins it only with `S`.
pub(super) struct TypedPool<T, S> {
    pub(super) untyped: UntypedPool,
    kind: PolicyKind<T>,
    functions: Functions<T>,
    closures: Option<Box<Closures<T>>>,
    _invariant: PhantomData<fn(&mut (T, S))>,
}

impl<T: Send + 'static, S: Scheduler> TypedPool<T, S> {
    pub(super) const fn new(policy: Policy<T>, closures: Option<Box<Closures<T>>>) -> Self {
        let Policy { functions, options } = policy;
        let is_general = closures.is_some() || functions.filter.is_some();
        let (scheduler, shape) = (DynScheduler::of::<S>(), Shape::of::<T>());
        Self {
            untyped: UntypedPool::new(Settings {
                scheduler,
                shape,
                options,
            }),
            kind: match (functions.reset, functions.size, options.limit) {
                _ if is_general => PolicyKind::General,
                (None, _, Limit::None) => PolicyKind::Plain,
                (None, size, _) => PolicyKind::Limited(size),
                (Some(reset), None, _) => PolicyKind::Reset(reset),
                (Some(_), Some(_), _) => PolicyKind::General,
            },
            functions,
            closures,
            _invariant: PhantomData,
        }
    }

    pub(super) fn policy(&self) -> Summary {
        let (functions, closures) = (&self.functions, self.closures.as_deref());
        Summary {
            has_reset: functions.reset.is_some() || closures.is_some_and(|it| it.reset.is_some()),
            has_filter: functions.filter.is_some()
                || closures.is_some_and(|it| it.filter.is_some()),
            options: self.untyped.settings.options,
        }
    }

    /// The inlined get. Returns whether it filled `out`.
    #[inline(always)]
    pub(super) fn get(&self, out: &mut MaybeUninit<T>) -> bool {
        // SAFETY: this is a pool of `T`s on `S`.
        unsafe { inlined::get::<S>(&self.untyped.handle, Place::new(out, Shape::of::<T>()), 1) }
    }

    /// Returns whether it filled `out`. If not, it counts `miss`.
    #[inline(always)]
    pub(super) fn get_cold(&self, out: &mut MaybeUninit<T>, miss: Event) -> bool {
        // SAFETY: this is a pool of `T`s on `S`.
        unsafe {
            self.untyped
                .get_cold::<S>(Place::new(out, Shape::of::<T>()), miss)
        }
    }

    /// For an object that may be in registers. It leaves them only on the way to a call.
    #[inline(always)]
    pub(super) fn put(&self, value: Moving<'_, T>) {
        if let PolicyKind::Plain = self.kind {
            return self.cache_plain(value);
        }
        rarely();
        let mut place = MaybeUninit::uninit();
        let value = value.spill(&mut place);
        let weight = match self.kind {
            PolicyKind::Limited(None) => 1,
            // To catch a panic would take too much code here, and only matters during another panic.
            PolicyKind::Limited(Some(size)) if !thread::panicking() => weight_of(size(&value)),
            _ => return self.put_by_call(value),
        };
        self.cache_in_place(value, weight);
    }

    /// The first half of a lease's drop. If the policy is a reset, it runs that, and returns the object
    /// for [`cache_reset`](Self::cache_reset). Otherwise it does the whole put.
    ///
    /// The drop reads the pool's address anew for the second half, which spares it two registers.
    #[inline(always)]
    pub(super) fn end_lease<'v>(
        &self,
        mut value: Moving<'v, T>,
    ) -> Option<(Caught, Moving<'v, T>)> {
        // A larger lease lies in memory anyway, and usually has a reset.
        let is_in_registers = const { size_of::<T>() <= size_of::<[usize; 2]>() };
        match self.kind {
            PolicyKind::Plain if is_in_registers => self.cache_plain(value),
            _ if is_in_registers => self.put_by_call(value.spill(&mut MaybeUninit::uninit())),
            PolicyKind::Reset(reset) => return Some((unwind::catch(|| reset(&mut value)), value)),
            PolicyKind::Plain => return Some((Ok(()), value)),
            _ => self.put_by_call(value),
        }
        None
    }

    #[inline(always)]
    pub(super) fn cache_reset(&self, (reset, value): (Caught, Moving<'_, T>)) {
        match reset {
            Ok(()) => self.cache_in_place(value, 1),
            Err(panic) => self.refuse_after(panic, value),
        }
    }

    /// It refuses the object only if the panic cannot be resumed.
    #[cold]
    #[inline(never)]
    fn refuse_after(&self, panic: Payload, value: Moving<'_, T>) {
        unwind::resume(panic);
        self.refuse(value);
    }

    /// Serves any kind of policy.
    #[inline(never)]
    fn put_by_call(&self, mut value: Moving<'_, T>) {
        match self.examine(&mut value) {
            Some(weight) => self.cache_in_place(value, weight),
            None => self.refuse(value),
        }
    }

    /// Caches an object where every processor can reach it. Returns whether the policy allowed that.
    pub(super) fn put_for_everyone(&self, mut value: Moving<'_, T>) -> bool {
        let Some(weight) = self.examine(&mut value) else {
            self.refuse(value);
            return false;
        };
        self.put_cold(value, weight, Reach::Everyone)
    }

    /// Runs the user's functions. Returns the object's weight, unless the filter refuses it.
    #[inline(always)]
    fn examine(&self, value: &mut T) -> Option<Weight> {
        let it = &self.functions;
        unwind::guarded(
            #[inline(always)]
            || match self.closures.as_deref() {
                None => apply(value, &it.filter, &it.reset, &it.size),
                Some(it) => apply(value, &it.filter, &it.reset, &it.size),
            },
        )?
    }

    /// Both steps of a put with no policy, for an object that may be in registers.
    #[inline(always)]
    fn cache_plain(&self, value: Moving<'_, T>) {
        if let Some(value) = self.try_cache(value, 1, false) {
            self.put_cold(value.spill(&mut MaybeUninit::uninit()), 1, Reach::Owner);
        }
    }

    /// Both steps of any put, for an object that lies in memory.
    #[inline(always)]
    fn cache_in_place(&self, value: Moving<'_, T>, weight: Weight) {
        if let Some(value) = self.try_cache(value, weight, true) {
            self.put_cold(value, weight, Reach::Owner);
        }
    }

    /// The inlined put.
    #[inline(always)]
    fn try_cache<'v>(
        &self,
        value: Moving<'v, T>,
        weight: Weight,
        pays: bool,
    ) -> Option<Moving<'v, T>> {
        // SAFETY: this is a pool of `T`s on `S`, each weight is 1 or from `weight_of`, and what comes
        // back is the same object.
        unsafe {
            let left = inlined::put::<S>(&self.untyped.handle, value.into_object(), weight, pays);
            Some(Moving::from_object(left?))
        }
    }

    #[cold]
    #[inline(never)]
    fn put_cold(&self, value: Moving<'_, T>, weight: Weight, reach: Reach) -> bool {
        // SAFETY: this is a pool of `T`s on `S`.
        unsafe {
            self.untyped
                .put_cold::<S>(value.into_object(), weight, reach)
        }
    }

    #[inline(always)]
    pub(super) fn refuse(&self, value: Moving<'_, T>) {
        // SAFETY: this is a pool of `T`s.
        self.untyped.refuse(unsafe { value.into_object() });
    }

    pub(super) fn clear(&self)
    where
        S: Exclusive,
    {
        // SAFETY: this is a pool on `S`.
        unsafe { self.untyped.clear(exclusively::<S>) };
    }

    pub(super) fn drain(&self) -> Vec<T>
    where
        S: Exclusive,
    {
        let mut objects = Vec::new();
        let mut take = |claim: Claim<'_>| {
            objects.reserve(1);
            // SAFETY: this is a pool of `T`s, and the claim fills the place just past the last element.
            unsafe {
                let place = Place::new(&mut objects.spare_capacity_mut()[0], Shape::of::<T>());
                let weight = claim.take_into(place);
                objects.set_len(objects.len() + 1);
                weight
            }
        };
        // SAFETY: this is a pool on `S`.
        unsafe { self.untyped.drain(exclusively::<S>, &mut take) };
        objects
    }
}

#[inline(always)]
fn apply<T>(
    value: &mut T,
    filter: &Option<impl Fn(&T) -> bool>,
    reset: &Option<impl Fn(&mut T)>,
    size: &Option<impl Fn(&T) -> usize>,
) -> Option<Weight> {
    if matches!(filter, Some(keep) if !keep(value)) {
        return None;
    }
    if let Some(reset) = reset {
        reset(value);
    }
    match size {
        Some(size) => Some(weight_of(size(value))),
        None => Some(1),
    }
}
