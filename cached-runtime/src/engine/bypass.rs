//! `bypass`, and how it reaches the cached calls that its body makes.
//!
//! Those calls go to empty caches that belong to the bypass, and that nobody else sees. So they read
//! nothing that is shared and leave nothing behind, and yet each key runs once.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;

use super::Engine;
use super::flight::with_tracker;
use crate::base::OnDrop;
use crate::base::sync::{Mutex, thread_local};

thread_local! {
    /// It has no destructor, so that it still works while the thread's other locals are dropped.
    static CURRENT: Cell<ManuallyDrop<Option<Arc<Caches>>>> =
        const { Cell::new(ManuallyDrop::new(None)) };
}

/// The caches of one bypass.
pub(super) struct Caches {
    /// `None` once it is over.
    copies: Mutex<Option<Vec<PrivateCopy>>>,
    /// It verifies a hit. Otherwise it is the user's, who may be in a transaction.
    pub(super) is_check: bool,
}

/// The address of an engine, and the bypass's copy of it.
type PrivateCopy = (usize, Arc<Engine>);

fn replace_current(caches: Option<Arc<Caches>>) -> Option<Arc<Caches>> {
    ManuallyDrop::into_inner(CURRENT.with(|it| it.replace(ManuallyDrop::new(caches))))
}

#[inline]
fn current() -> Option<Arc<Caches>> {
    let caches = replace_current(None)?;
    replace_current(Some(caches.clone()));
    Some(caches)
}

/// Whether this thread is polling a body within a bypass.
pub(super) fn is_active() -> bool {
    current().is_some()
}

/// Whether this thread is polling a body that may read what will be rolled back.
pub(super) fn may_roll_back() -> bool {
    current().is_some_and(|caches| !caches.is_check)
}

/// Runs `code` within this bypass, or with `None` outside any.
#[inline]
pub(super) fn within<T>(caches: Option<&Arc<Caches>>, code: impl FnOnce() -> T) -> T {
    let outer = replace_current(caches.cloned());
    let _restore = OnDrop::new(|| drop(replace_current(outer)));
    code()
}

/// Polls a cached call as if no body had made it: it is neither recorded nor bypassed.
pub(crate) fn untracked<T>(poll: impl FnOnce() -> T) -> T {
    within(None, || with_tracker(false, poll))
}

/// One call of `bypass`.
pub(crate) struct Bypass {
    caches: Arc<Caches>,
    is_outermost: bool,
}

impl Bypass {
    pub(crate) fn new() -> Self {
        Self::open(false)
    }

    pub(super) fn for_check() -> Self {
        Self::open(true)
    }

    fn open(is_check: bool) -> Self {
        let outer = current().filter(|outer| outer.is_check == is_check);
        let copies = Mutex::new(Some(Vec::new()));
        Self {
            is_outermost: outer.is_none(),
            caches: outer.unwrap_or_else(|| Arc::new(Caches { copies, is_check })),
        }
    }

    /// Polls the body. It sets a tracker, because a hit checks [`is_active`] only when there is one.
    pub(crate) fn poll<T>(&self, body: impl FnOnce() -> T) -> T {
        within(Some(&self.caches), || with_tracker(true, body))
    }
}

impl Drop for Bypass {
    /// Breaks the reference cycle between the list and its caches, which would otherwise leak.
    fn drop(&mut self) {
        if self.is_outermost {
            let _caches = self.caches.copies.lock().take();
        }
    }
}

impl Engine {
    /// The cache that a call is for: this one, or within a bypass that bypass's own.
    #[inline]
    pub(super) fn for_call(self: &Arc<Self>) -> Arc<Self> {
        let Some(caches) = current() else {
            return self.clone();
        };
        let new = || self.private_copy(caches.clone());
        let mut engines = caches.copies.lock();
        let Some(engines) = &mut *engines else {
            return new();
        };
        let place = engines.iter().position(|(of, _)| *of == self.address());
        let place = place.unwrap_or_else(|| {
            engines.push((self.address(), new()));
            engines.len() - 1
        });
        engines[place].1.clone()
    }
}
