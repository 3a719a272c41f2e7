//! The limits on an origin across processes, on real Redis servers.

mod failing;
mod hung;
mod merge;
mod share;

use std::time::Duration;

use crate::support::Simulated;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Waits without blocking the runtime. [`Simulated::run`] bounds it.
async fn until(mut holds: impl FnMut() -> bool) {
    while !holds() {
        tokio::time::sleep(ms(5)).await;
    }
}

/// Of the one function that the current process has called.
fn stats() -> stampede_cached::Stats {
    stampede_cached::stats().pop().unwrap_or_default()
}
