//! Which server has which key.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::{Address, Connection, Dialer, Fault, Node, Subscription};

pub(super) const SLOTS: u16 = 16384;

/// No key of ours holds braces, so all of it is hashed.
pub(super) fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % SLOTS
}

pub(super) type Routes = Vec<(RangeInclusive<u16>, Arc<Node>)>;

/// The masters, and the way to each.
pub struct Router {
    /// Opens their connections.
    pub dialer: Arc<Dialer>,
    /// The connections live on a thread of their own, so they outlast any runtime of the user's.
    pub thread: Handle,
    /// The id of the process that has that thread.
    process: u32,
    pub(super) is_cluster: AtomicBool,
    /// In order of slot. Outside a Cluster, one node has them all.
    pub(super) routes: RwLock<Routes>,
    /// Why no master has been found yet.
    pub(super) lost: Mutex<Option<Fault>>,
    pub(super) routes_are_stale: AtomicBool,
    /// A node whose own slots are not the ones in `routes`. Its view is the newer, so it is asked next.
    pub(super) better_informed: Mutex<Option<Address>>,
    /// Starts the supervisor's next round early.
    pub(super) nudge: Arc<Notify>,
    pub(super) round_ended: Notify,
}

impl Router {
    /// It knows no master until a [`Supervisor`](super::Supervisor) has run a round.
    pub fn new(dialer: Dialer, thread: Handle) -> Self {
        Self {
            dialer: Arc::new(dialer),
            thread,
            process: std::process::id(),
            routes: RwLock::default(),
            lost: Mutex::default(),
            routes_are_stale: AtomicBool::new(true),
            is_cluster: AtomicBool::new(false),
            better_informed: Mutex::default(),
            nudge: Arc::default(),
            round_ended: Notify::new(),
        }
    }

    /// The master that has a key.
    pub fn node_for(&self, key: &str) -> Result<Arc<Node>, Fault> {
        let routes = self.routes.read();
        let place = match routes.len() {
            0 | 1 => 0,
            _ => {
                let slot = slot_of(key);
                routes.partition_point(|(slots, _)| *slots.end() < slot)
            }
        };
        Ok(routes.get(place).ok_or(Fault::Down)?.1.clone())
    }

    /// Every master.
    pub fn nodes(&self) -> Vec<Arc<Node>> {
        let mut nodes = Vec::new();
        for (_, node) in self.routes.read().iter() {
            if !nodes.iter().any(|known| Arc::ptr_eq(known, node)) {
                nodes.push(node.clone());
            }
        }
        nodes
    }

    /// Whether the masters are those of a Cluster.
    pub fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    /// Whether every master can be read and written.
    pub fn is_well(&self) -> bool {
        let routes = self.routes.read();
        !routes.is_empty() && routes.iter().all(|(_, node)| node.is_well())
    }

    /// Fails in a child of `fork`, where nothing would ever answer a command.
    pub fn check_process(&self) -> Result<(), Fault> {
        let cause = "this process was forked after `install`, so it has no connection to Redis and caches nothing; call `install` after the fork";
        match self.process == std::process::id() {
            true => Ok(()),
            false => Err(Fault::Unfit(cause.into())),
        }
    }

    /// What is wrong, unless all is well.
    pub fn cause(&self) -> Option<String> {
        if let Err(forked) = self.check_process() {
            return Some(forked.to_string());
        }
        let nodes = self.nodes();
        if nodes.is_empty() {
            return Some(
                self.lost
                    .lock()
                    .as_ref()
                    .unwrap_or(&Fault::Down)
                    .to_string(),
            );
        }
        let cause = |node: &Arc<Node>| Some(format!("{}: {}", node.address, node.fault()?));
        nodes.iter().find_map(cause)
    }

    /// Starts the supervisor's next round early.
    pub fn hurry(&self) {
        self.nudge.notify_one();
    }

    /// Has the supervisor ask for the slots again.
    pub(super) fn refresh_routes(&self) {
        self.routes_are_stale.store(true, Relaxed);
        self.hurry();
    }

    /// Has the supervisor ask this node for the slots, since it disagrees with the routes.
    pub fn learn_routes_from(&self, node: &Node) {
        *self.better_informed.lock() = Some(node.address.clone());
        self.refresh_routes();
    }

    /// A connection of the caller's own to a node, for commands that block for less than `limit`.
    pub async fn open(&self, node: &Node, limit: Duration) -> Result<Connection, Fault> {
        let link = node.link()?;
        let connection = link.open_another(limit).await?;
        // Behind a proxy it may have reached a new master, while `link` still reads from the old one.
        // News from the first must not be followed by old data from the second.
        link.ping().await.inspect_err(|fault| {
            node.trip(&link, fault);
            self.hurry();
        })?;
        Ok(connection)
    }

    pub(super) fn node_at(&self, address: &Address) -> Option<Arc<Node>> {
        let routes = self.routes.read();
        let (_, node) = routes.iter().find(|(_, node)| node.address == *address)?;
        Some(node.clone())
    }

    /// Listens on a key's channel, unless `current` already does on the right connection. Gives
    /// the number of channels that this process listens on there.
    pub fn subscribe(&self, key: &str, current: &mut Option<Subscription>) -> Result<usize, Fault> {
        let channels = &self.node_for(key)?.link()?.channels;
        if !current
            .as_ref()
            .is_some_and(|current| current.renew_on(channels))
        {
            *current = Some(channels.subscribe(key));
        }
        Ok(channels.len())
    }
}
