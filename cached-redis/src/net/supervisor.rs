//! Once a second: finds the masters, beats on the nodes that are well, and probes the others.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, select_ok};
use redis::Value;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::handshake::Hello;
use super::node::log_change;
use super::queue::Queue;
use super::router::{Routes, SLOTS, slot_of};
use super::threads::say;
use super::{Address, Connection, Fault, Node, Request, Router, Script, parse};

const PERIOD: Duration = Duration::from_secs(1);
/// The least time between rounds, however often connections close or slots move.
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// After so many failed rounds in a row the guide may be out of date, and the others are asked.
const ROUNDS_OF_TRUST: u32 = 5;

type Masters = Vec<(RangeInclusive<u16>, Address)>;

pub struct Supervisor<'a> {
    router: &'a Router,
    /// What the names of probe keys start with.
    base: &'a str,
    /// Fails unless a server can do all that the application needs.
    probe: &'static Script,
    /// The sentinel or Cluster node that answered last.
    guide: Option<(Address, Connection)>,
    /// A standalone server stays where it is, until it says that it has become a Cluster.
    is_standalone: bool,
    failed_rounds: u32,
    is_lost: bool,
}

impl<'a> Supervisor<'a> {
    pub fn new(router: &'a Router, base: &'a str, probe: &'static Script) -> Self {
        Self {
            router,
            base,
            probe,
            guide: None,
            is_standalone: false,
            failed_rounds: 0,
            is_lost: false,
        }
    }

    /// Runs rounds for ever, and calls `after_round` after each.
    pub async fn run(mut self, after_round: impl Fn()) {
        let mut started = Instant::now();
        loop {
            sleep_until(started + SHORTEST_PERIOD).await;
            let _ = timeout_at(started + PERIOD, self.router.nudge.notified()).await;
            started = Instant::now();
            // A fault is logged where the state changes, and the next round tries again.
            self.failed_rounds = match self.round().await {
                Ok(()) => 0,
                Err(_) => self.failed_rounds % ROUNDS_OF_TRUST + 1,
            };
            after_round();
        }
    }

    pub async fn round(&mut self) -> Result<(), Fault> {
        let is_doubted = self.router.routes_are_stale.swap(false, Relaxed);
        let is_sentinel = self.router.dialer.url.sentinel.is_some();
        if is_sentinel || is_doubted || (!self.router.is_well() && !self.is_standalone) {
            match self.find_masters().await {
                Ok(masters) => self.adopt(masters),
                Err(cause) if self.router.nodes().is_empty() => {
                    cause.count();
                    self.is_lost = true;
                    let old = self.router.lost.lock().replace(cause.clone());
                    let seed = self.router.dialer.url.seeds[0].to_string();
                    log_change(seed, old.as_ref(), Some(cause.clone()));
                    return Err(cause);
                }
                // The masters that are known may well be fine.
                Err(_) => {}
            }
        }
        let nodes = self.router.nodes();
        let Router { dialer, nudge, .. } = self.router;
        let on_hello = |hello: &Hello| {
            if !is_sentinel && hello.is_cluster == self.is_standalone {
                self.router.doubt_routes();
            }
        };
        let probe_key = |node| self.router.probe_key(self.base, node);
        let checks = nodes
            .iter()
            .map(|node| node.check(dialer, self.probe, move || probe_key(node), nudge, on_hello));
        join_all(checks)
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
        if std::mem::take(&mut self.is_lost) {
            say(|| tracing::info!("Redis is found"));
        }
        Ok(())
    }

    /// Asks the last guide, or else whichever of the known servers answers first.
    async fn find_masters(&mut self) -> Result<Masters, Fault> {
        let router = self.router;
        let doubted = self
            .guide
            .take_if(|_| self.failed_rounds == ROUNDS_OF_TRUST);
        if let Some((address, connection)) = self.guide.take()
            && let Ok(Some(masters)) = consult(router, &address, &connection).await
        {
            self.guide = Some((address, connection));
            return Ok(masters);
        }
        let url = &router.dialer.url;
        let mut candidates = url.seeds.clone();
        if url.sentinel.is_none() {
            let known = router.nodes().into_iter().map(|node| node.address.clone());
            candidates.extend(known.filter(|address| !url.seeds.contains(address)));
        }
        if let Some((doubted, _)) = doubted
            && candidates.iter().any(|address| *address != doubted)
        {
            candidates.retain(|address| *address != doubted);
        }
        let attempts = candidates.into_iter().map(|address| {
            Box::pin(async move {
                let connection = router.dialer.open_guide(&address).await?;
                Ok::<_, Fault>((
                    consult(router, &address, &connection).await?,
                    address,
                    connection,
                ))
            })
        });
        let ((masters, address, connection), _) = select_ok(attempts).await?;
        let Some(masters) = masters else {
            if url.seeds.len() > 1 {
                return Err(Fault::Denied(
                    "it is no Cluster, yet the URL lists several hosts".into(),
                ));
            }
            self.is_standalone = true;
            router.is_cluster.store(false, Relaxed);
            return Ok(vec![(0..=SLOTS - 1, address)]);
        };
        (self.guide, self.is_standalone) = (Some((address, connection)), false);
        Ok(masters)
    }

