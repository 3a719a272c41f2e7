//! Waiting for another process to reach a state.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long anything may take before it counts as stuck. Generous, for a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `holds` does. Panics after [`PATIENCE`], naming `what`.
#[track_caller]
pub fn wait_until(what: &str, holds: impl FnMut() -> bool) {
    wait_within(PATIENCE, what, holds);
}

/// Like [`wait_until`], where the time allowed is part of what is checked.
#[track_caller]
pub fn wait_within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    poll(limit, what, || holds().then_some(()));
}

/// Polls until `find` gives something. Panics after [`PATIENCE`], naming `what`.
#[track_caller]
pub fn wait_for<T>(what: &str, find: impl FnMut() -> Option<T>) -> T {
    poll(PATIENCE, what, find)
}

#[track_caller]
fn poll<T>(limit: Duration, what: &str, mut find: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        // Read first, so that only a look that began after the limit can fail the wait.
        let overdue = start.elapsed() > limit;
        if let Some(found) = find() {
            return found;
        }
        assert!(!overdue, "waited {limit:?} in vain until {what}");
        sleep(Duration::from_millis(10));
    }
}
