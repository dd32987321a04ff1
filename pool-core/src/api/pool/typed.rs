//! The part of a [`Pool`](super::Pool) that knows its type: the inlined steps, and the user's functions.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::thread;

use super::moving::{Moving, fill_by_call};
use super::policy::{Closures, Functions, Policy, Summary};
use super::untyped::UntypedPool;
use crate::base::counts::Event;
use crate::base::scheduler::{Exclusive, Scheduler};
use crate::base::sync::rarely;
use crate::base::unwind::{self, Payload};
use crate::cache::{Reach, inlined};
use crate::limit::{Limit, weight_of};
use crate::queue::object::Place;
use crate::queue::shape::Shape;
use crate::queue::slot::{Claim, Weight};

/// How a reset ended.
type Caught = Result<(), Payload>;

/// What a get calls on a miss.
pub(super) enum Constructor<T, F> {
    Typed(F),
    /// A builder's, whose type the pool does not show.
    Boxed(Box<dyn Fn() -> T + Send + Sync>),
}

impl<T, F: Fn() -> T> Constructor<T, F> {
    pub(super) fn call(&self) -> T {
        match self {
            Self::Typed(constructor) => constructor(),
            Self::Boxed(constructor) => constructor(),
        }
    }
}

/// What a put has to do. Each kind has the shortest code that does it.
#[repr(u8)]
enum PolicyKind<T> {
    /// Nothing but cache the object. The function does nothing: with it, a lease's drop treats this
    /// kind as the next, and so needs no further test.
    Plain(fn(&mut T)),
    /// Reset it, and count it against any limit.
    Reset(fn(&mut T)),
    /// Weigh it against a limit, by this function of its size if there is one.
    Limited(Option<fn(&T) -> usize>),
    /// Anything else: a filter, a reset with a size, or a builder's closures.
    General,
}

/// A pool's typed part, which gives `untyped` only `T`s.
pub(super) struct TypedPool<T, S> {
    pub(super) untyped: UntypedPool<S>,
    kind: PolicyKind<T>,
    functions: Functions<T>,
    closures: Option<Box<Closures<T>>>,
    _invariant: PhantomData<fn(&mut T)>,
}

