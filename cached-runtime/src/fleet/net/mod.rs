//! Gets a command to the right server within a deadline, or fails at once.

mod channels;
mod dial;
mod fault;
mod node;
mod supervisor;
mod url;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, ToRedisArgs, Value};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

pub(super) use channels::Subscription;
pub(super) use dial::{Dialer, ask, parse};
pub(super) use fault::Fault;
pub(super) use node::{Link, Node};
pub(super) use supervisor::Supervisor;
pub(super) use url::Address;

use super::scripts::Script;
use crate::{Config, Error};

const SLOTS: u16 = 16384;

/// No key of ours holds braces, so all of it is hashed.
fn slot_of(key: &str) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % SLOTS
}

type Routes = Vec<(RangeInclusive<u16>, Arc<Node>)>;

pub(super) struct Router {
    pub(super) dialer: Dialer,
    /// In order of slot. Outside a Cluster, one node has them all.
    routes: RwLock<Routes>,
    routes_are_stale: AtomicBool,
    /// Calls the supervisor before its time.
    nudge: Arc<Notify>,
}

/// A script with its arguments, to be sent by its digest or, if the server lacks it, in full.
pub(super) struct Invocation<'a, A> {
    pub(super) script: &'a Script,
    pub(super) key: &'a str,
    pub(super) arguments: A,
}

impl<A: ToRedisArgs> Invocation<'_, A> {
    pub(super) fn command(&self, in_full: bool) -> Cmd {
        let (verb, script) = match in_full {
            true => ("EVAL", self.script.source),
            false => ("EVALSHA", &*self.script.sha),
        };
        let mut command = Cmd::with_capacity(20, 256);
        command
            .arg(verb)
            .arg(script)
            .arg(1)
            .arg(self.key)
            .arg(&self.arguments);
        command
    }
}

impl Router {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        Ok(Self {
            dialer: Dialer::new(config)?,
            routes: RwLock::default(),
            routes_are_stale: AtomicBool::new(true),
            nudge: Arc::default(),
        })
    }

    /// When a command that is sent now must be answered.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.dialer.timeout
    }

    pub(super) fn node_for(&self, key: &str) -> Result<Arc<Node>, Fault> {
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

    /// Every master, each with the first of its slots.
    pub(super) fn nodes(&self) -> Vec<(RangeInclusive<u16>, Arc<Node>)> {
        let mut nodes = Routes::new();
        for (slots, node) in self.routes.read().iter() {
            if !nodes.iter().any(|(_, known)| Arc::ptr_eq(known, node)) {
                nodes.push((slots.clone(), node.clone()));
            }
        }
        nodes
    }

    pub(super) fn is_well(&self) -> bool {
        let routes = self.routes.read();
        !routes.is_empty() && routes.iter().all(|(_, node)| node.is_well())
    }

    pub(super) async fn run<T: FromRedisValue>(
        &self,
        invocation: Invocation<'_, impl ToRedisArgs>,
        deadline: Instant,
    ) -> Result<T, Fault> {
        let node = self.node_for(invocation.key)?;
        let reply = self
            .exchange(node, |in_full| invocation.command(in_full), deadline)
            .await?;
        parse(reply.0)
    }

    /// Sends a command, following redirections, and gives the reply and who gave it. A fault opens
    /// the node's breaker.
    pub(super) async fn exchange(
        &self,
        mut node: Arc<Node>,
        command: impl Fn(bool) -> Cmd,
        deadline: Instant,
    ) -> Result<(Value, Arc<Link>), Fault> {
        const MOST_TRIES: usize = 6;
        let (mut in_full, mut asking) = (false, false);
        for _ in 0..MOST_TRIES {
            let (link, sent) = (node.link()?, Instant::now());
            let fault = match timeout_at(deadline, send(&link, command(in_full), asking)).await {
                Ok(Ok(reply)) => return Ok((reply, link)),
                Ok(Err(error)) => match error.code() {
                    // Not `SCRIPT LOAD`, which a Cluster client would send to every node.
                    Some("NOSCRIPT") => {
                        in_full = true;
                        continue;
                    }
                    // A plain read of a damaged key. The script that follows mends it.
                    Some("WRONGTYPE") => return Ok((Value::Nil, link)),
                    Some(code @ ("MOVED" | "ASK")) => {
                        asking = code == "ASK";
                        node = self.redirect(&node, &error, asking)?;
                        continue;
                    }
                    _ => Fault::from(&error),
                },
                // The tail of a call's budget says little about the server.
                Err(_) if sent.elapsed() < self.dialer.timeout / 2 => return Err(Fault::Timeout),
                Err(_) => Fault::Timeout,
            };
            node.trip(&link, &fault);
            return Err(fault);
        }
        Err(Fault::Refused("with too many redirections".into()))
    }

    fn redirect(&self, from: &Node, error: &RedisError, asking: bool) -> Result<Arc<Node>, Fault> {
        if !asking {
            self.doubt_routes();
        }
        let target = error
            .redirect_node()
            .and_then(|(target, _)| target.rsplit_once(':'));
        let (host, port) = target.ok_or_else(Fault::unexpected)?;
        let address = from
            .address
            .sibling(host, port.parse().map_err(|_| Fault::unexpected())?);
        self.node_at(&address).ok_or(Fault::Down)
    }

    /// Has the supervisor ask for the slots again.
    pub(super) fn doubt_routes(&self) {
        self.routes_are_stale.store(true, Relaxed);
        self.nudge.notify_one();
    }

    fn node_at(&self, address: &Address) -> Option<Arc<Node>> {
        let routes = self.routes.read();
        let (_, node) = routes.iter().find(|(_, node)| node.address == *address)?;
        Some(node.clone())
    }

    /// Listens on a key's channel, unless `current` already does on the right connection.
    pub(super) fn subscribe(
        &self,
        key: &str,
        current: &mut Option<Subscription>,
    ) -> Result<(), Fault> {
        let channels = &self.node_for(key)?.link()?.channels;
        if !current
            .as_ref()
            .is_some_and(|current| current.is_on(channels))
        {
            *current = Some(channels.subscribe(key));
        }
        Ok(())
    }
}

async fn send(link: &Link, command: Cmd, asking: bool) -> RedisResult<Value> {
    let mut connection = link.commands.clone();
    let reply = if asking {
        let mut pipeline = redis::pipe();
        pipeline.cmd("ASKING").add_command(command);
        let mut replies = connection.send_packed_commands(&pipeline, 1, 1).await?;
        replies.pop().unwrap_or(Value::Nil)
    } else {
        connection.send_packed_command(&command).await?
    };
    match reply {
        Value::ServerError(error) => Err(error.into()),
        reply => Ok(reply),
    }
}
