//! What `tracing` logs, kept for a test to read.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use tracing::{Dispatch, Level};

/// Formatted log lines. Its clones share them.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    /// Records what this thread logs at `level` or above, until the guard drops.
    pub fn capture(level: Level) -> (Self, impl Sized) {
        // With one subscriber alone, tracing lets a thread that has none switch a call site off.
        let second = Dispatch::new(tracing_subscriber::registry());
        let log = Self::default();
        let guard = tracing::dispatcher::set_default(&log.subscriber(level));
        (log, (guard, second))
    }

    /// A subscriber that writes here what is logged at `level` or above.
    pub fn subscriber(&self, level: Level) -> Dispatch {
        let log = self.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_writer(move || log.clone());
        subscriber.finish().into()
    }

    /// All that has been logged.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap()).into()
    }

    /// The lines that contain `text`.
    pub fn lines_with(&self, text: &str) -> Vec<String> {
        let log = self.text();
        let lines = log.lines().filter(|line| line.contains(text));
        lines.map(String::from).collect()
    }

    /// How often `text` occurs.
    pub fn count(&self, text: &str) -> usize {
        self.text().matches(text).count()
    }

    /// Blocks every thread that logs here or reads this log, until the guard drops.
    pub fn block(&self) -> impl Sized {
        self.0.lock().unwrap()
    }
}

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
