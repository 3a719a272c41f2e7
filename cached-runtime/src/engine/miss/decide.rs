//! Every decision of a miss. The arms of [`decide`] are the rows of the table in
//! `docs/maintainers/architecture.md`, in its order, and the first that fits applies.

use crate::base::policy::{OnTimeout, Policy};
use crate::engine::flight::Demand;
use crate::model::Cause;
use crate::tier::Answer;

/// What has happened, with the facts that bear on it.
#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    // To a caller.
    /// It looks at its key, under the key's lock.
    Asked(Found),
    /// Its flight has a value.
    GotValue(Fit),
    /// Its flight has failed.
    GotFailure {
        failure: Kind,
        fit: Fit,
        has_old_value: bool,
    },
    /// Its flight has ended without a load.
    GotNothing {
        was_postponed: bool,
        has_old_value: bool,
    },
    /// Its flight is slow. `has_waited` says that the caller itself has waited for `wait_timeout`.
    Overdue {
        may_start_extra_load: bool,
        has_old_value: bool,
        has_waited: bool,
    },

    // To a flight.
    /// It has asked for a permit.
    Admission { is_granted: bool, has_redis: bool },
    /// Redis has answered the step `asked`.
    Looked {
        asked: Step,
        answer: &'a Answer,
        is_retry: bool,
        /// No caller needs a load, or each has an old value or a fallback to take.
        can_do_without: bool,
    },
    /// It would have to wait, for a permit or for another process.
    MustWait { delays_inline_refresh: bool },
    /// Its callers have changed. `is_idle`: nobody has awaited it for five minutes plus `load_timeout`.
    DemandChanged {
        demand: Demand,
        is_queued: bool,
        is_idle: bool,
    },
    /// The body's value has been offered to Redis, if there is one.
    Committed { is_refused: bool, is_storable: bool },
}

/// What a caller finds for its key.
#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    /// A value that landed after the caller's miss.
    pub(super) value: bool,
    /// A failure within `error_ttl`.
    pub(super) failure: bool,
    /// An old value that spares it the wait: the origin is failing, or `stale_if_invalidated` applies.
    pub(super) old_value: bool,
    /// A flight that it could join.
    pub(super) flight: bool,
    pub(super) flight_has_begun: bool,
    pub(super) flight_is_refresh: bool,
    /// The caller is retrying, and fewer flights are running than the last failure allows.
    pub(super) room_for_retry: bool,
}

/// Whether a flight's result will do for one caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Fits,
    /// It had expired, or something that it used had been invalidated, before the caller came.
    TooOld,
    /// Only the caller whose load gave it can have it.
    Unshared,
}

/// A kind of failure.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Panic,
    Timeout,
    TransientError,
    LastingError,
}

/// What to do next. The order matters: a driver with several flights takes the step listed first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    // A flight's.
    /// Asks Redis for the value, or else for the lease.
    Lease,
    /// Takes the lease from its holder.
    ForceLease,
    Run,
    /// Asks Redis for the value alone.
    Look,
    Queue,
    /// Asks for a permit, without waiting. Each flight starts here.
    Admit,
    WaitForPeer,
    /// Ends the flight with the value from Redis.
    PublishFound,
    /// Ends it with the body's value, and stores that.
    PublishAndStore,
    /// Ends it with the body's value, and invalidates the old one. The new one is not stored as valid.
    PublishAsOverruled,
    /// Ends it with the body's value, stores nothing, and removes the old value.
    PublishOnly,
    /// Ends it without a load.
    Postpone,
    /// Goes on, but counts against the bound on abandoned loads.
    Abandon,
    /// Drops the load, because nobody awaits it.
    Shed,
    /// Drops the load, because another has answered its callers.
    Stop,

    // Either's.
    GoOn,

    // A caller's.
    Join,
    Open,
    /// Opens a second flight beside the slow one.
    StartExtraLoad,
    AskAgain,
    /// Asks again, and twice as many flights may then run at once.
    Retry,
    TakeValue,
    TakeRecentFailure,
    TakeOldValue,
    TakeFallback,
    TakeError,
    TakeTimeout,
    ResumePanic,
    /// Counts a key as failed in a warm-up's report.
    ReportFailure,
}

