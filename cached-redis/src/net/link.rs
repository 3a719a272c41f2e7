//! The connections to one server.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::Value;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::channels::Channels;
use super::clock::ServerClock;
use super::dial::{Connection, Dialer};
use super::driver::Role;
use super::handshake::Hello;
use super::peer::Peer;
use super::queue::Queue;
use super::script::{CLOCK, FLAGS, Script, TIME};
use super::{Address, Fault, Lane, Request};

/// The connections to one master. They all go to one IP address, wherever its name points later.
pub struct Link {
    /// The connection for commands of ordinary size.
    pub commands: Connection,
    listening: Connection,
    /// Opened for the first large value.
    bulk: Mutex<Option<Bulk>>,
    /// What this process listens to on this server.
    pub channels: Arc<Channels>,
    /// The server's clock.
    pub clock: Arc<ServerClock>,
    /// The server has refused `TIME`, even outside scripts.
    lacks_time: AtomicBool,
    dialer: Arc<Dialer>,
    peer: Peer,
    thread: Handle,
}

struct Bulk {
    connection: Connection,
    on_use: Arc<Notify>,
}

impl Link {
    /// `on_hangup` is notified if the server closes a connection.
    pub async fn open(
        dialer: &Arc<Dialer>,
        address: &Address,
        on_hangup: &Arc<Notify>,
    ) -> Result<(Self, Hello), Fault> {
        let first = dialer.greet(address).await?;
        let (hello, peer) = (first.hello.clone().of_a_master()?, first.peer.clone());
        let second = dialer.greet_peer(peer.clone()).await?;
        let (commands, listening) = (Connection::default(), Connection::default());
        let channels = Channels::new(listening.clone());
        let clock = Arc::<ServerClock>::default();
        let role = || Role::new(dialer.timeout, clock.clone());
        let hearer = channels.clone();
        let listener = Role {
            on_push: Some(Box::new(move |push| hearer.hear(push))),
            // No call waits for its replies.
            limit: dialer.patience() * 2,
            ..role()
        };
        dialer.start(&commands, first, role(), Some(on_hangup.clone()));
        dialer.start(&listening, second, listener, Some(on_hangup.clone()));
        dialer.watchdog.guard(&commands);
        let link = Self {
            commands,
            listening,
            bulk: Mutex::default(),
            channels,
            clock,
            lacks_time: AtomicBool::new(false),
            dialer: dialer.clone(),
            peer,
            thread: Handle::current(),
        };
        Ok((link, hello))
    }

    /// Checks both connections and the server's role, and reads the clock. `key` gives one that this server serves.
    pub async fn heartbeat(&self, key: impl Fn() -> String) -> Result<Hello, Fault> {
        let hello = self.listening.ask(Hello::request());
        let ((), hello) = tokio::try_join!(self.read_clock(key), hello)?;
        Hello::read(hello)?.of_a_master()
    }

    async fn read_clock(&self, key: impl Fn() -> String) -> Result<(), Fault> {
        if !self.lacks_time.load(Relaxed) {
            match self.commands.ask_timed(Request::new("TIME")).await {
                Ok(((seconds, micros), timing)) => {
                    let time = Duration::from_secs(seconds) + Duration::from_micros(micros);
                    self.clock.set(time, timing.sent);
                    return Ok(());
                }
                Err(fault) if is_forbidden(&fault) => self.lacks_time.store(true, Relaxed),
                Err(fault) => return Err(fault),
            }
        }
        let request = Request::script(&CLOCK, &[&key()], None::<u8>);
        let (millis, timing): (u64, _) = self.commands.ask_timed(request).await?;
        // It is rounded down, and the clock keeps the latest that it can be.
        let time = Duration::from_millis(millis) + Duration::from_micros(999);
        self.clock.set(time, timing.sent);
        Ok(())
    }

