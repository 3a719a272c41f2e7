//! Notices that the whole process has been paused, and holds calls back until it has read the log.
//!
//! The fleet's thread beats, and each beat lets hits go on for a little longer. So the first call
//! after a pause finds that time passed, even if it runs before the thread does.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, select};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Fleet;
use crate::base::clock::{self, SharedTime};
use crate::base::sync::sleep;

const BEAT: Duration = Duration::from_millis(50);
/// For this long after a beat, hits stay on the fast path. It is short because a child of `fork`, which has
/// no beats, serves its parent's values until then.
const TRUST: Duration = Duration::from_millis(150);
/// A beat that is this late shows a pause, and not just a busy machine.
const PAUSE: Duration = Duration::from_secs(2);
/// How often the thread looks whether it has caught up.
const POLL: Duration = Duration::from_millis(1);

pub(super) struct Pulse {
    last: Mutex<Beat>,
    caught_up: Arc<Notify>,
    trusted_until: Arc<SharedTime>,
    timeout: Duration,
}

/// Its times are real ones, whatever a test does to tokio's clock.
struct Beat {
    at: Instant,
    /// The log could be read. Calls do not wait for one that could not.
    was_well: bool,
    /// Until when calls wait, once the pause after this beat has been noticed.
    deadline: Option<Instant>,
}

impl Beat {
    fn new(at: Instant, fleet: &Fleet) -> Self {
        Self {
            at,
            was_well: fleet.follows_log(),
            deadline: None,
        }
    }
}

impl Pulse {
    pub(super) fn start(fleet: &Arc<Fleet>, trusted_until: Arc<SharedTime>) -> Arc<Self> {
        trusted_until.set(clock::now() + TRUST);
        let pulse = Arc::new(Self {
            last: Mutex::new(Beat::new(Instant::now(), fleet)),
            caught_up: Arc::default(),
            trusted_until,
            timeout: fleet.router.dialer.timeout,
        });
        fleet.router.thread.spawn(pulse.clone().beat(fleet.clone()));
        pulse
    }

    /// Until when to wait for the log, if there has been a pause. All share the one timeout.
    fn deadline(&self, now: Instant) -> Option<Instant> {
        let mut last = self.last.lock();
        // A time far past the deadline is another pause.
        last.deadline.take_if(|deadline| now > *deadline + PAUSE);
        (last.was_well && now > last.at + PAUSE)
            .then(|| *last.deadline.get_or_insert(now + self.timeout))
    }

    /// What a call must await.
    pub(super) fn wait(&self) -> Option<BoxFuture<'static, ()>> {
        // Made first, so that it gets a notification that comes in between.
        let (caught_up, now) = (self.caught_up.clone().notified_owned(), Instant::now());
        let left = self.deadline(now)?.checked_duration_since(now)?;
        Some(Box::pin(async move {
            select(pin!(caught_up), pin!(sleep(left))).await;
        }))
    }

    async fn beat(self: Arc<Self>, fleet: Arc<Fleet>) {
        loop {
            // Read before the check, so that a pause right after it is found the next time.
            let (now, trusted_until) = (Instant::now(), clock::now() + TRUST);
            if let Some(deadline) = self.deadline(now) {
                let _ = tokio::time::timeout_at(deadline.into(), fleet.catch_up()).await;
                let now = Instant::now();
                if now <= deadline + PAUSE {
                    *self.last.lock() = Beat::new(now.min(deadline), &fleet);
                    self.caught_up.notify_waiters();
                }
            } else {
                *self.last.lock() = Beat::new(now, &fleet);
                self.trusted_until.set(trusted_until);
                tokio::time::sleep(BEAT).await;
            }
        }
    }
}

impl Fleet {
    /// Ends when this process has acted on all that is in the log now.
    pub(super) async fn catch_up(&self) {
        // Redis may have closed the connections meanwhile, and they are being opened again.
        let (epoch, count) = loop {
            match self.head().await {
                Ok(head) => break head,
                Err(_) => tokio::time::sleep(10 * POLL).await,
            }
        };
        while !(self.applied.lock()).is_some_and(|(at, _)| at.0 == epoch && at.1 >= count) {
            tokio::time::sleep(POLL).await;
        }
    }
}
