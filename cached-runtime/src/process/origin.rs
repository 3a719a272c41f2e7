//! One limit for the functions that use one database.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use super::Process;
use crate::base::policy::OriginId;
use crate::engine::Limiter;
use crate::tier::Sharer;

/// A database or a service whose functions share one limit on their loads.
///
/// Name it in the attribute with `origin = DB`, or pass it to
/// [`CacheBuilder::origin`](crate::CacheBuilder::origin). A flood in one of its functions starves no
/// other. While its loads keep failing or hanging, a caller with a `stale_if_error` value gets that
/// at once, and those keys reload in the background: one at a time, doubling with each success.
///
/// ```
/// # use cached_runtime::Origin;
/// static DB: Origin = Origin::new("postgres", 30);
///
/// DB.set_max_loads(60);
/// DB.set_max_fleet_loads(200);
/// ```
pub struct Origin {
    name: &'static str,
    max_loads: usize,
    number: OnceLock<u64>,
}

impl Origin {
    /// `name` is its label in metrics, and what the processes of a fleet know it by. `max_loads` is
    /// the most loads at work at once in this process; the size of the pool is a good choice.
    ///
    /// # Panics
    /// If `max_loads` is 0.
    pub const fn new(name: &'static str, max_loads: usize) -> Self {
        assert_some(max_loads);
        Self {
            name,
            max_loads,
            number: OnceLock::new(),
        }
    }

    /// Changes the limit in this process. Loads that are at work go on.
    ///
    /// # Panics
    /// If `max_loads` is 0.
    pub fn set_max_loads(&self, max_loads: usize) {
        assert_some(max_loads);
        let origin = Process::current().origin(self.id());
        origin.change(|| origin.max_loads.store(max_loads, Relaxed));
    }

    /// Limits the loads of the whole fleet. The live processes that have called this for an origin
    /// of the same name divide it between them, at least 1 each, and none goes over its own limit.
    ///
    /// Shares shrink within 2 s of a process joining, and grow within 10 s of one dying. While Redis
    /// is down a process keeps its last share, and without Redis it is the whole fleet.
    ///
    /// # Panics
    /// If `max_loads` is 0.
    pub fn set_max_fleet_loads(&self, max_loads: usize) {
        assert_some(max_loads);
        let process = Process::current();
        let origin = process.origin(self.id());
        origin.change(|| origin.max_fleet_loads.store(max_loads, Relaxed));
        process.share_origins();
    }

    pub(crate) fn id(&self) -> OriginId {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        OriginId {
            number: *self.number.get_or_init(|| NEXT.fetch_add(1, Relaxed)),
            name: self.name,
            max_loads: self.max_loads,
        }
    }
}

const fn assert_some(max_loads: usize) {
    assert!(
        max_loads > 0,
        "an `Origin` with a limit of 0 would never load; use 1 or more"
    );
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Origin").field(&self.name).finish()
    }
}

/// An [`Origin`] within one [`Process`].
pub(super) struct OriginState {
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    name: &'static str,
    pub(super) limiter: Arc<Limiter>,
    /// These change under the limiter's lock.
    max_loads: AtomicUsize,
    max_fleet_loads: AtomicUsize,
    rank: AtomicUsize,
    processes: AtomicUsize,
    is_shared: AtomicBool,
}

impl OriginState {
    fn change(&self, change: impl FnOnce()) {
        self.limiter.set_limit(|| {
            change();
            let [fleet, rank, processes] =
                [&self.max_fleet_loads, &self.rank, &self.processes].map(|n| n.load(Relaxed));
            let share = fleet / processes + usize::from(rank < fleet % processes);
            share.clamp(1, self.max_loads.load(Relaxed))
        });
    }
}

impl Sharer for OriginState {
    fn name(&self) -> &str {
        self.name
    }

    fn set_place(&self, rank: usize, processes: usize) {
        self.change(|| {
            self.rank.store(rank, Relaxed);
            self.processes.store(processes.max(1), Relaxed);
        });
    }
}

impl Process {
    pub(super) fn origin(&self, id: OriginId) -> Arc<OriginState> {
        let new = || OriginState {
            name: id.name,
            limiter: Limiter::new(Some(id.name), id.max_loads),
            max_loads: id.max_loads.into(),
            max_fleet_loads: usize::MAX.into(),
            rank: 0.into(),
            processes: 1.into(),
            is_shared: false.into(),
        };
        self.origins
            .lock()
            .entry(id.number)
            .or_insert_with(|| Arc::new(new()))
            .clone()
    }

    #[cfg(feature = "export")]
    pub(super) fn origin_stats(&self) -> Vec<crate::model::OriginStats> {
        let origins: Vec<_> = self.origins.lock().values().cloned().collect();
        origins.iter().filter_map(|it| it.limiter.stats()).collect()
    }

    /// Tells Redis of each origin that has a fleet limit, once there is a Redis.
    pub(super) fn share_origins(&self) {
        let Some(tier) = self.env.tier() else {
            return;
        };
        let origins: Vec<_> = self.origins.lock().values().cloned().collect();
        for origin in origins {
            if origin.max_fleet_loads.load(Relaxed) < usize::MAX
                && !origin.is_shared.swap(true, Relaxed)
            {
                tier.share(origin);
            }
        }
    }
}
