//! A cached value with its bookkeeping, in one allocation behind one word.
//!
//! This is `Arc<Record<dyn Any>>` written out. That would take 16 bytes for its counts and 16 for
//! each pointer, where this takes 4 and 8: with [`link`], 28 bytes less of an entry's 121.
//! `scripts/check-unsafe` runs it under AddressSanitizer.
#![allow(unsafe_code)]

mod link;
mod meta;
mod runs;
mod status;
#[cfg(all(test, not(shuttle)))]
mod tests;
mod usage;

use std::alloc::Layout;
use std::any::Any;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use link::Kind;
pub(crate) use meta::Meta;
pub(crate) use usage::{MAX_USES, Tick, Usage};

/// A counted reference to a value of any type.
///
/// The engine handles only these, so it is compiled once and not once for each cached function.
pub struct Entry(NonNull<Meta>);

// SAFETY: it shares a `Meta` and a value as an `Arc` does, and both are `Send` and `Sync`.
unsafe impl Send for Entry {}
// SAFETY: as above.
unsafe impl Sync for Entry {}

/// `repr(C)` makes a pointer to the record a pointer to its `meta`, whatever `V` is.
#[repr(C)]
pub(crate) struct Record<V> {
    pub(crate) meta: Meta,
    pub(crate) value: V,
}

impl<V: Send + Sync + 'static> Record<V> {
    const KIND: &Kind = &Kind {
        // SAFETY: the caller gives a live record of this kind.
        value: |record| unsafe { &raw const (*record.cast::<Self>()).value },
        // SAFETY: the caller gives up a record of this kind, which has the allocation of a `Box`.
        free: |record| drop(unsafe { Box::from_raw(record.cast::<Self>()) }),
    };
}

impl Entry {
    pub(crate) fn new<V: Send + Sync + 'static>(value: V) -> Self {
        let meta = Meta::new(Record::<V>::KIND);
        let record = runs::allocate(Layout::new::<Record<V>>()).cast();
        // SAFETY: the block is new, and has the record's layout.
        unsafe { record.write(Record { meta, value }) };
        Self(record.cast())
    }

    #[inline]
    pub(crate) fn meta(&self) -> &Meta {
        // SAFETY: this reference keeps the record alive.
        unsafe { self.0.as_ref() }
    }

    /// For filling an entry in, before anyone else has it. The `Meta` knows its value's type, so it
    /// is never replaced as a whole.
    pub(crate) fn meta_mut(&mut self) -> &mut Meta {
        let references = self.meta().references.load(Acquire);
        assert!(references == 1, "a new entry is not shared");
        // SAFETY: there is no other reference, and a store keeps one while readers can see it.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    pub(crate) fn erased(&self) -> &dyn Any {
        // SAFETY: the kind is this record's, and this reference keeps the record alive.
        unsafe { &*(self.meta().link.kind().value)(self.0.as_ptr().cast()) }
    }

    pub(crate) fn value<V: 'static>(&self) -> &V {
        let value = self.erased().downcast_ref();
        value.expect("a cache holds values of one type")
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// A pointer that may be used to reach the whole record.
    pub(crate) fn as_ptr(&self) -> *mut Meta {
        self.0.as_ptr()
    }
}

impl Clone for Entry {
    #[inline]
    fn clone(&self) -> Self {
        // Half of the range is left for threads that race past this check.
        if self.meta().references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let references = &self.meta().references;
        // Nobody else can clone the only reference, so that case needs no atomic step.
        if references.load(Acquire) == 1 || references.fetch_sub(1, Release) == 1 {
            std::sync::atomic::fence(Acquire);
            let free = self.meta().link.kind().free;
            // SAFETY: this was the last reference, and the others' uses came before the fence.
            unsafe { free(self.0.as_ptr().cast()) };
        }
    }
}
