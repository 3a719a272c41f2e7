//! Sends the pending invalidations and gives up the leases, before the process ends.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::Fleet;
use crate::base::Error;
use crate::base::sync::sleep;

const POLL: Duration = Duration::from_millis(2);
/// How often what has failed is sent again, in polls.
const RETRY: u64 = 50;

impl Fleet {
    pub(super) async fn shut_down(self: &Arc<Self>, limit: Duration) -> Result<(), Error> {
        self.leases.close();
        if self.is_finished() {
            return Ok(());
        }
        let mut settling = self.router.thread.spawn(self.clone().settle());
        if let Either::Left((Ok(()), _)) = select(&mut settling, pin!(sleep(limit))).await {
            return Ok(());
        }
        settling.abort();
        let (invalidations, leases) = (self.backlog.unfinished(), self.leases.len());
        let cause = self.cause().unwrap_or_else(|| "more time is needed".into());
        Err(Error::Redis(format!(
            "`shutdown` ran out of time with {invalidations} invalidations unsent and {leases} leases held: {cause}"
        )))
    }

    fn is_finished(&self) -> bool {
        self.backlog.unfinished() == 0 && self.leases.len() == 0
    }

    async fn settle(self: Arc<Self>) {
        self.leases.give_up_all(&self);
        for poll in (0..).take_while(|_| !self.is_finished()) {
            if poll % RETRY == 0 {
                self.router.hurry();
                self.replay_is_due.notify_one();
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
