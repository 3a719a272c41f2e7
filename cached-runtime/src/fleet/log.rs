//! Follows the stream of invalidations. Unlike pub/sub, it can be caught up on after an outage.

use std::collections::HashMap;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use tokio::time::{Instant, sleep};

use super::format::{millis, parse_notice};
use super::net::{Address, Fault, Invocation, ask};
use super::{Fleet, scripts};
use crate::remote::Notice;

/// How long a read blocks, which makes it a heartbeat too.
const BLOCK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

pub(super) enum Heard {
    /// `from` is the sender's [`Fleet::member`].
    Notice { notice: Notice, from: String },
    /// Some notices are lost for good.
    Gap,
}

/// An entry's id: when its stream was made, and its count within it.
type Position = (u64, u64);

fn position(id: &str) -> Result<Position, Fault> {
    let parts = id
        .split_once('-')
        .and_then(|(epoch, count)| epoch.parse().ok().zip(count.parse().ok()));
    parts.ok_or_else(Fault::unexpected)
}

pub(super) struct Follower<'a, F> {
    fleet: &'a Fleet,
    on_heard: F,
    started: Instant,
    /// The last entry that was read.
    read: Option<Position>,
    /// Entries from before this time, by Redis's clock, are older than this process.
    irrelevant_before: u64,
}

type Page = Option<HashMap<String, Vec<(String, HashMap<String, String>)>>>;

impl<'a, F: FnMut(Heard)> Follower<'a, F> {
    pub(super) fn new(fleet: &'a Fleet, on_heard: F) -> Self {
        Self {
            fleet,
            on_heard,
            started: Instant::now(),
            read: None,
            irrelevant_before: 0,
        }
    }

    /// Starts at the present end. Only for a process that has cached nothing yet.
    pub(super) async fn skip_history(&mut self) -> Result<(), Fault> {
        let (router, key) = (&self.fleet.router, &self.fleet.names.log());
        let head = Invocation {
            script: &scripts::LOG,
            key,
            arguments: None::<u8>,
        };
        let (last, _): (String, u64) = router.run(head, router.deadline()).await?;
        self.read = Some(position(&last)?);
        Ok(())
    }

    pub(super) async fn run(mut self) {
        loop {
            // The supervisor reports on the server; here a fault only means trying again.
            let _ = self.follow().await;
            sleep(RETRY).await;
        }
    }

    fn server(&self) -> Result<Address, Fault> {
        Ok(self
            .fleet
            .router
            .node_for(&self.fleet.names.log())?
            .address
            .clone())
    }

    /// Reads until the connection fails or the stream moves to another server.
    async fn follow(&mut self) -> Result<(), Fault> {
        let (dialer, server) = (&self.fleet.router.dialer, self.server()?);
        let connection = dialer.open(&server).await?;
        let mut next_check = Instant::now();
        while self.server()? == server {
            if Instant::now() >= next_check {
                self.check_head(&connection)
                    .await
                    .inspect_err(|fault| self.suspect_move(fault))?;
                next_check = Instant::now() + BLOCK;
            }
            let (epoch, count) = self.read.expect("the head has been checked");
            let mut command = redis::cmd("XREAD");
            command.arg(("COUNT", 1000, "BLOCK", millis(BLOCK), "STREAMS"));
            command.arg((self.fleet.names.log(), format!("{epoch}-{count}")));
            let page = ask(&connection, &command, BLOCK + dialer.patience() / 2).await;
            let page: Page = page.inspect_err(|fault| self.suspect_move(fault))?;
            for (id, fields) in page.into_iter().flatten().flat_map(|(_, entries)| entries) {
                self.take(position(&id)?, fields);
            }
        }
        Ok(())
    }

    fn suspect_move(&self, fault: &Fault) {
        if matches!(fault, Fault::Refused(reply) if reply.starts_with("MOVED")) {
            self.fleet.router.doubt_routes();
        }
    }

    /// Keeps the stream alive, and notices if it was lost or rolled back, which a read would not.
    async fn check_head(&mut self, connection: &MultiplexedConnection) -> Result<(), Fault> {
        let (key, limit) = (&self.fleet.names.log(), self.fleet.router.dialer.patience());
        let head = Invocation {
            script: &scripts::LOG,
            key,
            arguments: None::<u8>,
        };
        let (last, now): (String, u64) = match ask(connection, &head.command(false), limit).await {
            Err(Fault::Refused(_)) => ask(connection, &head.command(true), limit).await?,
            reply => reply?,
        };
        let (epoch, count) = position(&last)?;
        match self.read {
            Some(read) if read.0 == epoch && read.1 <= count => {}
            // A new stream. Reading its first entry reports the gap.
            Some(read) if read.0 != epoch => self.read = Some((epoch, 0)),
            // A replica that was behind has taken over.
            Some(_) => {
                self.read = Some((epoch, count));
                (self.on_heard)(Heard::Gap);
            }
            None => {
                self.irrelevant_before = now.saturating_sub(millis(self.started.elapsed()) + 1);
                self.read = Some((epoch, 0));
            }
        }
        Ok(())
    }

    fn take(&mut self, (epoch, count): Position, mut fields: HashMap<String, String>) {
        let follows = self.read.replace((epoch, count)) == Some((epoch, count.wrapping_sub(1)));
        let mut field = |name: &str| fields.remove(name).unwrap_or_default();
        if field("at")
            .parse()
            .is_ok_and(|at: u64| at < self.irrelevant_before)
        {
            return;
        }
        self.irrelevant_before = 0;
        // What does not parse is the start of a stream, or from a later release.
        let notice = parse_notice(&field("op"), field("what"), &field("id"));
        if !follows || notice.is_none() {
            (self.on_heard)(Heard::Gap);
        }
        if let Some(notice) = notice {
            (self.on_heard)(Heard::Notice {
                notice,
                from: field("from"),
            });
        }
    }
}
