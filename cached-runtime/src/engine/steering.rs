//! What keeps all hits of a function off the fast path: an override, or a process that has been paused.
//!
//! Both cost a hit one comparison between them. The fast path is open until a time that the engine
//! copies from [`Env::trusted_until`](crate::env::Env), and does not copy while an override holds.

use futures_util::future::BoxFuture;
use parking_lot::RwLock;

use super::Engine;
use crate::base::clock::{self, SharedTime, Time};
use crate::base::policy::Life;
use crate::tier::Rule;

#[derive(Default)]
pub(super) struct Steering {
    /// By the coarse clock.
    fast_until: SharedTime,
    /// When the override ends.
    rule_until: SharedTime,
    /// The two times are written under this lock too.
    rule: RwLock<Rule>,
}

impl Engine {
    /// Replaces the override.
    pub(crate) fn steer(&self, rule: Rule, until: Time) {
        self.verifier.report_anew();
        let mut current = self.steering.rule.write();
        *current = rule;
        self.steering.rule_until.set(until);
        self.steering.fast_until.set(Time::ZERO);
    }

    /// The override that holds now.
    #[inline]
    pub(crate) fn rule(&self) -> Rule {
        match self.steering.rule_until.get() {
            until if until == Time::ZERO || until <= clock::now() => Rule::default(),
            _ => *self.steering.rule.read(),
        }
    }

    /// Whether the override, if any, lets a value of this age be served.
    #[inline]
    pub(super) fn allows(&self, life: Life) -> bool {
        let Rule { off, max_age, .. } = self.rule();
        !off && max_age.is_none_or(|most| life.born.elapsed() < most)
    }

    #[inline(always)]
    pub(super) fn is_fast(&self, coarse_now: Time) -> bool {
        coarse_now < self.steering.fast_until.get()
    }

    /// Opens the fast path again if nothing speaks against it.
    #[cold]
    pub(super) fn renew_fast_path(&self, coarse_now: Time) {
        let Steering {
            fast_until,
            rule_until,
            rule,
        } = &self.steering;
        let trusted_until = &self.env.trusted_until;
        let may_open = || rule_until.get() <= coarse_now && coarse_now < trusted_until.get();
        if may_open() {
            let _no_new_override = rule.write();
            if may_open() {
                fast_until.set(trusted_until.get());
            }
        }
    }

    /// What a call must await before it looks in memory, because this process has been paused and
    /// has yet to read the invalidations that came meanwhile.
    #[inline]
    pub(crate) fn catch_up(&self) -> Option<BoxFuture<'static, ()>> {
        let until = self.env.trusted_until.get();
        (until != Time::NEVER && until <= clock::coarse_now()).then(|| self.env.catch_up())?
    }
}
