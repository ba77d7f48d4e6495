//! A value that any thread may read or replace.
//!
//! A lock would not do, since a forked child could inherit it held. Nor would `arc-swap`, whose
//! thread variables make the C library abort when memory is short.

use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::{Arc, Weak};

/// Readers may be looking at any version, so its few bytes stay until the whole list goes.
struct Version<T> {
    value: Weak<T>,
    older: *mut Version<T>,
}

/// It owns one strong count of the value that it points to.
pub(crate) struct Newest<T: Send + Sync>(AtomicPtr<Version<T>>);

fn version<T>(value: &Arc<T>, older: *mut Version<T>) -> *mut Version<T> {
    std::mem::forget(value.clone());
    Box::into_raw(Box::new(Version { value: Arc::downgrade(value), older }))
}

impl<T: Send + Sync> Newest<T> {
    pub fn new(value: T) -> Self {
        Self(AtomicPtr::new(version(&Arc::new(value), std::ptr::null_mut())))
    }

    pub fn get(&self) -> Arc<T> {
        self.load().1
    }

    fn load(&self) -> (*mut Version<T>, Arc<T>) {
        loop {
            // Pairs with the exchange in `replace`.
            let version = self.0.load(Acquire);
            // SAFETY: versions last as long as we do. This fails only if there is a newer one.
            if let Some(value) = unsafe { &*version }.value.upgrade() {
                return (version, value);
            }
        }
    }

    /// Does nothing if the value is no longer `seen`.
    pub fn replace(&self, seen: &Arc<T>, value: T) {
        let (old, current) = self.load();
        if !Arc::ptr_eq(&current, seen) {
            return;
        }
        let new = version(&Arc::new(value), old);
        // SAFETY: whoever unlinks a value gives up its count, and nobody has seen a version that lost.
        unsafe {
            // Pairs with the load in `load`.
            match self.0.compare_exchange(old, new, AcqRel, Acquire) {
                Ok(_) => Arc::decrement_strong_count(Arc::as_ptr(&current)),
                Err(_) => Arc::decrement_strong_count(Box::from_raw(new).value.as_ptr()),
            }
        }
    }
}

impl<T: Send + Sync> Drop for Newest<T> {
    fn drop(&mut self) {
        let mut version = *self.0.get_mut();
        // SAFETY: the count and the versions are ours, and nobody else has a reference to us.
        unsafe {
            Arc::decrement_strong_count((*version).value.as_ptr());
            while !version.is_null() {
                version = Box::from_raw(version).older;
            }
        }
    }
}
