//! What an engine is given: Redis, tags, randomness, and a way to reach the other caches.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use fastrand::Rng;
use foldhash::fast::SeedableRandomState;
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::base::Error;
use crate::base::clock::{SharedTime, Time};
use crate::base::policy::REPLICA_LAG;
use crate::base::sync::Mutex;
use crate::model::tokens::TokenRegistry;
use crate::tier::{Audience, Listener, Notice, Tier, Unsent};

/// One for each process, or for each isolated test.
pub(crate) struct Env {
    pub(crate) tags: Arc<TokenRegistry>,
    /// Each write under `Invalidation::after` holds a receiver, so that `shutdown` can wait for them.
    pub(crate) writes: watch::Sender<()>,
    /// Set by `install`, with the tier if the `Config` has one.
    pub(crate) installed: OnceLock<Option<Box<dyn Tier>>>,
    /// Set by `install` too.
    pub(crate) replica_lag: OnceLock<Duration>,
    /// Until the coarse clock shows this time, the process is known not to have been paused.
    pub(crate) trusted_until: Arc<SharedTime>,
    pub(crate) unsent: Mutex<Unsent>,
    listener: Weak<dyn Listener>,
    /// `None` draws from the thread's generator, which works even in a thread-local's destructor.
    rng: Option<Mutex<Rng>>,
}

impl Env {
    pub(crate) fn new(listener: Weak<dyn Listener>, rng: Option<Rng>) -> Self {
        Self {
            tags: Arc::default(),
            installed: OnceLock::new(),
            replica_lag: OnceLock::new(),
            writes: watch::Sender::new(()),
            trusted_until: Arc::new(SharedTime::new(Time::NEVER)),
            unsent: Mutex::default(),
            listener,
            rng: rng.map(Mutex::new),
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn listener(&self) -> Weak<dyn Listener> {
        self.listener.clone()
    }

    pub(crate) fn tier(&self) -> Option<&dyn Tier> {
        self.installed.get()?.as_deref()
    }

    #[inline]
    pub(crate) fn replica_lag(&self) -> Duration {
        *self.replica_lag.get().unwrap_or_else(|| &REPLICA_LAG)
    }

    /// What a call must await once `trusted_until` has passed, if anything.
    #[cold]
    pub(crate) fn catch_up(&self) -> Option<BoxFuture<'static, ()>> {
        let tier = self.tier()?;
        if tier.is_forked() {
            self.listener.upgrade()?.turn_off();
            return None;
        }
        tier.catch_up()
    }

    /// A random number in `[0, 1)`.
    pub(crate) fn draw(&self) -> f64 {
        match &self.rng {
            Some(rng) => rng.lock().f64(),
            None => fastrand::f64(),
        }
    }

    /// Hashes decide what is evicted, so a seeded process has fixed ones.
    pub(crate) fn hasher(&self) -> SeedableRandomState {
        match self.rng {
            Some(_) => SeedableRandomState::fixed(),
            None => SeedableRandomState::random(),
        }
    }

    /// Invalidates in Redis, if there is one, and then here whatever came of that.
    pub(crate) async fn invalidate(
        &self,
        notices: Vec<Notice>,
        audience: Audience<'_>,
    ) -> Result<(), Error> {
        let forget = |notice: &Notice| self.forget(notice, audience);
        let Some(tier) = self.tier_for(&notices) else {
            notices.iter().for_each(forget);
            return Ok(());
        };
        tier.invalidate(notices, &forget).await
    }

    /// The tier to send these notices to. Before `install`, they are kept for the fleet that this
    /// process may yet join. That comes first, so either `install` finds them or this finds the tier.
    pub(crate) fn tier_for(&self, notices: &[Notice]) -> Option<&dyn Tier> {
        if cfg!(feature = "redis") && self.installed.get().is_none() {
            let mut unsent = self.unsent.lock();
            notices.iter().for_each(|notice| unsent.add(notice));
        }
        self.tier()
    }

    /// Makes caches of this process forget what the notice names, and what was made from that.
    pub(crate) fn forget(&self, notice: &Notice, audience: Audience<'_>) {
        if let Some(listener) = self.listener.upgrade() {
            listener.forget(notice, audience, Duration::ZERO);
        }
    }
}
