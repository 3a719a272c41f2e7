//! A driver's steps that involve Redis or another process.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use tracing::{Instrument, Span, info_span};

use super::{Driver, Phase};
use crate::base::clock;
use crate::base::policy::OnTimeout;
use crate::base::sync::{sleep, unless};
use crate::engine::miss::attempt::{Attempt, Question};
use crate::engine::miss::decide::Step;
use crate::tier::Claim;

/// The most keys of a batch that are sent to Redis at once, so that all are answered in time.
const PAGE: usize = 256;

impl Driver {
    fn redis_span(&self, op: &str) -> Span {
        (self.parent).child(|parent| info_span!(parent: parent, "cache.redis", op))
    }

    pub(super) fn look(&mut self, step: Step) {
        let is_extra_load =
            (self.options.as_ref()).is_some_and(|options| options.extra_load.is_some());
        let question = Question {
            claim: match step {
                Step::Look => Claim::Watch,
                Step::ForceLease => Claim::Force,
                _ if is_extra_load => Claim::Extra,
                _ => Claim::IfFree,
            },
            older_than: self.warming().map_or(Duration::MAX, |it| it.older_than),
            may_refresh: !self.is_inline(),
        };
        let mut attempts = self.take(step);
        let looks = async move {
            let mut refreshes = Vec::new();
            for page in attempts.chunks_mut(PAGE) {
                match page {
                    [one] => refreshes.extend(one.look(question).await),
                    many => {
                        let looks = join_all(many.iter_mut().map(|it| it.look(question)));
                        refreshes.extend(looks.await.into_iter().flatten());
                    }
                }
            }
            attempts.extend(refreshes);
            attempts
        };
        self.phase = Phase::LookingOrPaced(looks.instrument(self.redis_span("look")).boxed());
    }

    /// Waits for news of the loads that other processes are running, or until those are overdue.
    pub(super) fn wait_for_peers(&mut self) {
        self.permit = None;
        if let Some(options) = &mut self.options {
            options.extra_load = None;
        }
        let mut attempts = self.take_waiting(Step::WaitForPeer);
        let Some(first) = attempts.first() else {
            return;
        };
        let left = first.flight.opened + self.engine.spec.policy.wait_timeout - clock::now();
        let wait = async move {
            let sessions = attempts.iter_mut().filter_map(|it| it.session.as_mut());
            let news = select_all(sessions.map(|it| it.changed())).map(|(_, place, _)| place);
            let first = match left.is_zero() {
                true => Some(news.await),
                false => unless(sleep(left), news).await,
            };
            for (place, attempt) in attempts.iter_mut().enumerate() {
                let session = attempt.session.as_mut();
                if first == Some(place)
                    || session.and_then(|it| it.changed().now_or_never()).is_some()
                {
                    attempt.next = Step::Admit;
                }
            }
            attempts
        };
        let span = self.parent.wait("process");
        self.phase = Phase::WaitingForPeers(wait.instrument(span).boxed());
    }

    /// If another process's load is overdue, goes on as the function's extra load.
    pub(super) fn after_peers(&mut self, mut attempts: Vec<Attempt>) {
        let policy = &self.engine.spec.policy;
        let is_wanted = self.warming().is_some() || attempts.iter().any(|it| it.flight.is_urgent());
        if policy.on_timeout == OnTimeout::Load
            && is_wanted
            && attempts[0].flight.opened.elapsed() >= policy.wait_timeout
            && let Some(extra_load) = self.engine.limits.extra_load(policy.wait_timeout)
        {
            self.options.get_or_insert_default().extra_load = Some(extra_load);
            attempts.iter_mut().for_each(|it| it.next = Step::Admit);
        }
        self.attempts.extend(attempts);
        self.phase = Phase::Between;
    }

    /// Commits the outcomes that a run has left unpublished.
    pub(super) fn commit(&mut self) {
        self.attempts.retain(|attempt| attempt.outcome.is_some());
        let mut attempts = std::mem::take(&mut self.attempts).into_iter();
        let commits = async move {
            while let Some(first) = attempts.next() {
                match attempts.len() {
                    0 => first.commit().await,
                    _ => {
                        let page = [first].into_iter().chain(attempts.by_ref()).take(PAGE);
                        join_all(Vec::from_iter(page.map(Attempt::commit))).await;
                    }
                }
            }
        };
        self.phase = Phase::Committing(commits.instrument(self.redis_span("commit")).boxed());
    }
}
