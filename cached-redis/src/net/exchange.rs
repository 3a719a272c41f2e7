//! One command and its reply, from whichever server has the key.
//!
//! This runs in the caller's task, on any executor: it needs no timer and no tokio context.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use redis::{FromRedisValue, ToRedisArgs, Value};

use super::queue::Timing;
use super::script::Script;
use super::{Address, Fault, Lane, Link, Node, Request, Router, parse};

/// How long a caller will still wait for Redis. Only Redis's own time is taken from it, and not time
/// spent in this process's queue, in a large transfer or in a pause.
pub struct Deadline {
    nanos: AtomicU64,
}

impl Deadline {
    /// A deadline with this much time left.
    pub fn after(budget: Duration) -> Self {
        let nanos = AtomicU64::new(budget.as_nanos() as u64);
        Self { nanos }
    }

    /// The time that is left.
    pub fn left(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }

    /// Exchanges that run side by side cost what the slowest does.
    fn lower_to(&self, left: Duration) {
        self.nanos.fetch_min(left.as_nanos() as u64, Relaxed);
    }
}

/// A command's reply, which is no error.
pub struct Reply {
    /// What the server answered.
    pub value: Value,
    /// When the command was sent.
    pub timing: Timing,
    /// The server that answered.
    pub link: Arc<Link>,
}

impl Router {
    /// The deadline of work that starts now.
    pub fn deadline(&self) -> Deadline {
        Deadline::after(self.dialer.timeout)
    }

    /// Runs a script on one key. The lane is its priority.
    pub async fn run<T: FromRedisValue>(
        &self,
        lane: Lane,
        script: &'static Script,
        key: &str,
        arguments: impl ToRedisArgs,
        deadline: &Deadline,
    ) -> Result<T, Fault> {
        let request = Request::script(script, &[key], arguments);
        parse(self.send(lane, key, request, deadline).await?.value)
    }

    /// Sends a command to the master that has `key`.
    pub async fn send(
        &self,
        lane: Lane,
        key: &str,
        request: Request,
        deadline: &Deadline,
    ) -> Result<Reply, Fault> {
        let node = self.node_for(key)?;
        self.exchange(lane, node, request, deadline).await
    }

    /// Sends a command and follows redirections. A fault of the server's opens the node's breaker.
    pub async fn exchange(
        &self,
        lane: Lane,
        mut node: Arc<Node>,
        mut request: Request,
        deadline: &Deadline,
    ) -> Result<Reply, Fault> {
        const MOST_REDIRECTIONS: usize = 5;
        const MOST_HANGUPS: usize = 64;
        self.check_process()?;
        let is_large = request.is_large();
        let lane = if is_large { Lane::Bulk } else { lane };
        let (mut budget, mut redirections, mut hangups) = (deadline.left(), 0, 0);
        let (value, timing, link) = loop {
            let link = node.link()?;
            let answer = match lane {
                Lane::Bulk => link.bulk().send(request, lane, budget),
                _ => link.commands.send(request, lane, budget),
            }
            .await;
            budget = budget.saturating_sub(answer.cost);
            deadline.lower_to(budget);
            let fault = match (answer.reply, answer.request) {
                (Ok((Value::ServerError(error), timing)), Some(again)) => match error.code() {
                    // A plain read of a damaged key. The script that follows repairs it.
                    "WRONGTYPE" => break (Value::Nil, timing, link),
                    code @ ("MOVED" | "ASK") if redirections < MOST_REDIRECTIONS => {
                        (request, redirections) = (again, redirections + 1);
                        request.is_asking = code == "ASK";
                        let target = redirection(&node, error.details())?;
                        if code == "MOVED" {
                            self.learn_routes_from(&node);
                            budget -= self.wait_for_node(&target, budget).await;
                            deadline.lower_to(budget);
                        }
                        node = self.node_at(&target).ok_or(Fault::Down)?;
                        continue;
                    }
                    // A standalone server has become a Cluster, and is as well as it was.
                    "CROSSSLOT" => {
                        self.refresh_routes();
                        return Err(Fault::from(&error));
                    }
                    "MOVED" | "ASK" => {
                        return Err(Fault::Refused("with too many redirections".into()));
                    }
                    _ => Fault::from(&error),
                },
                (Ok((value, timing)), _) => break (value, timing, link),
                (Err(Fault::Late), _) => return Err(Fault::Late),
                (Err(Fault::TooLarge), None) => return Err(Fault::TooLarge),
                // A server hangs up on a request that is over its limit, and on those beside it.
                (Err(Fault::Connection(_) | Fault::TooLarge), Some(again))
                    if lane == Lane::Bulk && hangups < MOST_HANGUPS =>
                {
                    (request, hangups) = (again, hangups + 1);
                    continue;
                }
                (Err(Fault::Connection(_)), None) if is_large => match link.ping().await {
                    Ok(()) => return Err(Fault::TooLarge),
                    Err(fault) => fault,
                },
                // The server is judged by the connection for ordinary commands alone.
                (Err(fault), _) if lane == Lane::Bulk && !link.commands.is_closed() => {
                    fault.count();
                    return Err(fault);
                }
                (Err(fault), _) => fault,
            };
            node.trip(&link, &fault);
            return Err(fault);
        };
        Ok(Reply {
            value,
            timing,
            link,
        })
    }

    /// Waits until the supervisor has tried to connect to a master, if it is a new one. Gives the time
    /// that this took, which is `limit` at most.
    async fn wait_for_node(&self, address: &Address, limit: Duration) -> Duration {
        let is_tried = || (self.node_at(address)).is_some_and(|n| n.fault() != Some(Fault::Down));
        if is_tried() {
            return Duration::ZERO;
        }
        let start = Instant::now();
        let mut timer = self
            .thread
            .spawn(async move { tokio::time::sleep(limit).await });
        loop {
            let round_ended = self.round_ended.notified();
            if is_tried() {
                timer.abort();
                return start.elapsed().min(limit);
            }
            tokio::select! {
                biased;
                () = round_ended => {}
                _ = &mut timer => return limit,
            }
        }
    }
}

/// Where a `MOVED` or an `ASK` points. Its details are the slot and the address.
fn redirection(from: &Node, details: Option<&str>) -> Result<Address, Fault> {
    let target = details.and_then(|details| details.split_once(' '));
    let target = target.and_then(|(_, address)| address.rsplit_once(':'));
    let (host, port) = target.ok_or_else(Fault::unexpected)?;
    let port = port.parse().map_err(|_| Fault::unexpected())?;
    from.address.sibling(host, port)
}
