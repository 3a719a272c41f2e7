//! What the engine asks of the tier behind memory. `redis` answers.
#![cfg_attr(not(feature = "redis"), allow(dead_code))]

mod notice;
mod overrides;
mod settings;
mod unsent;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub(crate) use notice::{Notice, split_key, without_variant};
pub use overrides::{FleetOverride, Rule};
pub use settings::Settings;
pub(crate) use unsent::Unsent;

use crate::base::Error;
use crate::base::clock::Time;
use crate::base::key::Key;
use crate::model::Counters;
use crate::model::Entry;
use crate::model::spec::Spec;
use crate::model::tokens::{Tags, TokenRegistry};

/// Which caches of a process a notice is for.
#[derive(Clone, Copy)]
pub(crate) struct Audience<'a> {
    /// Only the cache with these options, or if it is an annotated function, only such.
    pub(crate) kin: Option<&'a Spec>,
    pub(crate) except: Option<&'a Spec>,
}

impl<'a> Audience<'a> {
    pub(crate) const ALL: Self = Self {
        kin: None,
        except: None,
    };

    /// Without Redis, a `Cache` has nothing to do with others of its name.
    pub(crate) fn kin_of(spec: &'a Spec) -> Self {
        Self {
            kin: Some(spec),
            except: None,
        }
    }

    pub(crate) fn except(self, spec: &'a Spec) -> Self {
        Self {
            except: Some(spec),
            ..self
        }
    }

    pub(crate) fn includes(self, spec: &Spec) -> bool {
        self.kin
            .is_none_or(|kin| std::ptr::eq(kin, spec) || (kin.annotated && spec.annotated))
            && !self.except.is_some_and(|except| std::ptr::eq(except, spec))
    }
}

/// The caches of a process, as those who invalidate see them.
pub(crate) trait Listener: Send + Sync {
    /// Drops what the notice names, and what was made from that. It was sent `age` ago.
    fn forget(&self, notice: &Notice, audience: Audience<'_>, age: Duration);

    /// Notes a write from before this process followed the log. `None` stands for any notice.
    fn note_write(&self, notice: Option<&Notice>, time: Time);

    /// Whether the function with this escaped name is known here, and keeps no values in the tier.
    fn is_unshared(&self, function: &str) -> bool;

    /// Ends every value at a random moment of `window`, because notices may have been missed.
    fn end_all_within(&self, window: Duration);

    /// Applies those of the fleet's overrides that are news.
    fn follow(&self, overrides: Vec<FleetOverride>);

    /// Serves and keeps no value from now on, because no notice will arrive again.
    fn turn_off(&self);
}

/// An origin whose fleet limit the live processes divide.
pub(crate) trait Sharer: Send + Sync {
    fn name(&self) -> &str;

    /// This process is number `rank`, from 0, of so many.
    fn set_place(&self, rank: usize, processes: usize);
}

/// One key of one function.
pub(crate) struct KeyContext<'a> {
    pub(crate) spec: &'a Arc<Spec>,
    pub(crate) counters: &'a Arc<Counters>,
    pub(crate) key: &'a Key,
    pub(crate) tags: &'a Tags,
    pub(crate) registry: &'a Arc<TokenRegistry>,
    /// The ttl of the value to come, where each call brings its own.
    pub(crate) ttl: Option<Duration>,
    pub(crate) replica_lag: Duration,
    /// The `max_age` of an override.
    pub(crate) max_age: Option<Duration>,
}

impl KeyContext<'_> {
    pub(crate) fn with_ttl(self, ttl: Option<Duration>) -> Self {
        Self { ttl, ..self }
    }
}

/// Drops in this process what a notice names.
pub(crate) type Forget<'a> = &'a (dyn Fn(&Notice) + Sync);

/// If the future of a change fails or is dropped, the change is replayed later as a removal, and
/// until then the keys that it covers get [`Answer::Unavailable`].
pub(crate) trait Tier: Send + Sync {
    fn session(&self, context: KeyContext<'_>) -> Box<dyn Session>;

    /// Removes what the notices name and what was made from that, and tells the other processes.
    ///
    /// It calls `forget` for a notice each time that it has told them, or else when it leaves the
    /// notice to be replayed.
    fn invalidate<'a>(
        &'a self,
        notices: Vec<Notice>,
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// The same for a notice that hits no name, and which the caller applies to this process. Gives
    /// `false`, and tells nobody, for a [`Notice::Value`] that was already gone.
    fn erase(&self, notice: Notice) -> BoxFuture<'_, Result<bool, Error>>;

    /// Only tells the other processes, of a notice that hits no name.
    fn announce(&self, notice: Notice) -> BoxFuture<'_, Result<(), Error>>;

    /// Overwrites a key and fences its loads, and then goes on as [`Self::invalidate`] does. Each
    /// time that it has told the others it calls `keep`, and `forget` only if it fails or is dropped.
    fn set<'a>(
        &'a self,
        notice: Notice,
        context: KeyContext<'a>,
        entry: &'a mut Entry,
        keep: &'a (dyn Fn(&Entry) + Sync),
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// Counts this process among those that use an origin, and keeps the origin told of its rank.
    fn share(&self, origin: Arc<dyn Sharer>);

    /// Sets a function's override for the fleet, and gives all of them.
    fn set_override<'a>(
        &'a self,
        function: &'a str,
        rule: Rule,
        duration: Duration,
    ) -> BoxFuture<'a, Result<Vec<FleetOverride>, Error>>;

