//! One server, and its circuit breaker.

use std::sync::Arc;

use parking_lot::{RwLock, RwLockWriteGuard};
use tokio::sync::Notify;

use super::dial::Dialer;
use super::handshake::Hello;
use super::link::Link;
use super::threads::say;
use super::{Address, Fault, Script};

/// A master, which may be out of reach.
pub struct Node {
    /// Where it is.
    pub address: Address,
    state: RwLock<Breaker>,
}

#[derive(Default)]
struct Breaker {
    /// `None` while the breaker is open.
    link: Option<Arc<Link>>,
    /// What is wrong. With [`Fault::Full`] the link stays, since invalidations still work.
    fault: Option<Fault>,
}

impl Node {
    pub(super) fn new(address: Address) -> Arc<Self> {
        Arc::new(Self {
            address,
            state: RwLock::default(),
        })
    }

    /// Its connections, unless the breaker is open.
    pub fn link(&self) -> Result<Arc<Link>, Fault> {
        self.state.read().link.clone().ok_or(Fault::Down)
    }

    /// Whether values can be read and written.
    pub fn is_well(&self) -> bool {
        let state = self.state.read();
        state.link.is_some() && state.fault.is_none()
    }

    /// Why it is not well.
    pub(super) fn fault(&self) -> Option<Fault> {
        let state = self.state.read();
        let unopened = state.link.is_none().then_some(Fault::Down);
        state.fault.clone().or(unopened)
    }

    /// Opens the breaker, unless `link` has been replaced already.
    pub(super) fn trip(&self, link: &Arc<Link>, fault: &Fault) {
        fault.count();
        let state = self.state.write();
        if (state.link.as_ref()).is_some_and(|ours| Arc::ptr_eq(ours, link)) {
            let link = (*fault == Fault::Full).then(|| link.clone());
            self.enter(state, link, Some(fault.clone()));
        }
    }

    /// Wakes every subscriber on this server.
    pub(super) fn wake_waiters(&self) {
        if let Ok(link) = self.link() {
            link.channels.wake_all();
        }
    }

    /// Closes the connections to a server that is no longer a master.
    pub(super) fn retire(&self) {
        let link = self.state.write().link.take();
        if let Some(link) = link {
            link.channels.wake_all();
        }
    }

    fn enter(
        &self,
        mut state: RwLockWriteGuard<'_, Breaker>,
        link: Option<Arc<Link>>,
        fault: Option<Fault>,
    ) {
        let old = std::mem::replace(&mut *state, Breaker { link, fault });
        let fault = state.fault.clone();
        drop(state);
        if let Some(link) = old.link {
            link.channels.wake_all();
        }
        log_change(self.address.to_string(), old.fault.as_ref(), fault);
    }

    /// Sends a heartbeat if the node is well, and otherwise connects and runs `probe`. `probe_key`
    /// gives a key that this node serves.
    pub(super) async fn check(
        &self,
        dialer: &Arc<Dialer>,
        probe: &'static Script,
        probe_key: impl Fn() -> String,
        on_hangup: &Arc<Notify>,
        on_hello: impl Fn(&Hello),
    ) -> Result<(), Fault> {
        if let Ok(link) = self.link() {
            match link.heartbeat(&probe_key).await.inspect(&on_hello) {
                Ok(_) if self.is_well() => return Ok(()),
                Ok(_) => {}
                // Only a server that did not answer is left alone until the next round. After a
                // hang-up or a failover, a new connection may well work.
                Err(fault) => {
                    self.trip(&link, &fault);
                    if !matches!(fault, Fault::Connection(_) | Fault::Stuck | Fault::Replica) {
                        return Err(fault);
                    }
                }
            }
        }
        let open = async {
            let (link, hello) = Link::open(dialer, &self.address, on_hangup).await?;
            on_hello(&hello);
            // So that a refusal is logged before any waiter meets it.
            drop(link.channels.subscribe(&probe_key()));
            link.heartbeat(&probe_key).await?;
            Ok(Arc::new(link))
        };
        let link: Result<_, Fault> = match self.link() {
            Ok(link) => Ok(link),
            Err(_) => open.await,
        };
        let result = match &link {
            Ok(link) => link.probe(probe, &probe_key()).await,
            Err(fault) => Err(fault.clone()),
        };
        let fault = result.clone().err().inspect(Fault::count);
        let link = link
            .ok()
            .filter(|_| matches!(fault, None | Some(Fault::Full)));
        self.enter(self.state.write(), link, fault);
        result
    }
}

/// Logs that a server has failed, has come back, or now fails for another reason.
pub(super) fn log_change(server: String, old: Option<&Fault>, new: Option<Fault>) {
    let what = match (old, &new) {
        (None, None) => return,
        (Some(old), Some(new)) if old.is_like(new) => return,
        (Some(_), None) => return say(move || tracing::info!(%server, "Redis is back")),
        (None, Some(_)) => "Redis is unavailable",
        (Some(_), Some(_)) => "Redis is still unavailable, for another cause",
    };
    const MEANWHILE: &str = "loads are shared only within this process until it is back";
    say(move || match new {
        Some(cause) if cause.needs_a_person() => {
            tracing::error!(%server, %cause, "{what}; {MEANWHILE}");
        }
        Some(cause) => tracing::warn!(%server, %cause, "{what}; {MEANWHILE}"),
        None => {}
    });
}
