//! A body while it runs: its permit, and the cached calls that it awaits.

use std::cell::RefCell;
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use slab::Slab;

use super::{Failure, Flight, Permit, Permits};
use crate::sync::{Mutex, thread_local};

thread_local! {
    /// The body that this thread is polling.
    static CURRENT: RefCell<Option<Arc<Work>>> = const { RefCell::new(None) };
}

fn swap_current(work: Option<Arc<Work>>) -> Option<Arc<Work>> {
    CURRENT.with(|current| current.replace(work))
}

/// A node of the wait-for graph: flights wait for their works, and works for other flights.
#[derive(Default)]
pub(crate) struct Work {
    awaits: Mutex<Slab<Arc<Flight>>>,
}

/// An edge from the current body to a flight.
pub(crate) struct Awaiting {
    work: Weak<Work>,
    place: usize,
}

impl Awaiting {
    /// `None` outside a body.
    ///
    /// # Panics
    /// If `flight` cannot end before the current body does.
    pub(crate) fn new(flight: &Arc<Flight>, function: &str) -> Option<Self> {
        let work = CURRENT.with(|current| current.borrow().clone())?;
        // The edge comes first, so that of two bodies which close a cycle at once, one sees it.
        let place = work.awaits.lock().insert(flight.clone());
        let edge = Self {
            work: Arc::downgrade(&work),
            place,
        };
        assert!(
            !leads_to(flight, &work),
            "the cached function `{function}` awaits its own key, directly or through other \
             cached calls, so it could never end; change the arguments, or use `.bypass()`"
        );
        Some(edge)
    }
}

impl Drop for Awaiting {
    fn drop(&mut self) {
        if let Some(work) = self.work.upgrade() {
            let _flight = work.awaits.lock().remove(self.place);
        }
    }
}

fn leads_to(start: &Arc<Flight>, goal: &Arc<Work>) -> bool {
    let mut seen = HashSet::new();
    let mut flights = vec![start.clone()];
    while let Some(flight) = flights.pop() {
        if flight.ending().is_some() {
            continue;
        }
        for work in flight.works().iter().filter_map(Weak::upgrade) {
            if Arc::ptr_eq(&work, goal) {
                return true;
            }
            if seen.insert(Arc::as_ptr(&work)) {
                flights.extend(work.awaits.lock().iter().map(|(_, f)| f.clone()));
            }
        }
    }
    false
}

/// Polls a body: catches its panic, and holds its permit except while it awaits a cached call,
/// which may need that very permit.
pub(crate) struct Runner {
    pub(crate) work: Arc<Work>,
    permits: Option<Arc<Permits>>,
    permit: Option<Permit>,
    regaining: Option<BoxFuture<'static, Permit>>,
}

impl Runner {
    pub(crate) fn new(permits: Option<Arc<Permits>>, permit: Option<Permit>) -> Self {
        Self {
            work: Arc::default(),
            permits,
            permit,
            regaining: None,
        }
    }

    pub(crate) fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        body: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Failure>> {
        ready!(self.poll_permit(cx));
        let outer = swap_current(Some(self.work.clone()));
        let polled = catch_unwind(AssertUnwindSafe(|| body(cx)));
        swap_current(outer);
        match polled {
            Ok(Poll::Pending) => {
                self.permit.take_if(|_| !self.work.awaits.lock().is_empty());
                Poll::Pending
            }
            Ok(Poll::Ready(output)) => Poll::Ready(Ok(output)),
            Err(payload) => Poll::Ready(Err(Failure::from_panic(&*payload))),
        }
    }

    fn poll_permit(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let (Some(permits), None) = (&self.permits, &self.permit) {
            let regaining = self
                .regaining
                .get_or_insert_with(|| Box::pin(permits.clone().take()));
            self.permit = Some(ready!(regaining.as_mut().poll(cx)));
            self.regaining = None;
        }
        Poll::Ready(())
    }
}
