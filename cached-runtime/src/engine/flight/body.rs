//! A body while it runs: its permit, and the cached calls that it awaits.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use slab::Slab;
use tracing::Span;

use super::{Failure, Flight, Recording};
use crate::base::clock::Time;
use crate::base::sync::{Mutex, thread_local};
use crate::base::{OnDrop, Signal};
use crate::engine::limits::{Permit, Priority};

thread_local! {
    /// The body that this thread is polling.
    static CURRENT: RefCell<Option<Arc<RunningBody>>> = const { RefCell::new(None) };
    /// Its `tracker`, or 0 outside a body and within an untracked call.
    static TRACKER: Cell<u64> = const { Cell::new(0) };
    static LAST_TRACKER: Cell<u64> = const { Cell::new(0) };
    static SHEDDING: Cell<bool> = const { Cell::new(false) };
}

/// A number that stands for the body whose reads this thread is recording, or else 0.
#[inline(always)]
pub(crate) fn tracker() -> u64 {
    TRACKER.with(Cell::get)
}

/// An odd number, as good as random. Each thread starts at a random one and takes large steps.
fn new_tracker() -> u64 {
    LAST_TRACKER.with(|last| {
        last.set(match last.get() {
            0 => fastrand::u64(..) | 1,
            odd => odd.wrapping_add(0x9E37_79B9_7F4A_7C16),
        });
        last.get()
    })
}

/// Runs `code` with nothing recorded for the current body.
pub(crate) fn untracked<T>(code: impl FnOnce() -> T) -> T {
    let outer = TRACKER.with(Cell::take);
    let _restore = OnDrop::new(|| TRACKER.with(|tracker| tracker.set(outer)));
    code()
}

#[inline]
fn current() -> Option<Arc<RunningBody>> {
    CURRENT.with(|current| current.borrow().clone())
}

/// A node of the wait-for graph: flights wait for their bodies, and bodies for other flights.
pub(crate) struct RunningBody {
    pub(crate) started: Time,
    pub(crate) recording: Mutex<Recording>,
    tracker: u64,
    kind: BodyKind,
    span: Span,
    awaits: Mutex<Slab<Arc<Flight>>>,
    /// `None` if the function's loads need no permit.
    gate: Option<Box<Gate>>,
}

#[derive(Clone, Copy)]
pub(crate) struct BodyKind {
    /// The address of its engine.
    pub(crate) function: usize,
    /// It is synchronous.
    pub(crate) blocks: bool,
    /// It runs for the ids of several calls.
    pub(crate) is_merged: bool,
}

/// A body holds its permit, except while it awaits a cached call, which may need that very permit.
struct Gate {
    /// With the calls that have their answer, and may not return into the body without the permit.
    /// Each may have a waker of its own, as under `join_all`.
    permit: Mutex<(Permit, Vec<Waker>)>,
    granted: Arc<Signal>,
}

impl Gate {
    /// Says whether the permit is held. If it is not, `call` is woken once it is.
    fn regain(&self, call: Option<&Waker>) -> bool {
        let mut guard = self.permit.lock();
        let (permit, calls) = &mut *guard;
        if !permit.acquire(Priority::Resume, Some(&self.granted)) {
            calls.extend(
                call.filter(|call| !calls.last().is_some_and(|c| c.will_wake(call)))
                    .cloned(),
            );
            return false;
        }
        let calls = std::mem::take(calls);
        drop(guard);
        calls.into_iter().for_each(Waker::wake);
        true
    }

    fn is_regaining(&self) -> bool {
        self.permit.lock().0.is_queued()
    }

    fn release(&self) {
        self.permit.lock().0.release();
    }
}

impl RunningBody {
    #[inline]
    pub(in crate::engine) fn new(
        started: Time,
        permit: Option<Permit>,
        kind: BodyKind,
        span: Span,
    ) -> Arc<Self> {
        let gate = |permit| Gate {
            permit: Mutex::new((permit, Vec::new())),
            granted: Arc::default(),
        };
        Arc::new(Self {
            started,
            recording: Mutex::new(Recording::new()),
            tracker: new_tracker(),
            kind,
            span,
            awaits: Mutex::default(),
            gate: permit.map(gate).map(Box::new),
        })
    }

