//! The one path of every call: look up, decide, join or load, commit.
//!
//! | module | job |
//! |---|---|
//! | `hit` | Serves a value from memory. |
//! | `miss` | From a miss to its answer. |
//! | `flight` | What the callers of one key share. |
//! | `limits` | How many loads may be at work. |
//! | `bypass` | Takes a body, and the calls that it makes, past every cache. |
//! | `track` | Notes what a body uses. |
//! | `change` | `set`, `peek` and the invalidations. |
//! | `lag` | Ends a value early if its load may have read a replica that was behind. |
//! | `forget` | What they do to memory. |
//! | `invalidated` | Serves an invalidated value, under `stale_if_invalidated`. |
//! | `values` | Readies and keeps a new value. |
//! | `steering` | Overrides, and the wait after a pause. |
//! | `verify` | Checks hits against the origin. |
//! | `variants` | Tells apart arguments that serialise alike. |
//! | `sweep` | Frees what is of no more use. |
//! | `removed` | Counts what leaves memory, by cause. |

mod bypass;
mod change;
mod flight;
mod forget;
mod hit;
mod invalidated;
mod lag;
mod limits;
mod miss;
mod most_missed;
mod reference;
mod removed;
mod steering;
mod sweep;
mod track;
mod values;
mod variants;
mod verify;

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Once};

pub(crate) use bypass::{Bypass, untracked};
pub(crate) use hit::Hit;
pub(crate) use lag::is_just_invalidated;
pub(crate) use miss::{
    Front, Ids, Item, Items, Loaded, Loader, Mode, Output, RunBody, Runner, Served, Waiter, Warming,
};
pub(crate) use reference::EngineRef;
pub(crate) use track::depend_on;

use crate::base::key::{Key, Variants};
use crate::base::policy::Capacity;
use crate::env::Env;
use crate::model::spec::Spec;
use crate::model::tokens::Tags;
use crate::model::{Counters, Stats};
use crate::store::{self, Store};
use crate::tier::{KeyContext, Tier};
use flight::{FlightTable, RecentFailures};
pub(crate) use limits::Limiter;
use limits::{AbandonedLoads, Limits};
use miss::MergeQueue;
use most_missed::MostMissed;
use steering::Steering;

/// The cache of one function.
pub(crate) struct Engine {
    abandoned: AbandonedLoads,
    merging: MergeQueue,
    warned_of_unshared_error: Once,
    warned_of_extra_ids: Once,
    warned_of_no_redis: Once,
    warned_of_no_key: Once,
    warned_of_bytes: Once,
    pub(crate) spec: Arc<Spec>,
    pub(crate) env: Arc<Env>,
    pub(crate) counters: Arc<Counters>,
    variants: Arc<Variants>,
    limits: Limits,
    steering: Steering,
    verifier: verify::Verifier,
    sweeper: sweep::Sweeper,
    /// How many failures `error_ttl` keeps, in all shards.
    kept_failures: AtomicUsize,
    /// A rayon worker has waited too long for one of its loads, so workers no longer wait for them.
    has_stalled_rayon: AtomicBool,
    /// The bypass that it belongs to, if any.
    bypass: Option<Arc<bypass::Caches>>,
    store: Store<State>,
}

/// What changes under the lock of a shard of the store. One lock for entries and flights makes each of "miss, so
/// join", "land, so store" and "invalidate, so detach" a single step.
#[derive(Default)]
pub(crate) struct State {
    flights: FlightTable,
    failures: RecentFailures,
    /// Counts invalidations, to fence the writes that are not flights.
    changes: u64,
    most_missed: MostMissed,
}

type Locked<'a> = store::Locked<'a, State>;

impl Engine {
    pub(crate) fn new(spec: Arc<Spec>, env: Arc<Env>, origin: Option<Arc<Limiter>>) -> Arc<Self> {
        let limits = Limits::new(&spec.policy, origin);
        Self::with(spec, env, limits, None)
    }

    /// An empty cache of the same function for a bypass, with no Redis. Only a check's takes permits:
    /// a transaction may hold the very connection that a load with the last permit is waiting for.
    fn private_copy(&self, bypass: Arc<bypass::Caches>) -> Arc<Self> {
        let limits = match bypass.is_check {
            true => self.limits.with_same_permits(),
            false => Limits::default(),
        };
        Self::with(self.spec.clone(), self.env.clone(), limits, Some(bypass))
    }

