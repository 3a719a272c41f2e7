//! Opens connections, and keeps them logged in. The `redis` crate's own are not used: they cannot
//! tell a queue or a transfer from a silent server, and never follow a failover.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use redis::Value;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout};

use super::driver::{Driver, Role};
use super::handshake::{self, Hello};
use super::logins::Logins;
use super::peer::{Peer, reach};
use super::queue::Queue;
use super::threads::say;
use super::url::{Address, Url};
use super::watchdog::Watchdog;
use super::wire::{Stream, Wire};
use super::{Fault, Lane, Request, StartError};
use crate::{Credentials, Settings};

/// The least time between two renewals of a login.
const SHORTEST_RENEWAL: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

/// Opens the connections of one set of [`Settings`].
pub struct Dialer {
    pub(super) url: Url,
    #[cfg(feature = "tls")]
    tls: Option<super::tls::Tls>,
    logins: Option<Logins>,
    pub(super) watchdog: Arc<Watchdog>,
    /// The limit on a command.
    pub timeout: Duration,
}

/// A connection to a server, which closes when dropped.
#[derive(Default)]
pub struct Connection(Arc<Queue>);

impl Connection {
    /// A second handle, for the driver's task, so that waiting callers get an error if its thread ends.
    pub(super) fn twin(&self) -> Self {
        Self(self.0.clone())
    }
}

impl Deref for Connection {
    type Target = Arc<Queue>;

    fn deref(&self) -> &Arc<Queue> {
        &self.0
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.close(&Fault::Down);
    }
}

/// A socket that is logged in, and has no driver yet.
pub(super) struct Greeted {
    wire: Wire,
    pub(super) hello: Hello,
    pub(super) peer: Peer,
    /// When its login must be renewed.
    renewal: Option<Instant>,
}

impl Dialer {
    /// Which Redis it dials, without the login.
    pub fn describe(&self) -> String {
        let Url {
            seeds,
            login,
            sentinel,
            ..
        } = &self.url;
        let seeds: Vec<_> = seeds.iter().map(Address::to_string).collect();
        let master = sentinel.as_ref().map(|(name, _)| format!("/{name}"));
        format!(
            "{}{}/{}",
            seeds.join(","),
            master.unwrap_or_default(),
            login.database
        )
    }

    /// Checks the settings, and starts the threads that they need.
    pub fn new(settings: &Settings) -> Result<Self, StartError> {
        let bad_url = |fault| StartError::Settings(format!("the Redis URL {fault}"));
        let has_other_login = settings.credentials.is_some() || settings.password_file.is_some();
        let url = settings.url.as_deref().unwrap_or_default();
        let url = Url::parse(url, has_other_login).map_err(bad_url)?;
        if url.tls && !cfg!(feature = "tls") {
            return Err(bad_url(
                "asks for TLS, but the `redis-tls` feature of stampede-cached is off; turn it on in Cargo.toml",
            ));
        }
        if let Some(setting) = settings.tls_setting().filter(|_| !url.tls) {
            return Err(bad_url(&format!(
                "does not ask for TLS, but {setting} is set; start it with rediss://"
            )));
        }
        let user = url.login.username.as_deref().unwrap_or_default();
        Ok(Self {
            #[cfg(feature = "tls")]
            tls: (url.tls.then(|| super::tls::Tls::new(settings, &url.seeds))).transpose()?,
            logins: Logins::start(settings, user).map_err(|_| StartError::NoThread)?,
            watchdog: Watchdog::start(settings.timeout).map_err(|_| StartError::NoThread)?,
            timeout: settings.timeout,
            url,
        })
    }

    /// The limit on opening a connection, which takes several round trips and delays no call.
    pub fn patience(&self) -> Duration {
        self.timeout.max(Duration::from_secs(1))
    }

    /// A connection to a server that knows the masters.
    pub(super) async fn open_guide(
        self: &Arc<Self>,
        address: &Address,
    ) -> Result<Connection, Fault> {
        let greeted = match &self.url.sentinel {
            Some((_, login)) => {
                let login = login.credentials();
                reach(address, |peer| self.greet_as(peer, login.as_ref(), 0)).await?
            }
            None => self.greet(address).await?,
        };
        let (connection, role) = (
            Connection::default(),
            Role::new(self.timeout, Arc::default()),
        );
        self.start(&connection, greeted, role, None);
        Ok(connection)
    }

    /// Logs in to a server that holds data, at whichever of its addresses answers first.
    pub(super) async fn greet(&self, address: &Address) -> Result<Greeted, Fault> {
        reach(address, |peer| self.greet_peer(peer)).await
    }

