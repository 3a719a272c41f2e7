//! What an engine is given: Redis, tags, randomness, and a way to reach the other caches.

use std::sync::{Arc, OnceLock, Weak};

use foldhash::fast::SeedableRandomState;
use rand::rngs::SmallRng;
use tokio::sync::watch;

use crate::base::Error;
use crate::base::sync::Mutex;
use crate::model::tokens::TokenRegistry;
use crate::tier::{Audience, Listener, Notice, Tier};

/// One for each process, or for each isolated test.
pub(crate) struct Env {
    pub(crate) tags: Arc<TokenRegistry>,
    pub(crate) installed: OnceLock<Installed>,
    /// Each write under `Invalidation::after` holds a receiver, so that `shutdown` can wait for them.
    pub(crate) writes: watch::Sender<()>,
    listener: Weak<dyn Listener>,
    /// `None` draws from the thread's generator.
    rng: Option<Mutex<SmallRng>>,
}

/// An installed `Config`.
pub(crate) struct Installed {
    pub(crate) disabled: bool,
    pub(crate) tier: Option<Box<dyn Tier>>,
}

impl Env {
    pub(crate) fn new(listener: Weak<dyn Listener>, rng: Option<SmallRng>) -> Self {
        Self {
            tags: Arc::default(),
            installed: OnceLock::new(),
            writes: watch::Sender::new(()),
            listener,
            rng: rng.map(Mutex::new),
        }
    }

    #[cfg(feature = "redis")]
    pub(crate) fn listener(&self) -> Weak<dyn Listener> {
        self.listener.clone()
    }

    pub(crate) fn is_disabled(&self) -> bool {
        self.installed.get().is_some_and(|config| config.disabled)
    }

    pub(crate) fn tier(&self) -> Option<&dyn Tier> {
        self.installed.get()?.tier.as_deref()
    }

    /// A random number in `[0, 1)`.
    pub(crate) fn draw(&self) -> f64 {
        match &self.rng {
            Some(rng) => rand::RngExt::random(&mut *rng.lock()),
            None => rand::random(),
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
        let Some(tier) = self.tier() else {
            notices.iter().for_each(forget);
            return Ok(());
        };
        tier.invalidate(notices, &forget).await
    }

    /// Makes caches of this process forget what the notice names, and what was made from that.
    pub(crate) fn forget(&self, notice: &Notice, audience: Audience<'_>) {
        if let Some(listener) = self.listener.upgrade() {
            listener.forget(notice, audience);
        }
    }
}