    fn with(
        spec: Arc<Spec>,
        env: Arc<Env>,
        limits: Limits,
        bypass: Option<Arc<bypass::Caches>>,
    ) -> Arc<Self> {
        let capacity = match bypass {
            Some(_) => Capacity::DEFAULT,
            None => spec.policy.capacity,
        };
        Arc::new(Self {
            store: Store::new(capacity, env.hasher()),
            sweeper: sweep::Sweeper::default(),
            kept_failures: AtomicUsize::new(0),
            warned_of_bytes: Once::new(),
            counters: Arc::new(Counters::new(spec.name.clone())),
            limits,
            bypass,
            abandoned: AbandonedLoads::default(),
            merging: MergeQueue::default(),
            steering: Steering::default(),
            verifier: verify::Verifier::new(),
            variants: Arc::default(),
            has_stalled_rayon: AtomicBool::new(false),
            warned_of_extra_ids: Once::new(),
            warned_of_unshared_error: Once::new(),
            warned_of_no_redis: Once::new(),
            warned_of_no_key: Once::new(),
            spec,
            env,
        })
    }

    /// Whether a call must simply run the body.
    #[inline]
    pub(crate) fn is_uncached(&self, key: &Key) -> bool {
        if !key.is_known() {
            self.warned_of_no_key.call_once(|| {
                let function = &*self.spec.name;
                tracing::warn!(
                    function,
                    "an argument's `Serialize` failed; such calls are not cached"
                );
            });
        }
        !key.is_known()
    }

    /// Tells functions apart.
    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn has_stalled_rayon(&self) -> bool {
        self.has_stalled_rayon.load(Relaxed)
    }

    fn note_rayon_stall(&self) {
        self.has_stalled_rayon.store(true, Relaxed);
    }

    fn warn_of_unshared_error(&self) {
        self.warned_of_unshared_error.call_once(|| {
            let fix = match self.spec.copies_errors() {
                true => r#"give `transient`, or `error = "shared"` if no caller downcasts the error"#,
                false => "make the error `Clone`, return it in an `Arc`, or give `error = |e| ..`",
            };
            tracing::warn!(
                function = &*self.spec.name,
                "a load failed with an error that cannot be copied exactly, so its waiters load for \
                 themselves; to share failures, {fix}"
            );
        });
    }

    fn warn_of_extra_ids(&self) {
        self.warned_of_extra_ids.call_once(|| {
            tracing::warn!(
                function = &*self.spec.name,
                "a batch returned ids that nobody asked for, so those that it left out are not \
                 remembered as absent; return each id spelled as it was given"
            );
        });
    }

    /// Whether a caller with a `stale_if_error` value takes it at once.
    fn is_failing(&self) -> bool {
        let policy = &self.spec.policy;
        !policy.stale_if_error.is_zero() && self.limits.is_failing(policy.wait_timeout)
    }

    /// Whether this cache belongs to a bypass that verifies a hit.
    fn is_in_check(&self) -> bool {
        self.bypass.as_ref().is_some_and(|bypass| bypass.is_check)
    }

    /// The tier that holds this function's values.
    fn value_tier(&self) -> Option<&dyn Tier> {
        let is_shared = self.spec.policy.distributed && self.bypass.is_none() && !self.rule().off;
        let tier = is_shared.then(|| self.env.tier())?;
        if tier.is_none() {
            self.warned_of_no_redis.call_once(|| {
                tracing::warn!(
                    function = &*self.spec.name,
                    "distributed, but no Redis is configured, so loads are shared only within this \
                     process; call `Config::new().redis(url).install()` at start-up"
                );
            });
        }
        tier
    }

    fn context<'a>(&'a self, key: &'a Key, tags: &'a Tags) -> KeyContext<'a> {
        KeyContext {
            spec: &self.spec,
            counters: &self.counters,
            key,
            tags,
            registry: &self.env.tags,
            ttl: None,
            replica_lag: self.replica_lag(),
            max_age: self.rule().max_age,
        }
    }

    /// [`Self::stats`] without its texts.
    pub(crate) fn counts(&self) -> Stats {
        let mut stats = self.counters.stats();
        self.limits.add_stats(&mut stats);
        self.verifier.add_counts(&mut stats);
        let (hits, stale_hits) = self.store.hits();
        stats.hits += hits;
        stats.stale_served += stale_hits;
        let size = self.store.size();
        (stats.entries, stats.bytes) = (size.entries, size.bytes);
        for mut locked in self.store.shards() {
            let flights = &locked.state().flights;
            let oldest = flights.running().map(|flight| flight.opened).min();
            stats.active_flights += flights.running().count();
            stats.oldest_flight = stats.oldest_flight.max(oldest.map(|it| it.elapsed()));
        }
        stats
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.counts();
        stats.name = self.spec.name.to_string();
        stats.outdated_keys = self.verifier.outdated_keys();
        let mut missed = Vec::new();
        for mut locked in self.store.shards() {
            missed.extend(locked.state().most_missed.iter());
        }
        missed.sort_by_key(|(_, misses)| Reverse(*misses));
        let named = |(key, misses): &(Key, u64)| (self.spec.key_text(key), *misses);
        stats.most_missed = missed.iter().take(Stats::LISTED).map(named).collect();
        stats
    }
}
