//! Redis as the tier behind memory. `docs/architecture.md` explains the protocol.

pub mod admin;
mod backlog;
mod erase;
mod format;
mod lease;
mod log;
mod member;
mod net;
mod scripts;
mod session;

use std::sync::Arc;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, oneshot};
use tracing::subscriber::NoSubscriber;

use backlog::Backlog;
pub(crate) use format::Codec;
use format::{Limits, Names};
use log::{Follower, Heard};
pub(crate) use member::Member;
use net::{Fault, Router, Supervisor};

use crate::{Config, Error};

/// What a process knows of its Redis.
struct Fleet {
    router: Router,
    names: Names,
    limits: Limits,
    backlog: Backlog,
    /// This process in leases and in the log: host, process id and a random number.
    member: String,
    /// The connections live on a thread of their own, so they outlast any runtime of the user's,
    /// and a busy one cannot make Redis look slow.
    thread: Handle,
    stop: Notify,
}

/// Ends the fleet's thread when dropped.
struct Running(Arc<Fleet>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop.notify_one();
    }
}

impl Fleet {
    /// Starts the thread, and gives the result of its first attempt to connect.
    async fn start(
        config: &Config,
        mut on_heard: impl FnMut(&Self, Heard) + Send + 'static,
    ) -> Result<(Running, Result<(), Fault>), Error> {
        let (router, names) = (Router::new(config)?, Names::new(&config.prefix));
        let limits = Limits {
            size: config.max_value_size,
            depth: config.max_value_depth,
        };
        let subscriber = tracing::dispatcher::get_default(Clone::clone);
        let (report, started) = oneshot::channel();
        let thread = move || {
            let _logs = (!subscriber.is::<NoSubscriber>())
                .then(|| tracing::dispatcher::set_default(&subscriber));
            let Ok(runtime) = Builder::new_current_thread().enable_all().build() else {
                return;
            };
            let (backlog, stop) = Default::default();
            let (member, thread) = (member_name(), runtime.handle().clone());
            let fleet = Arc::new(Self {
                router,
                names,
                limits,
                backlog,
                member,
                thread,
                stop,
            });
            // If `install` was cancelled, the `Running` is dropped here, which stops the thread.
            let report = |first| drop(report.send((Running(fleet.clone()), first)));
            runtime.block_on(fleet.serve(report, |heard| on_heard(&fleet, heard)));
            // A name lookup that hangs must not keep the thread.
            runtime.shutdown_background();
        };
        let no_thread = || Error::Redis("no thread could be started for it".into());
        std::thread::Builder::new()
            .name("stampede-redis".into())
            .spawn(thread)
            .map_err(|_| no_thread())?;
        started.await.map_err(|_| no_thread())
    }

    async fn serve(&self, report: impl FnOnce(Result<(), Fault>), on_heard: impl FnMut(Heard)) {
        let mut supervisor = Supervisor::new(&self.router, &self.names.base);
        let mut follower = Follower::new(self, on_heard);
        let first = supervisor.round().await;
        report(first.and(follower.skip_history().await));

        let round_ended = Notify::new();
        let replay = async {
            loop {
                round_ended.notified().await;
                self.replay().await;
            }
        };
        tokio::select! {
            () = self.stop.notified() => {}
            () = supervisor.run(|| round_ended.notify_one()) => {}
            () = follower.run() => {}
            () = replay => {}
        }
    }
}

fn member_name() -> String {
    let host = crate::key::text::name(&gethostname::gethostname().to_string_lossy());
    format!(
        "{}/{}/{:08x}",
        host.replace(' ', "%20"),
        std::process::id(),
        rand::random::<u32>()
    )
}
