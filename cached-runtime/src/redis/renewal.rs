//! Renews each lease after a third of its term.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout_at};

use super::format::millis;
use super::lease::Renewal;
use super::net::{Lane, Request};
use super::{Fleet, scripts};

/// The least time between two rounds.
const REST: Duration = Duration::from_millis(5);
/// The most leases that one script renews.
const GROUP: usize = 32;

impl Fleet {
    pub(super) async fn renew_leases(self: &Arc<Self>) {
        loop {
            let (mut due, next) = self.leases.take_due(Instant::now());
            for renewal in &mut due {
                renewal.term = self.leases.term(renewal.life);
            }
            for group in due.chunks(GROUP) {
                if self.may_group(group.len()) {
                    tokio::spawn(self.clone().renew_group(group.into()));
                } else {
                    self.renew_each(group);
                }
            }
            let rescheduled = self.leases.rescheduled.notified();
            match next {
                Some(next) => drop(timeout_at(next.into(), rescheduled).await),
                None => rescheduled.await,
            }
            sleep(REST).await;
        }
    }

    /// In tasks, so that a frozen master holds up no other's.
    fn renew_each(self: &Arc<Self>, renewals: &[Renewal]) {
        for renewal in renewals {
            tokio::spawn(self.clone().renew(renewal.clone()));
        }
    }

    async fn renew(self: Arc<Self>, renewal: Renewal) {
        let (router, deadline) = (&self.router, self.router.deadline());
        let (key, arguments) = (&renewal.name.hash, arguments(&renewal));
        let renewed = router.run(Lane::Upkeep, &scripts::RENEW.one, key, arguments, &deadline);
        if renewed.await != Ok(false) {
            self.leases.renew_again(renewal);
        }
    }

    async fn renew_group(self: Arc<Self>, group: Vec<Renewal>) {
        let keys: Vec<_> = group.iter().map(|renewal| &*renewal.name.hash).collect();
        let arguments: Vec<_> = group.iter().map(arguments).collect();
        let request = Request::script(&scripts::RENEW.many, &keys, arguments);
        let renew = async {
            let link = self.router.node_for("")?.link()?;
            link.commands.ask::<Vec<bool>>(request).await
        };
        match renew.await {
            Ok(renewed) => {
                let held = group
                    .into_iter()
                    .zip(renewed)
                    .filter(|(_, is_held)| *is_held);
                held.for_each(|(renewal, _)| self.leases.renew_again(renewal));
            }
            Err(fault) => {
                self.note_refusal(&fault);
                self.renew_each(&group);
            }
        }
    }
}

fn arguments(Renewal { name, term, .. }: &Renewal) -> (&str, &str, u64) {
    (&name.fields, &name.owner, millis(*term))
}
