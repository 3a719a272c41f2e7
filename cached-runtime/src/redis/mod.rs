//! Redis as the tier behind memory. `docs/maintainers/architecture.md` explains the protocol.

mod backlog;
mod bulk;
#[cfg(feature = "cli")]
pub(crate) mod client;
mod dependencies;
mod erase;
pub(crate) mod format;
mod identity;
mod lease;
mod log;
mod overrides;
mod pause;
mod renewal;
mod replay;
mod scripts;
mod session;
mod share;
mod shutdown;
mod tier;
mod turn;

use std::sync::atomic::Ordering::Release;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use cached_redis::{self as net, StartError, threads};
use parking_lot::Mutex;
use tokio::runtime::Builder;
use tokio::sync::{Notify, mpsc, oneshot};

use backlog::Backlog;
use dependencies::SharedLists;
use format::Names;
use identity::Identity;
use lease::Leases;
use log::{Follower, Heard, Position};
use net::{Dialer, Fault, Router, Supervisor};
use replay::Replayer;
use threads::{say, survive};
pub(crate) use tier::RedisTier;

use crate::base::Error;
use crate::model::codec::Limits;
use crate::tier::Settings;

/// What a process knows of its Redis.
struct Fleet {
    router: Router,
    names: Names,
    limits: Limits,
    backlog: Backlog,
    leases: Leases,
    shared_lists: SharedLists,
    identity: Mutex<Identity>,
    /// Why the log cannot be read, so that others' invalidations do not arrive.
    log_fault: Mutex<Option<Fault>>,
    /// The last entry of the log that this process has acted on, and when it was written.
    applied: Mutex<Option<(Position, u64)>>,
    /// How many gaps it has found in the log.
    gaps: AtomicU64,
    /// The server has refused a script with several keys.
    refuses_groups: AtomicBool,
    replay_is_due: Notify,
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
        settings: &Settings,
        mut on_heard: impl FnMut(&Self, Heard) + Send + 'static,
    ) -> Result<(Running, Result<(), Fault>), Error> {
        let (dialer, names) = (
            Dialer::new(&settings.connection)?,
            Names::new(&settings.prefix),
        );
        let limits = Limits {
            size: settings.max_value_size,
            depth: settings.max_value_depth,
        };
        let (report, started) = oneshot::channel();
        // Acting on a notice runs the destructors of the user's values, which may be slow or panic.
        // It may also spawn a task, which must not find the fleet's runtime.
        let (tell, mut told) = mpsc::channel(1024);
        let (introduce, introduced) = oneshot::channel::<Arc<Self>>();
        let listen = move || {
            if let Ok(fleet) = introduced.blocking_recv() {
                while let Some(heard) = told.blocking_recv() {
                    if matches!(heard, Heard::Gap) {
                        fleet.gaps.fetch_add(1, Release);
                    }
                    match heard {
                        Heard::Reached(position, time) => {
                            *fleet.applied.lock() = Some((position, time))
                        }
                        heard => survive(|| on_heard(&fleet, heard)),
                    }
                }
            }
        };
        let serve = move || {
            let Ok(runtime) = Builder::new_current_thread().enable_all().build() else {
                return;
            };
            let (backlog, leases, log_fault, replay_is_due, stop) = Default::default();
            let fleet = Arc::new(Self {
                router: Router::new(dialer, runtime.handle().clone()),
                names,
                limits,
                backlog,
                leases,
                shared_lists: SharedLists::default(),
                identity: Mutex::new(Identity::draw(Weak::new())),
                log_fault,
                applied: Mutex::default(),
                gaps: AtomicU64::new(0),
                refuses_groups: AtomicBool::new(false),
                replay_is_due,
                stop,
            });
            let _ = introduce.send(fleet.clone());
            // `install` returns only after the attempt's log lines are out. If `install` was cancelled, the
            // `Running` is dropped there, which stops this thread.
            let running = Running(fleet.clone());
            let report = |first| say(|| drop(report.send((running, first))));
            runtime.block_on(fleet.serve(report, tell));
            // A name lookup that hangs must not keep the thread.
            runtime.shutdown_background();
        };
        threads::spawn("stampede-listen", listen).map_err(no_thread)?;
        threads::spawn_mute("stampede-redis", serve).map_err(no_thread)?;
        started.await.map_err(no_thread)
    }

    async fn serve(
        self: &Arc<Self>,
        report: impl FnOnce(Result<(), Fault>),
        tell: mpsc::Sender<Heard>,
    ) {
        let mut supervisor = Supervisor::new(&self.router, &self.names.base, &scripts::PROBE);
        let mut follower = Follower::new(self, tell);
        let first = supervisor.round().await;
        report(first.and(follower.skip_history().await));

        let replay = async {
            let mut replayer = Replayer::new(self);
            loop {
                self.replay_is_due.notified().await;
                replayer.round().await;
            }
        };
        tokio::select! {
            () = self.stop.notified() => {}
            () = supervisor.run(|| self.replay_is_due.notify_one()) => {}
            () = follower.run() => {}
            () = replay => {}
            () = self.renew_leases() => {}
        }
    }

    fn follows_log(&self) -> bool {
        let server = self.router.node_for(&self.names.log());
        server.and_then(|node| node.link()).is_ok() && self.log_fault.lock().is_none()
    }

    /// Why values or invalidations are not shared, if they are not.
    fn cause(&self) -> Option<String> {
        self.router.cause().or_else(|| {
            let fault = self.log_fault.lock().clone()?;
            Some(format!("its log of invalidations cannot be read: {fault}"))
        })
    }
}

fn no_thread<E>(_: E) -> Error {
    Error::Redis("no thread could be started for it".into())
}

#[doc(hidden)]
impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        match error {
            StartError::Settings(fix) => Self::Config(fix),
            StartError::NoThread => no_thread(error),
        }
    }
}

#[doc(hidden)]
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Redis(fault.to_string())
    }
}
