//! Fails the waiting commands if the connections' thread is blocked, so that no caller needs a timer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::Fault;
use super::queue::Queue;

#[derive(Default)]
pub(super) struct Watchdog {
    has_beaten: AtomicBool,
    queues: Mutex<Vec<Weak<Queue>>>,
}

impl Watchdog {
    /// Its thread ends soon after it is dropped.
    pub(super) fn start(timeout: Duration) -> std::io::Result<Arc<Self>> {
        let watchdog = Arc::<Self>::default();
        let weak = Arc::downgrade(&watchdog);
        let nap = (timeout / 8).clamp(Duration::from_millis(5), Duration::from_millis(250));
        let watch = move || {
            // Naps are counted, and not time, so that a pause of the whole process is one nap.
            let mut blocked = Duration::ZERO;
            while let Some(is_blocked) = weak.upgrade().map(|w| w.check(blocked + nap >= timeout)) {
                blocked = if is_blocked {
                    blocked + nap
                } else {
                    Duration::ZERO
                };
                std::thread::sleep(nap);
            }
        };
        let thread = std::thread::Builder::new().name("stampede-watch".into());
        thread.spawn(watch).map(|_| watchdog)
    }

    /// Watches a connection that callers wait on.
    pub(super) fn guard(&self, queue: &Arc<Queue>) {
        let mut queues = self.queues.lock();
        queues.retain(|queue| queue.strong_count() > 0);
        queues.push(Arc::downgrade(queue));
    }

    /// Shows that the connections' thread runs. A driver does so at least once a tick while it has work.
    pub(super) fn beat(&self) {
        self.has_beaten.store(true, Relaxed);
    }

    /// Whether commands have waited since the last check with no sign of the thread.
    fn check(&self, is_last_chance: bool) -> bool {
        if self.has_beaten.swap(false, Relaxed) {
            return false;
        }
        let queues: Vec<_> = self.queues.lock().iter().flat_map(Weak::upgrade).collect();
        let is_blocked = queues.iter().any(|queue| queue.is_busy());
        if is_blocked && is_last_chance {
            queues.iter().for_each(|queue| queue.close(&Fault::Stuck));
        }
        is_blocked
    }
}