    fn adopt(&self, mut masters: Masters) {
        masters.sort_by_key(|(slots, _)| *slots.start());
        let mut routes = Routes::new();
        for (slots, address) in masters {
            let listed = routes
                .iter()
                .map(|(_, node)| node)
                .find(|node| node.address == address);
            let node = listed.cloned().or_else(|| self.router.node_at(&address));
            routes.push((slots, node.unwrap_or_else(|| Node::new(address))));
        }
        let known = self.router.nodes();
        let old = std::mem::replace(&mut *self.router.routes.write(), routes.clone());
        for node in known {
            let (before, now) = (slots_served(&old, &node), slots_served(&routes, &node));
            if now.is_empty() {
                node.retire();
            } else if before.iter().any(|slots| !now.contains(slots)) {
                // A waiter may have subscribed by the old routes, on a master that refused it.
                node.wake_waiters();
            }
        }
    }
}

impl Router {
    /// A key that `node` serves. It is drawn anew each time, since any one slot may be on the move.
    pub fn probe_key(&self, base: &str, node: &Arc<Node>) -> String {
        let routes = self.routes.read();
        let own = slots_served(&routes, node);
        let is_served = |key: &String| {
            let slot = slot_of(key);
            own.is_empty() || own.iter().any(|slots| slots.contains(&slot))
        };
        let numbers = u32::from(fastrand::u16(..))..;
        let mut keys = numbers.map(|n| format!("{base}#probe:{n}"));
        keys.find(is_served).expect("every slot has a key")
    }

    /// Whether the slots are where we think, and a standalone server still has them all. A `SCAN` is
    /// never redirected, so it must ask.
    pub async fn routes_hold(&self) -> Result<bool, Fault> {
        if self.dialer.url.sentinel.is_some() {
            return Ok(true);
        }
        let node = self.node_for("")?;
        let link = node.link()?;
        let masters = consult(self, &node.address, &link.commands).await;
        let masters = masters.inspect_err(|fault| {
            if link.commands.is_closed() {
                node.trip(&link, fault);
            }
        })?;
        let routes = self.routes.read();
        let is_known = |(slots, address): &(_, Address)| {
            routes
                .iter()
                .any(|(ours, node)| ours == slots && node.address == *address)
        };
        let hold = masters.iter().flatten().all(is_known);
        if !hold {
            self.doubt_routes();
        }
        Ok(hold)
    }
}

fn slots_served<'a>(routes: &'a Routes, node: &Arc<Node>) -> Vec<&'a RangeInclusive<u16>> {
    let own = routes.iter().filter(|(_, owner)| Arc::ptr_eq(owner, node));
    own.map(|(slots, _)| slots).collect()
}

/// The masters according to one server, or `None` if it is standalone.
async fn consult(
    router: &Router,
    address: &Address,
    connection: &Queue,
) -> Result<Option<Masters>, Fault> {
    if let Some((name, _)) = &router.dialer.url.sentinel {
        let request = Request::new(("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name));
        let master: Option<(String, u16)> = connection.ask(request).await?;
        let unknown =
            || Fault::Denied("the sentinels know no master of the name in the URL".into());
        let (host, port) = master.ok_or_else(unknown)?;
        return Ok(Some(vec![(0..=SLOTS - 1, Address { host, port })]));
    }
    if !Hello::read(connection.ask(Request::new("HELLO")).await?)?.is_cluster {
        return Ok(None);
    }
    let ranges: Vec<Vec<Value>> = connection.ask(Request::new(("CLUSTER", "SLOTS"))).await?;
    let master = |range: Vec<Value>| match &range[..] {
        [
            Value::Int(first),
            Value::Int(last),
            Value::Array(master),
            ..,
        ] if master.len() > 1 => {
            let host: Option<String> = parse(master[0].clone())?;
            let address = address.sibling(&host.unwrap_or_default(), parse(master[1].clone())?);
            Ok((*first as u16..=*last as u16, address))
        }
        _ => Err(Fault::unexpected()),
    };
    router.is_cluster.store(true, Relaxed);
    if ranges.is_empty() {
        return Err(Fault::Refused("that the Cluster has no slots yet".into()));
    }
    ranges
        .into_iter()
        .map(master)
        .collect::<Result<_, _>>()
        .map(Some)
}