    /// Polls the body as the current one, and catches its panic.
    #[inline]
    pub(crate) fn poll<T>(
        self: &Arc<Self>,
        cx: &mut Context<'_>,
        body: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Failure>> {
        let Some(gate) = &self.gate else {
            return self.poll_as_current(cx, body);
        };
        let is_awaiting = || !self.awaits.lock().is_empty();
        let has_permit = (gate.is_regaining() || !is_awaiting()) && gate.regain(None);
        // A body that awaits a cached call is polled without a permit: that call may be inline.
        if (has_permit || is_awaiting())
            && let ready @ Poll::Ready(_) = self.poll_as_current(cx, body)
        {
            return ready;
        }
        if !gate.is_regaining() {
            if is_awaiting() {
                gate.release();
            }
        } else if !gate.granted.poll(cx).is_empty() {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    #[inline]
    fn poll_as_current<T>(
        self: &Arc<Self>,
        cx: &mut Context<'_>,
        body: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Failure>> {
        let _span = self.span.enter();
        let outer = CURRENT.with(|current| current.replace(Some(self.clone())));
        let tracker = TRACKER.with(|tracker| tracker.replace(self.tracker));
        let polled = Failure::catch(|| body(cx));
        TRACKER.with(|own| own.set(tracker));
        CURRENT.with(|current| current.replace(outer));
        polled.map_or_else(|panic| Poll::Ready(Err(panic)), |polled| polled.map(Ok))
    }

    /// Keeps a cached call from returning into the current body until that has its permit back. A
    /// call that `blocks` its thread cannot wait for that inside an async body.
    pub(crate) fn poll_resume(cx: &Context<'_>, blocks: bool) -> Poll<()> {
        let Some(body) = current().filter(|body| body.kind.blocks || !blocks) else {
            return Poll::Ready(());
        };
        while let Some(gate) = body
            .gate
            .as_ref()
            .filter(|gate| !gate.regain(Some(cx.waker())))
        {
            // A synchronous body is not polled while its call waits, so the call listens itself.
            if !body.kind.blocks || gate.granted.poll(cx).is_empty() {
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    pub(crate) fn with_current<T>(act: impl FnOnce(&Self) -> T) -> Option<T> {
        CURRENT.with(|current| current.borrow().as_deref().map(act))
    }

    /// Whether the current body belongs to this function.
    pub(crate) fn is_in(function: usize) -> bool {
        Self::with_current(|body| body.kind.function) == Some(function)
    }

    /// Drops a body that is shed, and with it the loads that only it was awaiting.
    pub(crate) fn shed(body: impl Sized) {
        let outer = SHEDDING.with(|shedding| shedding.replace(true));
        let _restore = OnDrop::new(|| SHEDDING.with(|shedding| shedding.set(outer)));
        drop(body);
    }

    pub(super) fn is_shedding() -> bool {
        // A call may be dropped with a thread's locals.
        SHEDDING.try_with(Cell::get).unwrap_or(false)
    }

    /// Whether `flight` cannot end before the current body does, but only because calls were merged.
    ///
    /// # Panics
    /// If that would be so without merging too.
    pub(in crate::engine) fn check_cycle(flight: &Arc<Flight>, function: &str) -> bool {
        let Some(body) = current().filter(|body| leads_to(flight, body, true)) else {
            return false;
        };
        assert!(
            !leads_to(flight, &body, false),
            "the cached function `{function}` awaits its own key, directly or through other \
             cached calls, so it could never end; change the arguments, or use `.bypass()`"
        );
        true
    }
}

/// An edge from the current body to a flight.
pub(crate) struct Awaiting {
    body: Weak<RunningBody>,
    place: usize,
}

impl Awaiting {
    /// `None` outside a body. Look for a cycle afterwards, so that of two bodies which close one at
    /// once, one sees it.
    #[inline]
    pub(in crate::engine) fn new(flight: &Arc<Flight>) -> Option<Self> {
        let body = current()?;
        let place = body.awaits.lock().insert(flight.clone());
        // A synchronous body never returns to be polled again while it waits.
        if let Some(gate) = body.gate.as_ref().filter(|_| body.kind.blocks) {
            gate.release();
        }
        Some(Self {
            body: Arc::downgrade(&body),
            place,
        })
    }
}

impl Drop for Awaiting {
    fn drop(&mut self) {
        if let Some(body) = self.body.upgrade() {
            let _flight = body.awaits.lock().remove(self.place);
        }
    }
}

fn leads_to(start: &Arc<Flight>, goal: &Arc<RunningBody>, through_merged: bool) -> bool {
    let mut seen = HashSet::new();
    let mut flights = vec![start.clone()];
    while let Some(flight) = flights.pop() {
        for body in flight
            .bodies()
            .filter(|body| flight.ending().is_none() && (through_merged || !body.kind.is_merged))
        {
            if Arc::ptr_eq(&body, goal) {
                return true;
            }
            if seen.insert(Arc::as_ptr(&body)) {
                flights.extend(body.awaits.lock().iter().map(|(_, f)| f.clone()));
            }
        }
    }
    false
}
