//! Typed access to fixed parts of a mapping.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::{
    AliveFlag, Doorbell, Epoch, FreedAt, Handoff, Intent, Line, Lock, Mapping, Region,
    RevocableLock, Waitable,
};

/// A type that may live in shared memory. Declare structs with [`shared_struct!`](crate::shared_struct).
///
/// # Safety
/// It must consist of atomics and padding alone, so that any bits and any race are harmless.
pub unsafe trait Shared: Sync {}

macro_rules! atomics_only {
    ($($name:ty),*) => {$(
        // SAFETY: the type is an atomic integer, or wraps nothing else.
        unsafe impl Shared for $name {}
    )*};
}
atomics_only!(
    AtomicU32,
    AtomicU64,
    Waitable,
    Doorbell,
    Epoch,
    FreedAt,
    Handoff,
    Intent,
    Line,
    RevocableLock,
    Lock,
    AliveFlag
);

// SAFETY: an array adds nothing to its elements.
unsafe impl<T: Shared, const N: usize> Shared for [T; N] {}

/// Declares a `repr(C)` struct of a stated size, and proves that every field is [`Shared`].
#[macro_export]
macro_rules! shared_struct {
    (
        $(#[$meta:meta])*
        $vis:vis struct $name:ident[$bytes:expr] {
            $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty,)*
        }
    ) => {
        $(#[$meta])*
        #[repr(C)]
        $vis struct $name {
            $($(#[$field_meta])* $field_vis $field: $type,)*
        }
        const _: () = assert!(size_of::<$name>() == $bytes);
        // SAFETY: the bounds hold only if every field is `Shared`.
        unsafe impl $crate::Shared for $name where $($type: $crate::Shared,)* {}
    };
}

/// A part of a mapping whose bounds were checked once. It keeps the mapping alive.
pub struct View<T: ?Sized> {
    target: NonNull<T>,
    _region: Arc<Region>,
}

// SAFETY: a view acts as a shared reference.
unsafe impl<T: ?Sized + Sync> Send for View<T> {}
// SAFETY: as above.
unsafe impl<T: ?Sized + Sync> Sync for View<T> {}

impl<T: Shared> View<T> {
    pub fn one(mapping: &Mapping, offset: usize) -> Self {
        Self { target: mapping.at::<T>(offset).into(), _region: mapping.shared_region() }
    }
}

impl<T: Shared> View<[T]> {
    pub fn array(mapping: &Mapping, offset: usize, count: usize) -> Self {
        Self { target: mapping.slice::<T>(offset, count).into(), _region: mapping.shared_region() }
    }
}

impl<T: ?Sized> Deref for View<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the pointer came from a reference into the mapping that we keep alive.
        unsafe { self.target.as_ref() }
    }
}

/// An array whose length is a power of two. Its indices wrap round, so none needs a check.
pub struct Cycle<T> {
    elements: View<[T]>,
    mask: usize,
}

impl<T: Shared> Cycle<T> {
    pub fn new(mapping: &Mapping, offset: usize, count: usize) -> Self {
        assert!(count.is_power_of_two());
        Self { elements: View::array(mapping, offset, count), mask: count - 1 }
    }

    /// One less than its length.
    #[inline(always)]
    pub fn mask(&self) -> usize {
        self.mask
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> &T {
        // SAFETY: the mask is below the length.
        unsafe { self.elements.get_unchecked(index & self.mask) }
    }
}
