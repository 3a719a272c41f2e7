//! The reader's side of a store.

use std::any::TypeId;

use super::Store;
use super::readers::Held;
use crate::model::{Meta, Record};

/// An entry that was found without the lock. It is not freed while this lives, so drop it soon.
pub(crate) struct Reading<'a, S> {
    store: &'a Store<S>,
    held: Held<Meta>,
    /// Of its key.
    pub(crate) hash: u32,
}

impl<'a, S> Reading<'a, S> {
    /// `held` is an entry of this store.
    #[inline(always)]
    pub(super) fn new(store: &'a Store<S>, held: Held<Meta>, hash: u64) -> Self {
        let hash = hash as u32;
        Self { store, held, hash }
    }

    #[inline(always)]
    pub(crate) fn meta(&self) -> &Meta {
        // SAFETY: the entry is held.
        unsafe { &*self.held.found }
    }

    #[inline(always)]
    pub(crate) fn value<V: 'static>(&self) -> &V {
        assert!(self.store.value_type == TypeId::of::<V>());
        // SAFETY: the entry is held. The pointer is to a whole `repr(C)` record, and `insert` admits
        // only values of `value_type`, which is `V`.
        unsafe { &(*(self.held.found as *const Record<V>)).value }
    }

    /// Tells the stats and the eviction policy.
    #[inline(always)]
    pub(crate) fn count_as_hit(&self, stale: bool) {
        self.store.touch(self.meta());
        self.store.hits.count(self.held.hits, stale);
    }
}
