//! The handle that a program holds.

use cached_runtime::{__feed, Error};
use tokio::sync::{mpsc, oneshot};

use crate::database::Database;
use crate::follower::{Follower, Waiter};
use crate::health::Feeds;

/// Follows the writes to one database's watched tables, and invalidates their [`row`](crate::row) and
/// [`table`](crate::table) tags.
///
/// It runs as a task of the tokio runtime that started it, and goes on if this handle is dropped.
/// With Redis, one process at a time reads the writes and tells the fleet.
#[derive(Clone, Debug)]
pub struct Feed {
    requests: mpsc::UnboundedSender<Waiter>,
}

impl Feed {
    /// Connects to the primary at `url`, and returns when it has caught up. Call it once for each
    /// database, after `Config::install` and before the first cached call.
    ///
    /// If the database cannot be reached this still succeeds: `health()` says why, and the feed keeps
    /// trying.
    ///
    /// # Errors
    /// [`Error::Config`], with the fix, for a bad URL, a login or a certificate that is refused,
    /// missing rights, a missing schema, or a standby.
    pub async fn start(url: impl AsRef<str>) -> Result<Self, Error> {
        let database = Database::new(url.as_ref())?;
        let report = Feeds::current().add_report();
        let (requests, received) = mpsc::unbounded_channel();
        let feed = Self { requests };
        let first = feed.catch_up();
        __feed::spawn(Follower::new(database, report.clone()).run(received));
        match first.await {
            Err(error @ Error::Config(_)) => {
                report.withdraw();
                Err(error)
            }
            _ => Ok(feed),
        }
    }

    /// Returns when every write that was committed before the call has taken effect in this process.
    /// Use it to read your own write.
    ///
    /// # Errors
    /// [`Error::Postgres`] if the database cannot be reached, or as for [`start`](Self::start). The
    /// feed keeps trying.
    pub fn catch_up(&self) -> impl Future<Output = Result<(), Error>> + Send + use<> {
        let (waiter, answer) = oneshot::channel();
        // If the task has ended, this drops the waiter.
        let _ = self.requests.send(waiter);
        let ended = "the feed has ended with the runtime that started it";
        async move {
            answer
                .await
                .unwrap_or_else(|_| Err(Error::Config(ended.into())))
        }
    }
}