/// The next step after `event`. `cause` says what the caller, or the flight, is there for.
#[inline]
#[rustfmt::skip]
pub(super) fn decide(event: Event<'_>, cause: Cause, policy: &Policy) -> Step {
    use Event::*;
    use Step::*;

    let (is_get, is_refresh, is_warm) = (cause == Cause::Miss, cause == Cause::Refresh, cause == Cause::Warm);
    let has_fallback = policy.has_fallback;
    let on_timeout = policy.on_timeout;

    match event {
        // A refresh needs a load that begins after its call.
        Asked(Found { flight_is_refresh: true, flight_has_begun: false, .. }) if is_refresh => Join,
        Asked(_) if is_refresh => Open,
        Asked(Found { value: true, .. }) => TakeValue,
        Asked(Found { failure: true, .. }) => TakeRecentFailure,
        Asked(Found { old_value: true, .. }) if is_get => TakeOldValue,
        Asked(Found { flight: true, room_for_retry: false, .. }) => Join,
        Asked(_) => Open,

        GotValue(Fit::Fits) => TakeValue,
        GotValue(Fit::Unshared) => Retry,
        GotValue(Fit::TooOld) | GotFailure { fit: Fit::TooOld, .. } => AskAgain,

        GotFailure { .. } if is_warm => ReportFailure,
        GotFailure { failure: Kind::Panic, .. } => ResumePanic,
        GotFailure { failure: Kind::Timeout | Kind::TransientError, has_old_value: true, .. } if is_get => TakeOldValue,
        GotFailure { failure: Kind::TransientError, .. } if is_get && has_fallback => TakeFallback,
        GotFailure { failure: Kind::Timeout, .. } if has_fallback => TakeFallback,
        GotFailure { failure: Kind::Timeout, .. } => TakeTimeout,
        GotFailure { fit: Fit::Unshared, .. } => Retry,
        GotFailure { .. } => TakeError,

        GotNothing { was_postponed: true, has_old_value: true } if is_get => TakeOldValue,
        GotNothing { was_postponed: true, .. } if is_get && has_fallback => TakeFallback,
        GotNothing { .. } => AskAgain,

        // Even if this caller then leaves with an old value, so that later callers need not wait.
        Overdue { may_start_extra_load: true, .. } if on_timeout == OnTimeout::Load => StartExtraLoad,
        Overdue { has_old_value: true, .. } if is_get => TakeOldValue,
        Overdue { has_waited, .. } if !has_waited || on_timeout != OnTimeout::Error => GoOn,
        Overdue { .. } if is_warm => ReportFailure,
        Overdue { .. } if has_fallback => TakeFallback,
        Overdue { .. } => TakeTimeout,

        Admission { is_granted: true, has_redis: true } => Lease,
        Admission { is_granted: true, has_redis: false } => Run,
        // A value that Redis already has need not queue.
        Admission { has_redis: true, .. } if !is_refresh => Look,
        Admission { .. } => Queue,

        Looked { answer: Answer::Value(_), .. } => PublishFound,
        Looked { answer: Answer::Postponed(_), can_do_without: true, .. } => Postpone,
        Looked { answer: Answer::Held, asked: Lease, is_retry: true, .. } => ForceLease,
        Looked { answer: Answer::Held, .. } => WaitForPeer,
        Looked { asked: Look, .. } => Queue,
        Looked { answer: Answer::Lease | Answer::Unavailable, .. } => Run,
        Looked { .. } => Admit,

        MustWait { delays_inline_refresh: true } => Postpone,
        MustWait { .. } => GoOn,

        DemandChanged { demand: Demand::Ended, .. } => Stop,
        DemandChanged { is_idle: true, .. } => Shed,
        DemandChanged { demand: Demand::Orphaned | Demand::Abandoned, is_queued: true, .. } => Shed,
        DemandChanged { .. } if on_timeout == OnTimeout::Wait => GoOn,
        DemandChanged { demand: Demand::Orphaned, .. } => Shed,
        DemandChanged { demand: Demand::Abandoned, .. } => Abandon,
        DemandChanged { .. } => GoOn,

        Committed { is_storable: false, .. } => PublishOnly,
        // Whatever made Redis refuse this value has outdated the old one too.
        Committed { is_refused: true, .. } => PublishAsOverruled,
        Committed { .. } => PublishAndStore,
    }
}
