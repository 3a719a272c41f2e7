//! The fleet's broadcasts as they happen.

use std::time::Duration;

use cached_runtime::__protocol::{Broadcast, Client};
use serde::Serialize;
use tokio::sync::broadcast::Receiver;

/// How many events may wait for a slow reader before it is told of a gap.
pub(super) const BACKLOG: usize = 1 << 15;

/// How often a quiet watch looks at its connection.
const GLANCE: Duration = Duration::from_millis(100);

/// One line of `stampede watch`.
#[derive(Clone, Serialize)]
pub struct Event {
    /// `key`, `value`, `function`, `tag` or `tags`; or `gap`, `connected` or `disconnected`.
    pub event: &'static str,
    /// The key, function or tag.
    pub target: Option<String>,
    /// The process that sent it.
    pub from: Option<String>,
}

impl Event {
    fn bare(event: &'static str) -> Self {
        Self {
            event,
            target: None,
            from: None,
        }
    }
}

impl From<Option<Broadcast>> for Event {
    fn from(entry: Option<Broadcast>) -> Self {
        entry.map_or(Self::bare("gap"), |entry| Self {
            event: entry.kind,
            target: entry.target,
            from: Some(entry.from),
        })
    }
}

/// An endless series of events, which outlasts Redis's outages.
pub struct Watch {
    client: Client,
    events: Receiver<Event>,
    connected: Option<bool>,
}

impl Watch {
    pub(super) fn new(client: Client, events: Receiver<Event>) -> Self {
        Self {
            client,
            events,
            connected: None,
        }
    }

    /// The first event says whether the broadcasts can be read, and so does one at each change, so
    /// that an outage is never mistaken for calm.
    pub async fn next_event(&mut self) -> Event {
        loop {
            let connected = self.client.follows_log();
            if self.connected.replace(connected) != Some(connected) {
                return Event::bare(if connected {
                    "connected"
                } else {
                    "disconnected"
                });
            }
            if let Ok(event) = tokio::time::timeout(GLANCE, self.events.recv()).await {
                return event.unwrap_or_else(|_lagged| Event::bare("gap"));
            }
        }
    }
}
