//! `stampede watch`: prints the fleet's log as it grows, and outlasts Redis's outages.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use cached_runtime::__protocol::Settings;
use serde_json::json;
use tokio::sync::broadcast;
use tokio::time::timeout;

use crate::admin::Admin;
use crate::failure::Failure;
use crate::output::{Output, time_of_day};

/// How many entries may wait for a slow reader before it is told of a gap.
const BACKLOG: usize = 1 << 15;

/// How often the connection is checked while the log is quiet.
const QUIET: Duration = Duration::from_millis(100);

/// The first line says whether the log can be read, and so does one at each change, so that an outage
/// is never mistaken for calm.
pub async fn run(settings: &Settings, out: &mut Output) -> Result<(), Failure> {
    let (heard, mut entries) = broadcast::channel(BACKLOG);
    let admin = Admin::connect(settings, move |entry| drop(heard.send(entry))).await?;
    let mut was_connected = None;
    loop {
        let is_connected = admin.follows_log();
        let (event, target, from) = match was_connected.replace(is_connected) {
            None | Some(false) if is_connected => ("connected", None, None),
            None | Some(true) if !is_connected => ("disconnected", None, None),
            _ => match timeout(QUIET, entries.recv()).await {
                Ok(Ok(Some(entry))) => (entry.kind, entry.target, Some(entry.from)),
                // The log has lost entries, or this reader has.
                Ok(Ok(None) | Err(_)) => ("gap", None, None),
                Err(_) => continue,
            },
        };
        let now = SystemTime::now().duration_since(UNIX_EPOCH);
        let ms = now.unwrap_or_default().as_millis() as u64;
        if out.is_json {
            out.json(&json!({ "time_ms": ms, "event": event, "target": target, "from": from }))?;
        } else {
            let [from, target] = [from, target].map(Option::unwrap_or_default);
            out.line(&format!(
                "{}  {event:<8}  {from}  {target}",
                time_of_day(ms)
            ))?;
        }
        out.flush()?;
    }
}
