//! How far this process has come in one epoch of a database, and whether it must read for itself.
//!
//! With Redis, the process that holds a lease reads the outbox, invalidates for the fleet, and then
//! stores its snapshot there as the *shared* cursor. The others hear the invalidations in the log, and
//! only take that snapshot over. Without Redis, or after a gap in the log, each reads for itself.
//!
//! The shared cursor is kept beside the values, so a Redis that goes back in time takes it along,
//! and what was undone is invalidated again.

use cached_runtime::__feed::{gaps_when_caught_up, take_turn};
use cached_runtime::{Stats, health, stats};

use crate::snapshot::Snapshot;

pub(crate) struct Cursor {
    pub(crate) epoch: String,
    /// Every write that it sees has taken effect in this process. Once there is a `shared`, each has
    /// also been sent to Redis, or awaits replay here.
    own: Option<Snapshot>,
    /// As last seen.
    shared: Option<Snapshot>,
    /// Whether Redis still had it.
    is_in_redis: bool,
    /// Writes may have been missed, so the next read invalidates every watched table.
    is_lost: bool,
    /// The log's count of gaps when it was last looked at, and whether one is still to be made up for.
    gaps: u64,
    has_gap: bool,
}

/// What this process has to do in a round.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It reads, for the fleet.
    Leader,
    /// Another process does.
    Listener,
    /// It reads, for itself.
    Alone,
}

impl Cursor {
    /// `is_lost` says that this process has followed another epoch.
    pub(crate) fn new(epoch: String, is_lost: bool) -> Self {
        Self {
            epoch,
            own: None,
            shared: None,
            is_in_redis: false,
            is_lost,
            gaps: 0,
            has_gap: false,
        }
    }

    pub(crate) fn covers(&self, snapshot: &Snapshot) -> bool {
        self.own.as_ref().is_some_and(|own| own.covers(snapshot))
    }

    /// Asks for the lease, and catches up with the shared cursor.
    pub(crate) async fn consult_fleet(&mut self) -> Role {
        let Some(turn) = take_turn(&self.epoch, None).await else {
            return Role::Alone;
        };
        let shared = Snapshot::parse(&turn.cursor);
        self.is_in_redis = shared.is_some();
        match shared {
            Some(shared) => self.follow(shared).await,
            // Redis may hold values of any age. If we knew a cursor that it has lost, ours will do.
            None => self.is_lost |= turn.is_ours && self.shared.is_none(),
        }
        match turn.is_ours {
            true => Role::Leader,
            false if self.is_lost || self.has_gap => Role::Alone,
            false => Role::Listener,
        }
    }

    async fn follow(&mut self, shared: Snapshot) {
        let has_gone_back = !(self.shared.as_ref()).is_some_and(|last| shared.covers(last));
        if !self.covers(&shared) {
            // The invalidations were logged before the cursor was stored.
            if let Some(gaps) = gaps_when_caught_up().await {
                self.has_gap |= std::mem::replace(&mut self.gaps, gaps) != gaps;
                if !self.has_gap {
                    self.own = Some(shared.clone());
                }
            }
        } else if has_gone_back {
            // Redis may hold values that lack the writes in between, so they wait for no leader.
            (self.own, self.has_gap) = (Some(shared.clone()), true);
        }
        self.shared = Some(shared);
    }

    /// The snapshot to read on from, or `None` to invalidate every watched table. `now` is the
    /// database's latest snapshot.
    pub(crate) fn since(&mut self, now: &Snapshot) -> Option<&Snapshot> {
        if self.own.is_none() {
            // Nothing says which writes came after the loads that this process has made so far.
            let has_loaded =
                |it: &Stats| it.misses + it.loads > 0 || it.entries + it.active_flights > 0;
            self.is_lost |= stats().iter().any(has_loaded);
            self.own = Some(self.shared.as_ref().unwrap_or(now).clone());
        }
        self.own.as_ref().filter(|_| !self.is_lost)
    }

    /// Notes that the writes up to `snapshot` have been invalidated. Says whether that was all: it is
    /// not if the database has gone back within its epoch, as when old files are put in its place.
    pub(crate) fn advance(&mut self, snapshot: Snapshot) -> bool {
        let has_gone_back = (self.own.as_ref()).is_some_and(|own| !snapshot.covers(own));
        self.is_lost = has_gone_back && !self.is_lost;
        (self.own, self.has_gap) = (Some(snapshot), false);
        !self.is_lost
    }

    /// Stores our cursor for the fleet, unless Redis has still to be told of something that it covers.
    pub(crate) async fn share(&mut self) {
        if let Some(own) = &self.own
            && (self.own != self.shared || !self.is_in_redis)
            && health().pending_invalidations == 0
            && (take_turn(&self.epoch, Some(&own.to_string())).await).is_some()
        {
            self.shared = self.own.clone();
        }
    }
}
