//! What a service asks of the library as it runs and as it ends.

use std::any::Any;
use std::time::Duration;

use super::Process;
use crate::base::sync::{sleep, unless};
use crate::base::{Error, clock};

/// How this process stands with Redis and PostgreSQL. See [`health`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Health {
    /// Whether values and invalidations are shared. `None` if no Redis is configured.
    pub redis: Option<bool>,
    /// Whether every write to a table that tags name is followed in time. `None` if there is no feed.
    pub postgres: Option<bool>,
    /// Every write to a watched table that is older than this has taken effect here. It stays under
    /// two seconds while all is well. `None` if there is no feed.
    pub feed_lag: Option<Duration>,
    /// Why `redis` or `postgres` is false, with the fix if one is known. It holds no key, value or
    /// password.
    pub cause: Option<String>,
    /// Invalidations that hold here and are still to be sent.
    pub pending_invalidations: usize,
}

/// How this process stands with Redis and PostgreSQL, as of the last command or the probe that runs
/// once a second. It sends nothing, and does not wait.
///
/// Calls go on without Redis, so report this rather than fail a liveness check on it.
///
/// ```
/// # use cached_runtime as stampede_cached;
/// if let Some(cause) = stampede_cached::health().cause {
///     eprintln!("not sharing: {cause}");
/// }
/// ```
pub fn health() -> Health {
    Process::current().health()
}

/// The feeds from databases that a process has.
pub trait Feeds: Any + Send + Sync {
    /// Fills in their part.
    fn add_to(&self, health: &mut Health);
}

impl Process {
    pub(super) fn health(&self) -> Health {
        let mut health = Health::default();
        if let Some(tier) = self.env.tier().map(|tier| tier.health()) {
            health.redis = Some(tier.cause.is_none());
            health.cause = tier.cause;
            health.pending_invalidations = tier.pending_changes;
        }
        if let Some(feeds) = self.feeds.get() {
            feeds.add_to(&mut health);
        }
        health
    }
}

/// Waits for the writes under [`Invalidation::after`](crate::Invalidation::after), sends the
/// invalidations that are pending, and gives up this process's leases, so that no other process waits
/// for it. Call it last, before `main` returns.
///
/// Calls still work afterwards, and read Redis, but take no lease: what they load stays in this
/// process. Loads that are running are not waited for.
///
/// # Errors
/// With Redis, [`Error::Redis`] if `limit` ran out first. The text says what is left.
pub async fn shutdown(limit: Duration) -> Result<(), Error> {
    let (env, began) = (&Process::current().env, clock::now());
    if !env.writes.is_closed() {
        unless(sleep(limit), env.writes.closed()).await;
    }
    let writes = env.writes.receiver_count();
    let Some(tier) = env.tier() else {
        // No other process keeps what those writes make outdated.
        return Ok(());
    };
    tier.shutdown(limit.saturating_sub(began.elapsed())).await?;
    match writes {
        0 => Ok(()),
        _ => Err(Error::Redis(format!(
            "`shutdown` ran out of time with {writes} writes unfinished, whose invalidations are unsent"
        ))),
    }
}
