//! Sends the invalidations, and gives up the leases, that were left over from an outage.
//!
//! A deletion fences the loads of every process, so one that is repeated each round would keep a
//! slow load from ever committing. So a key is deleted once, only its notice is retried, and scans back off.

use std::time::Duration;

use tokio::time::Instant;

use super::Fleet;
use super::backlog::{Change, Stage};
use super::erase::batches;

const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Replayer<'a> {
    fleet: &'a Fleet,
    next_scan: Instant,
    /// How long to wait if the next scan fails.
    pause: Duration,
}

impl<'a> Replayer<'a> {
    pub(super) fn new(fleet: &'a Fleet) -> Self {
        Self {
            fleet,
            next_scan: Instant::now(),
            pause: SHORTEST_PAUSE,
        }
    }

    /// Sends as much of the backlog as Redis accepts.
    pub(super) async fn round(&mut self) {
        let fleet = self.fleet;
        let needs_scan = |change: &Change| change.notice.is_wide() && change.stage == Stage::Owed;
        let (pending, serial) = fleet.backlog.pending();
        let (scans, others): (Vec<_>, _) = pending.into_iter().partition(needs_scan);
        fleet.replay(others, serial).await;
        fleet.leases.release_orphans(fleet).await;

        let nodes = fleet.router.nodes();
        let can_finish = !nodes.is_empty() && nodes.iter().all(|node| node.link().is_ok());
        let is_due = Instant::now() >= self.next_scan || fleet.leases.is_closed();
        if !scans.is_empty() && can_finish && is_due {
            if fleet.replay(scans, serial).await {
                self.pause = SHORTEST_PAUSE;
            } else {
                self.next_scan = Instant::now() + self.pause;
                self.pause = LONGEST_PAUSE.min(self.pause * 2);
            }
        }
    }
}

impl Fleet {
    /// Says whether all went through.
    async fn replay(&self, mut changes: Vec<Change>, serial: u64) -> bool {
        let mut all = true;
        for batch in batches(&mut changes) {
            // This process dropped its copies when the first attempt failed, and has read none back.
            let sent = self.send(batch, &|_| (), &self.router.deadline()).await;
            self.backlog.note_progress(batch, serial);
            all &= sent.is_ok();
            // With a master down nothing above waits, and this thread has the connections to serve.
            tokio::task::yield_now().await;
        }
        all
    }
}
