//! One copy of something for each busy thread, so that threads do not write to each other's cache
//! lines.
//!
//! A thread uses the same *stripe* of every [`Striped`]. There are a few stripes for each core, however
//! many threads there are, so two threads may share one. That is only slower, never wrong.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use once_cell::race::OnceBox;

pub(crate) const MOST_STRIPES: usize = 128;

pub(crate) fn stripes() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    MOST_STRIPES.min(2 * *CORES)
}

thread_local! {
    /// It has no destructor, so it still works in those of other thread-locals.
    static OWN_STRIPE: Cell<usize> = const { Cell::new(usize::MAX) };
}

/// It is out of range until the thread has claimed one.
#[inline(always)]
pub(crate) fn own_stripe() -> usize {
    OWN_STRIPE.get()
}

/// This thread's stripe, which it is given now if it has none.
pub(crate) fn claim_stripe() -> usize {
    match own_stripe() {
        usize::MAX => change_stripe(),
        stripe => stripe,
    }
}

/// Moves this thread to the stripe that was given out longest ago.
#[cold]
fn change_stripe() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    OWN_STRIPE.set(NEXT.fetch_add(1, Relaxed) % stripes());
    OWN_STRIPE.get()
}

#[derive(Default)]
#[repr(align(64))]
struct CacheLine<T>(T);

/// A `T` for each stripe, made at its first use.
pub(crate) struct Striped<T>(Box<[OnceBox<CacheLine<T>>]>);

impl<T> Default for Striped<T> {
    fn default() -> Self {
        Self((0..stripes()).map(|_| OnceBox::new()).collect())
    }
}

impl<T: Default> Striped<T> {
    /// This thread's.
    #[inline(always)]
    pub(crate) fn own(&self) -> &T {
        match self.0.get(OWN_STRIPE.get()).and_then(OnceBox::get) {
            Some(line) => &line.0,
            None => self.make_own(),
        }
    }

    #[cold]
    fn make_own(&self) -> &T {
        &self.0[claim_stripe()].get_or_init(Box::default).0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(|line| Some(&line.get()?.0))
    }
}

/// Adds one to a count in this thread's stripe, and leaves the stripe if another thread is at work
/// in it.
#[inline(always)]
pub(crate) fn increment(count: &AtomicU64) {
    if count.load(Relaxed) != count.fetch_add(1, Relaxed) {
        change_stripe();
    }
}
