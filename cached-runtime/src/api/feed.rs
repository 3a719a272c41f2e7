//! What cached-postgres needs beyond the public API. It changes without notice.

use std::any::Any;
use std::sync::Arc;

use crate::base::sync;
pub use crate::process::Feeds;
use crate::process::Process;
pub use crate::tier::Turn;

/// This process's feeds, which `health()` asks from now on.
pub fn feeds<F: Feeds + Default>() -> Arc<F> {
    let process = Process::current();
    let feeds = process.feeds.get_or_init(|| Arc::new(F::default()));
    let feeds: Arc<dyn Any + Send + Sync> = feeds.clone();
    feeds.downcast().expect("there is one kind of feed")
}

/// Runs a task on the current tokio runtime, or else on the library's.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    sync::spawn(task);
}

/// Takes or renews the fleet's lease on a feed if it can, and stores `cursor` if there is one. `None`
/// without a Redis that works.
pub async fn take_turn(feed: &str, cursor: Option<&str>) -> Option<Turn> {
    Process::current().env.tier()?.take_turn(feed, cursor).await
}

/// Waits until this process has acted on all that is in the fleet's log now, and gives how many gaps
/// it has ever found there. `None` if that takes longer than Redis's `timeout`.
pub async fn gaps_when_caught_up() -> Option<u64> {
    Process::current().env.tier()?.gaps_when_caught_up().await
}
