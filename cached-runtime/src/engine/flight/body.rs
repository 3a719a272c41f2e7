//! A body while it runs: its permit, and the cached calls that it awaits.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::mem::ManuallyDrop;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, Waker};

use slab::Slab;
use tracing::Span;

use super::{Failure, Flight, Recording};
use crate::base::clock::Time;
use crate::base::sync::{Mutex, thread_local};
use crate::base::{OnDrop, Signal};
use crate::engine::limits::{Permit, Priority};

// None of these has a destructor, so that a cached call works while a thread's locals are dropped.
thread_local! {
    /// The body that this thread is polling.
    static CURRENT: RefCell<ManuallyDrop<Option<Arc<RunningBody>>>> =
        const { RefCell::new(ManuallyDrop::new(None)) };
    /// Its `tracker`, or 0 outside a body and within an untracked call.
    static TRACKER: Cell<u64> = const { Cell::new(0) };
    static SHEDDING: Cell<bool> = const { Cell::new(false) };
}

/// A number that stands for the body whose reads this thread is recording, or else 0.
#[inline(always)]
pub(crate) fn tracker() -> u64 {
    TRACKER.with(Cell::get)
}

#[inline]
fn new_tracker() -> u64 {
    fastrand::u64(..) | 1
}

/// Runs `code` with a new tracker, or with none, so that nothing is recorded for the current body.
pub(crate) fn with_tracker<T>(is_tracked: bool, code: impl FnOnce() -> T) -> T {
    let new = if is_tracked { new_tracker() } else { 0 };
    let outer = TRACKER.with(|tracker| tracker.replace(new));
    let _restore = OnDrop::new(|| TRACKER.with(|tracker| tracker.set(outer)));
    code()
}

#[inline]
fn current() -> Option<Arc<RunningBody>> {
    CURRENT.with(|current| Option::clone(&current.borrow()))
}

#[inline]
fn replace_current(body: Option<Arc<RunningBody>>) -> Option<Arc<RunningBody>> {
    ManuallyDrop::into_inner(CURRENT.with(|current| current.replace(ManuallyDrop::new(body))))
}

/// A node of the wait-for graph: flights wait for their bodies, and bodies for other flights.
pub(crate) struct RunningBody {
    pub(crate) started: Time,
    pub(crate) recording: Mutex<Recording>,
    tracker: u64,
    pub(crate) kind: BodyKind,
    span: Span,
    awaits: Mutex<Slab<Arc<Flight>>>,
    /// `None` if the function's loads need no permit.
    gate: Option<Gate>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct BodyKind {
    /// The address of its engine.
    pub(crate) function: usize,
    /// It is synchronous.
    pub(crate) blocks: bool,
    /// Its caller polls it, and may drop it.
    pub(crate) is_inline: bool,
    /// It runs for the ids of several calls.
    pub(crate) is_merged: bool,
    /// How many keys it loads.
    pub(crate) keys: u32,
    /// How often, on the way down to it, a cycle was broken by a run with no fewer keys than its caller's.
    pub(crate) repeats: u8,
    /// It began within the replica lag of an invalidation of one of its keys.
    pub(crate) is_just_invalidated: bool,
}

impl BodyKind {
    /// Whether it ties keys together that could be loaded apart, which would break a cycle through it.
    fn is_divisible(self) -> bool {
        const MOST_REPEATS: u8 = 16;
        self.keys > 1 && self.repeats < MOST_REPEATS
    }
}

/// A body holds its permit, except while it awaits a cached call, which may need that very permit.
struct Gate {
    /// The permit, and the wakers of the cached calls that have their answer but may not return into the
    /// body without it. Each call may have a waker of its own, as under `join_all`.
    permit: Mutex<(Permit, Vec<Waker>)>,
    /// Made when the permit first has to be waited for.
    granted: OnceLock<Arc<Signal>>,
}

impl Gate {
    fn granted(&self) -> &Arc<Signal> {
        self.granted.get_or_init(Arc::default)
    }

    /// Says whether the permit is held. If it is not, `call` is woken once it is.
    fn regain(&self, call: Option<&Waker>) -> bool {
        let mut guard = self.permit.lock();
        let (permit, calls) = &mut *guard;
        if !permit.is_held() && !permit.acquire(Priority::Resume, Some(self.granted())) {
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
            granted: OnceLock::new(),
        };
        let (gate, tracker) = (permit.map(gate), new_tracker());
        Arc::new(Self {
            started,
            recording: Mutex::new(Recording::new()),
            tracker,
            kind,
            span,
            awaits: Mutex::default(),
            gate,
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
        let has_permit = (!is_awaiting() || gate.is_regaining()) && gate.regain(None);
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
        } else if !gate.granted().poll(cx).is_empty() {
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
        let outer = replace_current(Some(self.clone()));
        let tracker = TRACKER.with(|tracker| tracker.replace(self.tracker));
        let polled = Failure::catch(|| body(cx));
        TRACKER.with(|own| own.set(tracker));
        replace_current(outer);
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
            if !body.kind.blocks || gate.granted().poll(cx).is_empty() {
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

    /// Drops a body. If it `is_shed`, the loads that only it was awaiting go with it.
    pub(crate) fn drop_body(is_shed: bool, drop_it: impl FnOnce()) {
        let outer = SHEDDING.with(|shedding| shedding.replace(is_shed));
        let _restore = OnDrop::new(|| SHEDDING.with(|shedding| shedding.set(outer)));
        drop_it();
    }

    pub(super) fn is_shedding() -> bool {
        // The schedule explorer's thread-locals can be gone.
        SHEDDING.try_with(Cell::get).unwrap_or(false)
    }

    /// Whether `flight` cannot end before the current body does.
    pub(in crate::engine) fn is_awaited_by(flight: &Arc<Flight>) -> bool {
        current().is_some_and(|body| leads_to(flight, &body, |_| false))
    }

    /// Whether waiting for `flight` would close a cycle that exists only because keys are loaded together.
    ///
    /// # Panics
    /// If the cycle would exist without that too. A refresh loads all its keys again, so it divides no run.
    pub(in crate::engine) fn check_cycle(
        flight: &Arc<Flight>,
        function: &str,
        is_refresh: bool,
    ) -> bool {
        let Some(body) = current().filter(|body| leads_to(flight, body, |_| false)) else {
            return false;
        };
        assert!(
            !leads_to(flight, &body, |kind| kind.is_merged
                || (kind.is_divisible() && !is_refresh)),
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

fn leads_to(
    start: &Arc<Flight>,
    goal: &Arc<RunningBody>,
    ends_at: impl Fn(BodyKind) -> bool,
) -> bool {
    let mut seen = HashSet::new();
    let mut flights = vec![start.clone()];
    while let Some(flight) = flights.pop() {
        if let Some(body) = flight.body().filter(|_| flight.ending().is_none())
            && !ends_at(body.kind)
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