    /// If this process has been paused: ends when it has heard the notices that came meanwhile.
    fn catch_up(&self) -> Option<BoxFuture<'static, ()>>;

    /// See [`crate::__feed::take_turn`].
    fn take_turn<'a>(
        &'a self,
        feed: &'a str,
        cursor: Option<&'a str>,
    ) -> BoxFuture<'a, Option<Turn>>;

    /// See [`crate::__feed::gaps_when_caught_up`].
    fn gaps_when_caught_up(&self) -> BoxFuture<'_, Option<u64>>;

    /// Whether this process is a child of `fork`, which has none of the tier's threads.
    fn is_forked(&self) -> bool;

    fn health(&self) -> Health;

    /// Sends what is pending, gives up the leases, and takes no more.
    fn shutdown(&self, limit: Duration) -> BoxFuture<'_, Result<(), Error>>;

    /// Ends the tier's connections and its thread.
    #[cfg(feature = "testing")]
    fn close(&self);
}

/// How a feed from a database stands in the fleet.
pub struct Turn {
    /// Whether this process is the one to read it.
    pub is_ours: bool,
    /// How far the fleet has been told, or "".
    pub cursor: String,
}

pub(crate) struct Health {
    pub(crate) cause: Option<String>,
    pub(crate) pending_changes: usize,
}

/// One flight's dealings with the tier. Dropping it gives up the lease.
pub(crate) trait Session: Send {
    fn look(&mut self, want: Want) -> BoxFuture<'_, Answer>;

    /// After a look: the key under which the tier holds the value, for a [`Notice::Value`].
    fn key_text(&self) -> &str;

    /// An expired value that a look came across, which may be served if the load fails.
    fn take_expired(&mut self) -> Option<Entry>;

    /// What is left of the one timeout that Redis may cost the callers.
    fn budget(&self) -> Duration;

    /// After [`Answer::Held`]: ends when it is worth looking again. Cancel-safe.
    fn changed(&mut self) -> BoxFuture<'_, ()>;

    /// After [`Answer::Lease`]: stores the value and ends the lease.
    fn commit<'a>(&'a mut self, entry: &'a mut Entry) -> BoxFuture<'a, Commit>;

    /// After [`Answer::Lease`]: ends the lease with no value.
    fn release(&mut self, why: Release) -> BoxFuture<'_, ()>;
}

#[derive(Clone, Copy)]
pub(crate) struct Want {
    /// How long past its expiry a value is accepted.
    pub(crate) stale: Duration,
    pub(crate) younger_than: Duration,
    /// The id of the value that is being replaced, which is not accepted.
    pub(crate) other_than: Option<u64>,
    pub(crate) claim: Claim,
    pub(crate) on_peer_failure: OnPeerFailure,
}

impl Want {
    /// Any fresh value, even if other processes' loads are failing.
    pub(crate) fn new(claim: Claim) -> Self {
        Self {
            stale: Duration::ZERO,
            younger_than: Duration::MAX,
            other_than: None,
            claim,
            on_peer_failure: OnPeerFailure::TakeTurn,
        }
    }
}

/// What to do about the lease if there is no usable value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    /// Ignore it.
    Peek,
    /// Wait if it is held, but do not take it.
    Watch,
    IfFree,
    /// If it is held, ask for the one extra lease.
    Extra,
    /// Take it, and accept no value.
    Force,
}

/// What to do about other processes' failed loads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnPeerFailure {
    TakeTurn,
    /// Give up if the load that was awaited fails.
    DoWithout,
    /// Also keep to the fleet's back-off.
    Background,
}

pub(crate) enum Answer {
    Value(Entry),
    Lease,
    Held,
    /// No value, and the lease was not asked for.
    Missing,
    /// The origin is failing; background work may try again after this long.
    Postponed(Duration),
    /// The tier failed, or the wait is hopeless. The load goes ahead, and never commits.
    Unavailable,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Commit {
    Stored,
    /// The key or a dependency was invalidated, or a later load has committed.
    Refused,
    /// The tier failed, or cannot hold this value.
    Local,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Release {
    Failed,
    /// There is a value, but it may not be shared.
    Dropped,
    /// The old value must go too.
    Revoked,
    /// As `Revoked`, for a value that the tier cannot hold. For a while, no process waits for another's
    /// load of this key.
    Unshared,
}