impl<T: Send + 'static, S: Scheduler> TypedPool<T, S> {
    pub(super) const fn new(policy: Policy<T>, closures: Option<Box<Closures<T>>>) -> Self {
        let Policy { functions, options } = policy;
        let is_general = closures.is_some() || functions.filter.is_some();
        Self {
            untyped: UntypedPool::new(Shape::of::<T>(), options),
            kind: match (functions.reset, functions.size, options.limit) {
                _ if is_general => PolicyKind::General,
                (None, _, Limit::None) => PolicyKind::Plain(|_| ()),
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
            options: self.untyped.options(),
        }
    }

    /// Fills `out` with a cached object, or else a new one.
    #[inline(always)]
    pub(super) fn get<F: Fn() -> T>(&self, out: &mut MaybeUninit<T>, new: &Constructor<T, F>) {
        if !self.get_inlined(out) {
            fill_by_call(out, |out| self.find_or_construct(out, new));
        }
    }

    #[cold]
    #[inline(never)]
    fn find_or_construct<F: Fn() -> T>(&self, out: &mut MaybeUninit<T>, new: &Constructor<T, F>) {
        if !self.untyped.get_cold(Self::place(out), Event::Miss) {
            out.write(new.call());
        }
    }

    /// Returns whether it filled `out` with a cached object.
    #[inline(always)]
    pub(super) fn try_get(&self, out: &mut MaybeUninit<T>) -> bool {
        let miss = Event::MissWithNothing;
        self.get_inlined(out)
            || fill_by_call(out, |out| self.untyped.get_cold(Self::place(out), miss))
    }

    /// Returns whether it filled `out`.
    #[inline(always)]
    fn get_inlined(&self, out: &mut MaybeUninit<T>) -> bool {
        // SAFETY: this is a pool of `T`s on `S`.
        unsafe { inlined::get::<S, T>(&self.untyped.handle, Shape::of::<T>, out, 1) }
    }

    /// The result must go only to `self.untyped`.
    #[inline(always)]
    fn place(out: &mut MaybeUninit<T>) -> Place<'_> {
        // SAFETY: only this type's methods call this, and they give the place to their pool of `T`s.
        unsafe { Place::new(out, Shape::of::<T>()) }
    }

    /// For an object that may be in registers. It leaves them only on the way to a call.
    #[inline(always)]
    pub(super) fn put(&self, value: Moving<'_, T>) {
        if let PolicyKind::Plain(_) = self.kind {
            return self.cache(value, None);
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
        self.cache(value, Some(weight));
    }

    /// The first half of a lease's drop. If the policy is at most a reset, it runs that, and returns the object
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
            PolicyKind::Plain(_) if is_in_registers => self.cache(value, None),
            _ if is_in_registers => self.put_by_call(value.spill(&mut MaybeUninit::uninit())),
            PolicyKind::Plain(reset) | PolicyKind::Reset(reset) => {
                return Some((unwind::catch(|| reset(&mut value)), value));
            }
            _ => self.put_by_call(value),
        }
        None
    }

    #[inline(always)]
    pub(super) fn cache_reset(&self, (reset, value): (Caught, Moving<'_, T>)) {
        match reset {
            Ok(()) => self.cache(value, Some(1)),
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
            Some(weight) => self.cache(value, Some(weight)),
            None => self.refuse(value),
        }
    }

    /// Caches an object where every processor can reach it. Returns whether the policy allowed that.
    pub(super) fn put_for_everyone(&self, mut value: Moving<'_, T>) -> bool {
        let Some(weight) = self.examine(&mut value) else {
            self.refuse(value);
            return false;
        };
        // SAFETY: this is a pool of `T`s.
        let value = unsafe { value.into_object() };
        self.untyped.put_cold(value, weight, Reach::Everyone)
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

    /// Both steps of a put, once the policy has run. The object pays the weight `price` to any limit.
    ///
    /// `None` is for a caller that knows the pool has no limit. Its object may still be in registers, and is
    /// copied to memory only for the cold step.
    #[inline(always)]
    fn cache(&self, value: Moving<'_, T>, price: Option<Weight>) {
        let (weight, pays) = (price.unwrap_or(1), price.is_some());
        // SAFETY: this is a pool of `T`s on `S`, and each weight is 1 or from `weight_of`.
        let left = unsafe {
            inlined::put::<S>(
                &self.untyped.handle,
                Shape::of::<T>,
                value.into_object(),
                weight,
                pays,
            )
        };
        let Some(left) = left else { return };
        rarely();
        let mut place = MaybeUninit::uninit();
        // SAFETY: what came back is the same object.
        let value = unsafe { Moving::<T>::from_object(left) };
        let value = if pays { value } else { value.spill(&mut place) };
        // SAFETY: this is a pool of `T`s.
        let value = unsafe { value.into_object() };
        self.untyped.put_cold(value, weight, Reach::Owner);
    }

    #[inline(always)]
    pub(super) fn refuse(&self, value: Moving<'_, T>) {
        // SAFETY: this is a pool of `T`s.
        self.untyped.refuse(unsafe { value.into_object() });
    }

    pub(super) fn drain(&self) -> Vec<T>
    where
        S: Exclusive,
    {
        let mut objects = Vec::new();
        self.untyped.drain(&mut |claim: Claim<'_>| {
            objects.reserve(1);
            let weight = claim.take_into(Self::place(&mut objects.spare_capacity_mut()[0]));
            // SAFETY: the claim has filled the place just past the last element.
            unsafe { objects.set_len(objects.len() + 1) };
            weight
        });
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
