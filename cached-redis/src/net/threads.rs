//! Helper threads. The application's code, such as its log subscriber, may block, so it runs on these
//! and never on the connections' thread.

use std::cell::OnceCell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{SyncSender, sync_channel};

use tracing::subscriber::NoSubscriber;

/// More lines than this are dropped while the subscriber is blocked.
const MOST_LINES: usize = 256;

type Line = Box<dyn FnOnce() + Send>;

thread_local! {
    static LOGGER: OnceCell<SyncSender<Line>> = const { OnceCell::new() };
}

/// Starts a thread that is outside any runtime, and logs where the calling thread does. With no
/// subscriber now, a later global one applies.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let subscriber = tracing::dispatcher::get_default(Clone::clone);
    let work = move || match subscriber.is::<NoSubscriber>() {
        true => work(),
        false => tracing::dispatcher::with_default(&subscriber, work),
    };
    let thread = std::thread::Builder::new().name(name.into());
    thread.spawn(work).map(drop)
}

/// Starts a thread that never runs a subscriber: a second one does what it [`say`]s.
pub fn spawn_mute(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let (logger, lines) = sync_channel::<Line>(MOST_LINES);
    spawn("stampede-log", || lines.into_iter().for_each(survive))?;
    let thread = std::thread::Builder::new().name(name.into());
    let work = || {
        LOGGER.with(|slot| drop(slot.set(logger)));
        work();
    };
    thread.spawn(work).map(drop)
}

/// Logs, from code that may run on the connections' thread. Hold no lock meanwhile.
pub fn say(line: impl FnOnce() + Send + 'static) {
    match LOGGER.try_with(|logger| logger.get().cloned()) {
        Ok(Some(logger)) => drop(logger.try_send(Box::new(line))),
        _ => line(),
    }
}

/// Runs the application's code, whose panic must not end the thread.
pub fn survive(work: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(work));
}