    /// The same at one address, with no lookup.
    pub(super) async fn greet_peer(&self, peer: Peer) -> Result<Greeted, Fault> {
        let (asked, url) = (Instant::now(), &self.url.login);
        let login = match &self.logins {
            Some(logins) => Some(logins.next().await?),
            None => url.credentials(),
        };
        let renewal = login.as_ref().and_then(|login| renewal_of(login, asked));
        let greeted = self.greet_as(peer, login.as_ref(), url.database).await?;
        greeted.hello.check()?;
        Ok(Greeted { renewal, ..greeted })
    }

    async fn greet_as(
        &self,
        peer: Peer,
        login: Option<&Credentials>,
        database: u16,
    ) -> Result<Greeted, Fault> {
        let greet = async {
            let mut wire = Wire::new(self.connect(&peer).await?);
            let hello = match handshake::greet(&mut wire, login).await {
                Err(Fault::Connection(cause)) if !self.url.tls => Err(Fault::Connection(format!(
                    "{cause}; if the server wants TLS, start the URL with rediss://"
                ))),
                hello => hello,
            }?;
            handshake::select(&mut wire, database, &hello).await?;
            Ok(Greeted {
                wire,
                hello,
                peer,
                renewal: None,
            })
        };
        let greeted = timeout(self.patience(), greet).await;
        greeted.unwrap_or(Err(Fault::Timeout))
    }

    async fn connect(&self, peer: &Peer) -> Result<Box<dyn Stream>, Fault> {
        let socket = TcpStream::connect(peer.socket).await?;
        socket.set_nodelay(true)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return tls.secure(socket, &peer.host).await;
        }
        Ok(Box::new(socket))
    }

    /// Serves a connection over a socket. `on_hangup` is notified if the server closes it.
    pub(super) fn start(
        self: &Arc<Self>,
        connection: &Connection,
        greeted: Greeted,
        role: Role,
        on_hangup: Option<Arc<Notify>>,
    ) {
        let (dialer, driven) = (self.clone(), connection.twin());
        tokio::spawn(async move {
            let fault = dialer.drive(&driven, greeted, role).await;
            if let (Fault::Connection(_), Some(on_hangup)) = (fault, on_hangup) {
                on_hangup.notify_one();
            }
        });
    }

    /// Serves the queue until the connection ends, and then closes it.
    pub(super) async fn drive(&self, queue: &Queue, greeted: Greeted, role: Role) -> Fault {
        let driver = Driver::new(queue, &self.watchdog, greeted.wire, role).run();
        let fault = match greeted.renewal {
            None => driver.await,
            Some(due) => {
                let mut driver = std::pin::pin!(driver);
                tokio::select! { biased;
                    fault = &mut driver => fault,
                    () = self.stay_logged_in(queue, due) => driver.await,
                }
            }
        };
        queue.close(&fault);
        fault
    }

    /// A renewal that fails leaves the old login in force, and is tried again.
    async fn stay_logged_in(&self, queue: &Queue, mut due: Instant) {
        let mut retry = SHORTEST_RENEWAL;
        loop {
            sleep_until(due).await;
            match self.log_in_again(queue).await {
                Ok(None) => return,
                Ok(Some(next)) => (due, retry) = (next, SHORTEST_RENEWAL),
                Err(cause) => {
                    cause.count();
                    if retry == SHORTEST_RENEWAL {
                        say(move || {
                            tracing::warn!(%cause, "the login to Redis could not be renewed; trying again");
                        });
                    }
                    (due, retry) = (Instant::now() + retry, LONGEST_RETRY.min(retry * 2));
                }
            }
        }
    }

    /// Gives the time of the next renewal.
    async fn log_in_again(&self, queue: &Queue) -> Result<Option<Instant>, Fault> {
        let (asked, Some(logins)) = (Instant::now(), &self.logins) else {
            return Ok(None);
        };
        let login = logins.next().await?;
        let auth = Request::new(("AUTH", login.user(), login.password()));
        match queue.send(auth, Lane::Upkeep, Duration::MAX).await.reply? {
            (Value::ServerError(error), _) => Err(handshake::refusal(&error)),
            _ => Ok(renewal_of(&login, asked)),
        }
    }
}

/// Half-way, which leaves time for retries.
fn renewal_of(login: &Credentials, asked: Instant) -> Option<Instant> {
    let due = asked.checked_add(login.life()? / 2)?;
    Some(due.max(Instant::now() + SHORTEST_RENEWAL))
}
