//! Lets one process at a time read a database's writes for the fleet, and keeps its cursor.

use std::pin::pin;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::format::{OUTLASTS_VALUES, millis};
use super::net::Lane;
use super::{Fleet, scripts};
use crate::base::sync::sleep;
use crate::tier::Turn;

/// So long after the reader has died, another process takes over.
const LEASE: Duration = Duration::from_secs(1);

impl Fleet {
    pub(super) async fn take_turn(&self, feed: &str, cursor: Option<&str>) -> Option<Turn> {
        let (key, deadline) = (self.names.feed(feed), self.router.deadline());
        let cursor = cursor.unwrap_or_default();
        let arguments = (self.member(), millis(LEASE), cursor, OUTLASTS_VALUES);
        let reply = (self.router).run(Lane::Upkeep, &scripts::TURN, &key, arguments, &deadline);
        let (is_ours, cursor) = reply.await.ok()?;
        Some(Turn { is_ours, cursor })
    }

    pub(super) async fn gaps_when_caught_up(&self) -> Option<u64> {
        let limit = sleep(self.router.dialer.timeout);
        match select(pin!(self.catch_up()), pin!(limit)).await {
            Either::Left(_) => Some(self.gaps.load(Acquire)),
            Either::Right(_) => None,
        }
    }
}
