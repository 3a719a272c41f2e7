//! A process that caches, as a member of the fleet.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, join};
use tokio::sync::Semaphore;

use super::backlog::{Change, Stage};
use super::erase::batches;
use super::log::Heard;
use super::net::Fault;
use super::pause::Pulse;
use super::session::Session;
use super::{Fleet, Running};
use crate::base::Error;
use crate::base::clock::SharedTime;
use crate::model::Entry;
use crate::tier::{self, Audience, Forget, KeyContext, Listener, Notice, Sharer, Tier};
use crate::tier::{FleetOverride, Rule, Settings};

/// How many changes a process has under way. Without a bound, in a burst the whole queue would come
/// between the steps of each, and a killed token could expire between them.
const CHANGES: usize = 1024;

pub(crate) struct RedisTier {
    fleet: Running,
    listener: Weak<dyn Listener>,
    changes: Semaphore,
    pulse: Arc<Pulse>,
}

impl RedisTier {
    pub(crate) async fn join(
        settings: &Settings,
        listener: Weak<dyn Listener>,
        trusted_until: &Arc<SharedTime>,
    ) -> Result<Self, Error> {
        let (window, hearer) = (settings.gap_window, listener.clone());
        let on_heard = move |fleet: &Fleet, heard| match (hearer.upgrade(), heard) {
            (Some(listener), Heard::Notice { notice, from, sent }) if from != fleet.member() => {
                listener.forget(&notice, Audience::ALL, sent.elapsed())
            }
            (Some(listener), Heard::Gap) => {
                tracing::warn!(
                    "invalidations may have been missed; values in memory will expire within {window:?}"
                );
                listener.end_all_within(window);
            }
            (Some(listener), Heard::Overrides(overrides)) => listener.follow(overrides),
            _ => {}
        };
        let (fleet, first) = Fleet::start(settings, on_heard).await?;
        if let Err(Fault::Denied(cause)) = &first {
            return Err(Error::Config(format!(
                "Redis denied access: {cause}; check the URL and the user's ACL"
            )));
        }
        let (overrides, recent) = (
            fleet.0.overrides(),
            fleet.0.recent_notices(settings.replica_lag),
        );
        if let ((overrides, recent), Some(listener)) =
            (join(overrides, recent).await, listener.upgrade())
        {
            // The log's reader does this too, but not before the first call.
            overrides.into_iter().for_each(|it| listener.follow(it));
            for (notice, time) in recent.unwrap_or_default() {
                listener.note_write(notice.as_ref(), time);
            }
        }
        let (redis, prefix) = (fleet.0.router.dialer.describe(), &settings.prefix);
        tracing::info!(
            redis,
            prefix,
            "the fleet is every process with this Redis and prefix"
        );
        Ok(Self {
            changes: Semaphore::new(CHANGES),
            pulse: Pulse::start(&fleet.0, trusted_until.clone()),
            fleet,
            listener,
        })
    }

    /// Runs one change, and leaves `notice` in the backlog unless it succeeds.
    async fn attempt<T>(
        &self,
        notice: &Notice,
        forget: Forget<'_>,
        change: impl Future<Output = Result<T, Fault>>,
    ) -> Result<T, Error> {
        let mut attempt = self.fleet.0.backlog.attempt(vec![notice.clone()], forget);
        let _turn = self.changes.acquire().await;
        let result = change.await?;
        attempt.changes[0].stage = Stage::Done;
        Ok(result)
    }

    fn is_unshared(&self, notice: &Notice) -> bool {
        let listener = self.listener.upgrade();
        matches!((notice, listener), (Notice::Function(name), Some(listener)) if listener.is_unshared(name))
    }
}

impl Tier for RedisTier {
    fn session(&self, context: KeyContext<'_>) -> Box<dyn tier::Session> {
        Box::new(Session::new(&self.fleet.0, &context))
    }

    fn invalidate<'a>(
        &'a self,
        notices: Vec<Notice>,
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let (fleet, mut result) = (&self.fleet.0, Ok(()));
            let mut attempt = fleet.backlog.attempt(notices, forget);
            for batch in batches(&mut attempt.changes) {
                let _turn = self.changes.acquire_many(batch.len() as u32).await;
                result = result.and(match batch {
                    [one] if self.is_unshared(&one.notice) => {
                        fleet.send_unshared(one, forget).await
                    }
                    _ => fleet.send(batch, forget, &fleet.router.deadline()).await,
                });
            }
            Ok(result?)
        })
    }

    fn erase(&self, notice: Notice) -> BoxFuture<'_, Result<bool, Error>> {
        Box::pin(async move {
            let erase = self.fleet.0.erase(&notice);
            self.attempt(&notice, &|_| (), erase).await
        })
    }

    fn announce(&self, notice: Notice) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            let (fleet, notices) = (&self.fleet.0, [&notice]);
            let deadline = fleet.router.deadline();
            let announce = fleet.announce(&notices, &deadline);
            self.attempt(&notice, &|_| (), announce).await
        })
    }

    fn set<'a>(
        &'a self,
        notice: Notice,
        context: KeyContext<'a>,
        entry: &'a mut Entry,
        keep: &'a (dyn Fn(&Entry) + Sync),
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let (fleet, mut change) = (&self.fleet.0, [Change::new(notice.clone())]);
        let set = async move {
            let (mut session, deadline) = (Session::new(fleet, &context), fleet.router.deadline());
            let may_use_redis = session.may_use_redis() && !fleet.leases.is_closed();
            if let Some(encoded) = may_use_redis.then(|| session.encode(entry)).flatten()
                && session.overwrite(entry, &encoded, &deadline).await?
            {
                change[0].stage = Stage::Removed;
            }
            fleet.send(&mut change, &|_| keep(entry), &deadline).await
        };
        Box::pin(async move { self.attempt(&notice, forget, set).await })
    }

    fn share(&self, origin: Arc<dyn Sharer>) {
        let fleet = &self.fleet.0;
        fleet.router.thread.spawn(fleet.clone().share(origin));
    }

    fn set_override<'a>(
        &'a self,
        function: &'a str,
        rule: Rule,
        duration: Duration,
    ) -> BoxFuture<'a, Result<Vec<FleetOverride>, Error>> {
        let (fleet, by) = (&self.fleet.0, self.fleet.0.member());
        Box::pin(async move { Ok(fleet.set_override(function, rule, duration, &by).await?) })
    }

    fn catch_up(&self) -> Option<BoxFuture<'static, ()>> {
        self.pulse.wait()
    }

    fn take_turn<'a>(
        &'a self,
        feed: &'a str,
        cursor: Option<&'a str>,
    ) -> BoxFuture<'a, Option<tier::Turn>> {
        Box::pin(self.fleet.0.take_turn(feed, cursor))
    }

    fn gaps_when_caught_up(&self) -> BoxFuture<'_, Option<u64>> {
        Box::pin(self.fleet.0.gaps_when_caught_up())
    }

    fn is_forked(&self) -> bool {
        self.fleet.0.router.check_process().is_err()
    }

    fn health(&self) -> tier::Health {
        let cause = self.fleet.0.cause();
        tier::Health {
            cause,
            pending_changes: self.fleet.0.backlog.len(),
        }
    }

    fn shutdown(&self, limit: Duration) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(self.fleet.0.shut_down(limit))
    }

    #[cfg(feature = "testing")]
    fn close(&self) {
        self.fleet.0.stop.notify_one();
    }
}
