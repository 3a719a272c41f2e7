//! Renews each lease after a third of its term.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout_at};

use super::format::millis;
use super::lease::Renewal;
use super::net::Lane;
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
            // In tasks, so that a frozen master of a Cluster delays no other master's renewals.
            for group in due.chunks(if self.may_group(due.len()) { GROUP } else { 1 }) {
                tokio::spawn(self.clone().renew(group.into()));
            }
            let rescheduled = self.leases.rescheduled.notified();
            match next {
                Some(next) => drop(timeout_at(next.into(), rescheduled).await),
                None => rescheduled.await,
            }
            sleep(REST).await;
        }
    }

    async fn renew(self: Arc<Self>, group: Vec<Renewal>) {
        let (calls, deadline) = (
            Vec::from_iter(group.iter().map(call)),
            self.router.deadline(),
        );
        let replies = self.run_each(Lane::Upkeep, &scripts::RENEW, &calls, &deadline);
        for (renewal, is_held) in group.iter().zip(replies.await) {
            // After a failure the lease may well be ours still.
            if is_held != Ok(false) {
                self.leases.renew_again(renewal.clone());
            }
        }
    }
}

fn call(Renewal { name, term, .. }: &Renewal) -> (String, (&str, &str, u64)) {
    (
        name.hash.clone(),
        (&name.fields, &name.owner, millis(*term)),
    )
}
