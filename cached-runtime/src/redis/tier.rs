//! A process that caches, as a member of the fleet.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

use super::log::Heard;
use super::net::Fault;
use super::session::Session;
use super::{Fleet, Running};
use crate::base::Error;
use crate::model::Entry;
use crate::tier::Settings;
use crate::tier::{self, Audience, Forget, KeyContext, Listener, Notice, Sharer, Tier};

/// How many changes a process has under way. Without a bound, a burst would part the steps of each by
/// the whole queue, and a killed token could expire between them.
const CHANGES: usize = 1024;

pub(crate) struct RedisTier {
    fleet: Running,
    changes: Semaphore,
}

impl RedisTier {
    pub(crate) async fn join(
        settings: &Settings,
        listener: Weak<dyn Listener>,
    ) -> Result<Self, Error> {
        let window = settings.gap_window;
        let on_heard = move |fleet: &Fleet, heard| match (listener.upgrade(), heard) {
            (Some(listener), Heard::Notice { notice, from }) if from != fleet.member => {
                listener.forget(&notice, Audience::ALL)
            }
            (Some(listener), Heard::Gap) => {
                tracing::warn!(
                    "invalidations may have been missed; values in memory will expire within {window:?}"
                );
                listener.end_all_within(window);
            }
            _ => {}
        };
        match Fleet::start(settings, on_heard).await? {
            (_, Err(Fault::Denied(cause))) => Err(Error::Config(format!(
                "Redis denied access: {cause}; check the URL and the user's ACL"
            ))),
            (fleet, _) => Ok(Self {
                fleet,
                changes: Semaphore::new(CHANGES),
            }),
        }
    }

    /// Runs a change, and leaves `notice` in the backlog unless it succeeds.
    fn attempt<'a, T, F>(
        &'a self,
        notice: Notice,
        change: impl FnOnce(&'a Arc<Fleet>, Notice) -> F + Send + 'a,
    ) -> BoxFuture<'a, Result<T, Error>>
    where
        F: Future<Output = Result<T, Fault>> + Send,
    {
        Box::pin(async move {
            let attempt = self.fleet.0.backlog.attempt(&notice);
            let _turn = self.changes.acquire().await;
            let result = change(&self.fleet.0, notice).await?;
            attempt.done();
            Ok(result)
        })
    }
}

impl Tier for RedisTier {
    fn session(&self, context: KeyContext<'_>) -> Box<dyn tier::Session> {
        Box::new(Session::new(&self.fleet.0, &context))
    }

    fn erase<'a>(
        &'a self,
        notice: Notice,
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        self.attempt(notice, move |fleet, notice| async move {
            fleet.erase(&notice, forget).await
        })
    }

    fn erase_unshared<'a>(
        &'a self,
        notice: Notice,
        forget: Forget<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.attempt(notice, move |fleet, notice| async move {
            fleet.erase_unshared(&notice, forget).await
        })
    }

    fn announce(&self, notice: Notice) -> BoxFuture<'_, Result<(), Error>> {
        self.attempt(notice, |fleet, notice| async move {
            fleet.announce(&notice, &fleet.router.deadline()).await
        })
    }

    fn set<'a>(
        &'a self,
        notice: Notice,
        context: KeyContext<'a>,
        entry: &'a mut Entry,
        forget: &'a (dyn Fn(&Entry) + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.attempt(notice, move |fleet, notice| async move {
            let (mut session, deadline) = (Session::new(fleet, &context), fleet.router.deadline());
            let is_possible = session.is_possible() && !fleet.leases.is_closed();
            let is_stored = match is_possible.then(|| session.encode(entry)).flatten() {
                Some(bytes) => session.overwrite(entry, &bytes, &deadline).await?,
                None => false,
            };
            let forget = || forget(entry);
            match is_stored {
                true => fleet.tell(&notice, &forget, &deadline).await,
                false => fleet.erase(&notice, &forget).await.map(drop),
            }
        })
    }

    fn share(&self, origin: Arc<dyn Sharer>) {
        let fleet = &self.fleet.0;
        fleet.router.thread.spawn(fleet.clone().share(origin));
    }

    fn health(&self) -> tier::Health {
        let cause = self.fleet.0.cause();
        tier::Health {
            breaker_open: cause.is_some(),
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