    /// Fails unless the server can do all that the scripts need.
    pub async fn probe(&self, probe: &'static Script, key: &str) -> Result<(), Fault> {
        let run = |script| {
            self.commands
                .ask(Request::script(script, &[key], None::<u8>))
        };
        let (time, flags, probe): (Result<Value, _>, _, _) =
            tokio::join!(run(&TIME), run(&FLAGS), run(probe));
        self.clock.hide_from_scripts(time.is_err());
        match probe {
            Err(Fault::Refused(reply)) if reply.contains("unknown command") => Err(Fault::Unfit(
                "it does not run scripts; let it run EVAL and EVALSHA".into(),
            )),
            probe => probe.map(drop),
        }?;
        match flags {
            Err(Fault::Refused(reply)) if reply.starts_with("ERR") => Err(Fault::Unfit(
                "its scripts cannot start with #!lua; use Redis 7.0 or later, or Valkey".into(),
            )),
            flags => flags.map(drop),
        }
    }

    /// The connection for large values, which is opened if need be.
    pub(super) fn bulk(&self) -> Arc<Queue> {
        let mut slot = self.bulk.lock();
        let bulk = match slot.take() {
            Some(bulk) if !bulk.connection.is_closed() => bulk,
            _ => self.open_bulk(),
        };
        bulk.on_use.notify_one();
        slot.insert(bulk).connection.clone()
    }

    fn open_bulk(&self) -> Bulk {
        let (connection, on_use) = (Connection::default(), Arc::<Notify>::default());
        let (dialer, peer) = (self.dialer.clone(), self.peer.clone());
        dialer.watchdog.guard(&connection);
        let role = Role::new(dialer.timeout, self.clock.clone());
        let (queue, used) = (connection.twin(), on_use.clone());
        let commands = Arc::downgrade(&self.commands);
        self.thread.spawn(async move {
            let drive = async {
                match dialer.greet_peer(peer).await {
                    Ok(greeted) => dialer.drive(&queue, greeted, role).await,
                    // Not the fault itself, which would be blamed on the size of a request.
                    Err(_) => Fault::Down,
                }
            };
            let fault = tokio::select! {
                fault = drive => fault,
                fault = ping_while_busy(&queue, &commands, &used, dialer.timeout) => fault,
            };
            queue.close(&fault);
        });
        Bulk { connection, on_use }
    }

    /// Fails unless the server still answers, and is still a master.
    pub async fn ping(&self) -> Result<(), Fault> {
        let hello = Hello::read(self.commands.ask(Hello::request()).await?)?;
        hello.of_a_master().map(drop)
    }

    /// One more connection to the same server, which may take `limit` to answer a command.
    pub(super) async fn open_another(&self, limit: Duration) -> Result<Connection, Fault> {
        let greeted = self.dialer.greet_peer(self.peer.clone()).await?;
        let (connection, role) = (Connection::default(), Role::new(limit, self.clock.clone()));
        self.dialer.start(&connection, greeted, role, None);
        Ok(connection)
    }
}

fn is_forbidden(fault: &Fault) -> bool {
    matches!(fault, Fault::Denied(reply) | Fault::Refused(reply)
        if reply.starts_with("NOPERM") || reply.starts_with("ERR"))
}

/// A large transfer may take long and show no progress. Meanwhile the other connection shows whether
/// Redis answers at all, so that silence still costs one timeout.
async fn ping_while_busy(
    bulk: &Queue,
    commands: &Weak<Queue>,
    on_use: &Notify,
    timeout: Duration,
) -> Fault {
    loop {
        tokio::time::sleep((timeout / 8).min(Duration::from_millis(30))).await;
        let answered = match commands.upgrade() {
            _ if !bulk.is_busy() => {
                on_use.notified().await;
                continue;
            }
            Some(commands) => {
                let mut ping = Hello::request();
                ping.beside = bulk.bytes_in_flight();
                commands.send(ping, Lane::Upkeep, timeout).await.reply
            }
            None => Err(Fault::Down),
        };
        if let Err(fault) = answered {
            return fault;
        }
    }
}
