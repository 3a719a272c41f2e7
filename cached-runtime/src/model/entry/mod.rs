//! A cached value with its bookkeeping, in one allocation.

mod meta;
mod runs;
mod status;
#[cfg(all(test, not(shuttle)))]
mod tests;
mod usage;

use std::any::Any;
use std::sync::Arc;

pub(crate) use meta::Meta;
pub(crate) use runs::note_insert;
pub(crate) use usage::{MAX_USES, Tick, Usage};

/// The bytes of the two counts that an [`Arc`] begins with.
const COUNTS: usize = size_of::<[usize; 2]>();

/// A counted reference to a value of any type.
///
/// The engine handles only these, so it is compiled once and not once for each cached function.
#[derive(Clone)]
pub struct Entry(Arc<Record<dyn Any + Send + Sync>>);

struct Record<V: ?Sized> {
    meta: Meta,
    value: V,
}

impl Entry {
    pub(crate) fn new<V: Send + Sync + 'static>(value: V) -> Self {
        runs::free_block(COUNTS + size_of::<Record<V>>());
        let meta = Meta::new();
        Self(Arc::new(Record { meta, value }))
    }

    #[inline(always)]
    pub(crate) fn meta(&self) -> &Meta {
        &self.0.meta
    }

    /// For filling an entry in, before anyone else has it.
    pub(crate) fn meta_mut(&mut self) -> &mut Meta {
        let record = Arc::get_mut(&mut self.0);
        &mut record.expect("a new entry is not shared").meta
    }

    #[inline(always)]
    pub(crate) fn erased(&self) -> &dyn Any {
        &self.0.value
    }

    #[inline(always)]
    pub(crate) fn value<V: 'static>(&self) -> &V {
        let value = self.erased().downcast_ref();
        value.expect("a cache holds values of one type")
    }

    #[inline]
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[inline]
    pub(crate) fn references(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// The bytes of its own allocation.
    #[inline]
    pub(crate) fn allocated(&self) -> usize {
        COUNTS + size_of_val(&*self.0)
    }
}
