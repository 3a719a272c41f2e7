//! A server's clock between two readings. It moves by this host's monotonic clock, never its wall clock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A server's clock, as last read.
#[derive(Default)]
pub struct ServerClock {
    reading: Mutex<Option<Reading>>,
    /// Scripts may not call `TIME`, so they are told the time.
    is_hidden_from_scripts: AtomicBool,
}

#[derive(Clone, Copy)]
struct Reading {
    time: Duration,
    asked: Instant,
    round_trip: Duration,
}

impl Reading {
    fn latest_at(self, instant: Instant) -> u64 {
        (self.time + (instant - self.asked)).as_millis() as u64
    }
}

impl ServerClock {
    /// The server has just answered `time` to a question that was sent at `asked`.
    pub(super) fn set(&self, time: Duration, asked: Instant) {
        *self.reading.lock() = Some(Reading {
            time,
            asked,
            round_trip: asked.elapsed(),
        });
    }

    pub(super) fn hide_from_scripts(&self, is_hidden: bool) {
        self.is_hidden_from_scripts.store(is_hidden, Relaxed);
    }

    /// Whether scripts may not call `TIME`.
    pub fn is_hidden_from_scripts(&self) -> bool {
        self.is_hidden_from_scripts.load(Relaxed)
    }

    /// The latest that it can be now, in milliseconds.
    pub fn latest(&self) -> u64 {
        let reading = *self.reading.lock();
        reading.map_or(u64::MAX / 2, |reading| reading.latest_at(Instant::now()))
    }

    /// If scripts must be told: the latest that it can be, and how much earlier it may be.
    pub(super) fn for_scripts(&self, instant: Instant) -> Option<(u64, Duration)> {
        let is_hidden = self.is_hidden_from_scripts();
        let reading = is_hidden.then(|| *self.reading.lock())??;
        let error = reading.round_trip + Duration::from_millis(1);
        Some((reading.latest_at(instant), error))
    }
}
