//! Once a second: finds the masters, sends a heartbeat to those that are well, and probes the others.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join_all, select_ok, try_join_all};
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

/// Keeps a [`Router`]'s routes and connections up to date.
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
    /// `probe` is run on each new connection, with a key that starts with `base`.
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
            self.router.round_ended.notify_waiters();
            after_round();
        }
    }

    /// Checks every master once, and gives the first fault.
    pub async fn round(&mut self) -> Result<(), Fault> {
        let are_stale = self.router.routes_are_stale.swap(false, Relaxed);
        let is_sentinel = self.router.dialer.url.sentinel.is_some();
        if is_sentinel || are_stale || (!self.router.is_well() && !self.is_standalone) {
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
                self.router.refresh_routes();
            }
        };
        let probe_key = |node: &Arc<Node>| self.router.probe_key(self.base, node);
        let checks = nodes.iter().map(async |node| {
            let check = node.check(dialer, self.probe, || probe_key(node), nudge, on_hello);
            check.await.inspect_err(|fault| {
                if fault.is_moved() {
                    self.router.learn_routes_from(node);
                }
            })
        });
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
        let better_informed = router.better_informed.lock().take();
        if let Some(address) = better_informed
            && let Ok(connection) = router.dialer.open_guide(&address).await
        {
            (self.guide, self.failed_rounds) = (Some((address, connection)), 0);
        }
        let suspect = self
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
        if let Some((suspect, _)) = suspect
            && candidates.iter().any(|address| *address != suspect)
        {
            candidates.retain(|address| *address != suspect);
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

    fn adopt(&self, masters: Masters) {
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
    /// A key that `node` serves. It is picked anew each time, since any one slot may be on the move.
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

    /// Whether each master has just the slots that the routes give it, and a standalone server has not
    /// become a Cluster. A `SCAN` is never redirected, so its caller must ask.
    pub async fn routes_hold(&self) -> Result<bool, Fault> {
        if self.dialer.url.sentinel.is_some() {
            return Ok(true);
        }
        let nodes = self.nodes();
        if nodes.is_empty() {
            return Err(Fault::Down);
        }
        let answers = try_join_all(nodes.iter().map(|node| self.agrees(node))).await?;
        Ok(!answers.contains(&false))
    }

    /// A node is asked only about its own slots, since its view of the others' may be old.
    async fn agrees(&self, node: &Arc<Node>) -> Result<bool, Fault> {
        let link = node.link()?;
        let masters = consult(self, &node.address, &link.commands).await;
        let masters = masters.inspect_err(|fault| {
            if link.commands.is_closed() {
                node.trip(&link, fault);
            }
        })?;
        let Some(masters) = masters else {
            return Ok(true);
        };
        let claimed = masters.iter().filter(|(_, owner)| *owner == node.address);
        let claimed = claimed.map(|(slots, _)| slots);
        let agrees = claimed.eq(slots_served(&self.routes.read(), node));
        if !agrees {
            self.learn_routes_from(node);
        }
        Ok(agrees)
    }
}

fn slots_served<'a>(routes: &'a Routes, node: &Arc<Node>) -> Vec<&'a RangeInclusive<u16>> {
    let own = routes.iter().filter(|(_, owner)| Arc::ptr_eq(owner, node));
    own.map(|(slots, _)| slots).collect()
}

/// The masters in order of slot, according to one server, or `None` if it is standalone.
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
    if !Hello::read(connection.ask(Hello::request()).await?)?.is_cluster {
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
            let address = address.sibling(&host.unwrap_or_default(), parse(master[1].clone())?)?;
            Ok((*first as u16..=*last as u16, address))
        }
        _ => Err(Fault::unexpected()),
    };
    router.is_cluster.store(true, Relaxed);
    if ranges.is_empty() {
        return Err(Fault::Refused("that the Cluster has no slots yet".into()));
    }
    let mut masters: Masters = ranges.into_iter().map(master).collect::<Result<_, _>>()?;
    masters.sort_by_key(|(slots, _)| *slots.start());
    Ok(Some(masters))
}
