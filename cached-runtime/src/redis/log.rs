//! Follows the stream of invalidations. Unlike pub/sub, it can be caught up on after an outage.

use std::collections::HashMap;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::format::{millis, parse_notice};
use super::net::{Address, Connection, Deadline, Fault, Lane, Request, parse};
use super::threads::say;
use super::{Fleet, overrides, scripts};
use crate::base::clock::{self, Time};
use crate::tier::{FleetOverride, Notice};

/// How long a read blocks, which makes it a heartbeat too.
const BLOCK: Duration = Duration::from_secs(1);
const SHORTEST_RETRY: Duration = Duration::from_millis(5);
const LONGEST_RETRY: Duration = Duration::from_millis(200);
/// How long the log may be unreadable while Redis otherwise works, before that is reported.
const REPORT_AFTER: Duration = Duration::from_secs(3);
/// For how long before a rollback shows, at most, the new master may have been taking writes.
const TAKEOVER: Duration = Duration::from_secs(5);
/// The most entries that are read again after a rollback.
const MOST_REREAD: u64 = 10_000;

pub(super) enum Heard {
    /// `from` is the sender's [`Fleet::member`].
    Notice {
        notice: Notice,
        from: String,
        sent: Instant,
    },
    /// The fleet's overrides, which may have changed.
    Overrides(Vec<FleetOverride>),
    /// Some notices are lost for good.
    Gap,
    /// All notices up to this one, which was written at this time, have been passed on.
    Reached(Position, u64),
}

/// An entry's id: when its stream was made, and its count within it.
pub(super) type Position = (u64, u64);

fn position(id: &str) -> Result<Position, Fault> {
    let (epoch, count) = id.split_once('-').ok_or_else(Fault::unexpected)?;
    epoch
        .parse()
        .ok()
        .zip(count.parse().ok())
        .ok_or_else(Fault::unexpected)
}

type Fields = HashMap<String, String>;
type Entries = Vec<(String, Fields)>;

fn written_at(fields: &Fields) -> u64 {
    fields
        .get("at")
        .and_then(|at| at.parse().ok())
        .unwrap_or(u64::MAX)
}

fn read_entry(log: &str, (epoch, count): Position) -> Request {
    let id = format!("{epoch}-{count}");
    Request::new(("XREVRANGE", log, &id, &id))
}

/// An entry's notice and its sender. `None` for the start of a stream, or a later release's entry.
fn notice_in(mut fields: Fields) -> Option<(Notice, String)> {
    let mut field = |name: &str| fields.remove(name).unwrap_or_default();
    let notice = parse_notice(&field("op"), field("what"), &field("id"))?;
    Some((notice, field("from")))
}

impl Fleet {
    /// The log's last entry. It makes the log if there is none.
    pub(super) async fn head(&self) -> Result<Position, Fault> {
        let (key, deadline) = (self.names.log(), self.router.deadline());
        let head = (self.router).run(Lane::Upkeep, &scripts::LOG, &key, None::<u8>, &deadline);
        let (last, _): (String, u64) = head.await?;
        position(&last)
    }

    /// The last notices and their times, oldest first: a page, and more while they are within `lag`.
    /// `None` stands for those that were not read.
    pub(super) async fn recent_notices(
        &self,
        lag: Duration,
    ) -> Result<Vec<(Option<Notice>, Time)>, Fault> {
        const PAGE: usize = 1000;
        const MOST: usize = 50 * PAGE;
        let (key, mut from, mut recent) = (self.names.log(), "+".to_owned(), Vec::new());
        loop {
            let read = Request::new(("XREVRANGE", &key, &from, "-", "COUNT", PAGE));
            let deadline = self.router.deadline();
            let reply = self.router.send(Lane::Read, &key, read, &deadline).await?;
            let (ours, theirs) = (clock::now(), reply.link.clock.latest());
            let entries: Entries = parse(reply.value)?;
            let (is_last, mut age) = (entries.len() < PAGE, Duration::ZERO);
            for (id, fields) in entries {
                age = Duration::from_millis(theirs.saturating_sub(written_at(&fields)));
                from = format!("({id}");
                recent.extend(notice_in(fields).map(|(notice, _)| (Some(notice), ours - age)));
            }
            if is_last || age >= lag || recent.len() >= MOST {
                recent.extend((!is_last).then_some((None, ours - age)));
                recent.reverse();
                return Ok(recent);
            }
        }
    }

    /// The other processes' notices that this one has yet to apply. `None` if it cannot tell.
    pub(super) async fn unheard(&self, deadline: &Deadline) -> Result<Option<Vec<Notice>>, Fault> {
        const MOST: usize = 1000;
        let Some(((epoch, count), at)) = *self.applied.lock() else {
            return Ok(None);
        };
        let (key, applied) = (self.names.log(), format!("{epoch}-{count}"));
        let read = Request::new(("XREVRANGE", &key, "+", &applied, "COUNT", MOST));
        let reply = self.router.send(Lane::Commit, &key, read, deadline);
        let mut entries: Entries = parse(reply.await?.value)?;
        // Counts have no gaps within a stream, so nothing is missing if the last one read is there.
        // After a rollback, another entry may have its count.
        let is_last_read =
            |(id, fields): (String, Fields)| id == applied && written_at(&fields) == at;
        if !entries.pop().is_some_and(is_last_read) {
            return Ok(None);
        }
        let notices: Option<Vec<_>> = entries
            .into_iter()
            .map(|(_, fields)| notice_in(fields))
            .collect();
        let member = self.member();
        let others =
            |all: Vec<(Notice, String)>| all.into_iter().filter(|(_, from)| *from != member);
        Ok(notices.map(|all| others(all).map(|(notice, _)| notice).collect()))
    }
}

pub(super) struct Follower<'a> {
    fleet: &'a Fleet,
    tell: mpsc::Sender<Heard>,
    started: Instant,
    /// The last entry that was read.
    read: Option<Position>,
    /// When that entry was written, by Redis's clock. `None` from a jump until the next entry is read.
    read_at: Option<u64>,
    /// A time by Redis's clock, and one by ours that is not after it.
    clocks: (u64, Instant),
    /// Entries from before this time are older than this process, or were read before a rollback.
    irrelevant_before: u64,
    /// When the log was last read. An outage of all Redis resets it, since that is reported elsewhere.
    failing_since: Instant,
    /// The overrides may have changed since they were last read.
    overrides_are_due: bool,
    has_connected: bool,
}

impl<'a> Follower<'a> {
    pub(super) fn new(fleet: &'a Fleet, tell: mpsc::Sender<Heard>) -> Self {
        let started = Instant::now();
        Self {
            fleet,
            tell,
            started,
            read: None,
            read_at: None,
            clocks: (0, started),
            irrelevant_before: 0,
            failing_since: started,
            overrides_are_due: true,
            has_connected: false,
        }
    }

    /// Starts at the present end. Only for a process that has cached nothing yet.
    pub(super) async fn skip_history(&mut self) -> Result<(), Fault> {
        let (fleet, key) = (self.fleet, self.fleet.names.log());
        let (head, deadline) = (fleet.head().await?, fleet.router.deadline());
        let reply = (fleet.router).send(Lane::Upkeep, &key, read_entry(&key, head), &deadline);
        let entries: Entries = parse(reply.await?.value)?;
        let at = written_at(&entries.first().ok_or_else(Fault::unexpected)?.1);
        (self.read, self.read_at) = (Some(head), Some(at));
        *fleet.applied.lock() = Some((head, at));
        Ok(())
    }

    pub(super) async fn run(mut self) {
        let mut retry = SHORTEST_RETRY;
        loop {
            let started = Instant::now();
            if let Err(cause) = self.follow().await {
                self.report(&cause);
            }
            // A link that had worked, and was ended by a slot's move or a reset, is back in a moment.
            retry = if started.elapsed() > BLOCK {
                SHORTEST_RETRY
            } else {
                LONGEST_RETRY.min(retry * 2)
            };
            sleep(retry).await;
        }
    }

    fn report(&mut self, cause: &Fault) {
        let Fleet {
            router, log_fault, ..
        } = self.fleet;
        if let (true, Ok(node)) = (cause.is_moved(), router.node_for(&self.fleet.names.log())) {
            router.learn_routes_from(&node);
        }
        if !router.is_well() {
            // The supervisor has said so.
            self.failing_since = Instant::now();
        } else if self.failing_since.elapsed() > REPORT_AFTER {
            let old = log_fault.lock().replace(cause.clone());
            if !old.is_some_and(|old| old.is_like(cause)) {
                let cause = cause.clone();
                cause.count();
                say(move || {
                    tracing::warn!(%cause, "the log in Redis cannot be read; other processes' invalidations will arrive late");
                });
            }
        }
    }

    fn server(&self) -> Result<Address, Fault> {
        let node = self.fleet.router.node_for(&self.fleet.names.log())?;
        Ok(node.address.clone())
    }

    /// Reads until the connection fails or the stream moves to another server.
    async fn follow(&mut self) -> Result<(), Fault> {
        let router = &self.fleet.router;
        let node = router.node_for(&self.fleet.names.log())?;
        let (server, limit) = (node.address.clone(), BLOCK + router.dialer.patience() / 2);
        // This fails at once while the breaker is open, so the server gets only the supervisor's probes.
        let connection = router.open(&node, limit).await?;
        if std::mem::replace(&mut self.has_connected, true) {
            self.fleet.renew_identity();
        }
        // In this order, or a log that is too short for the one check could grow past the other.
        self.check_head(&connection).await?;
        self.check_last_read(&connection).await?;
        self.read_overrides().await;
        let mut next_check = Instant::now() + BLOCK;
        while self.server()? == server {
            if Instant::now() >= next_check {
                self.check_head(&connection).await?;
                self.read_overrides().await;
                next_check = Instant::now() + BLOCK;
            }
            let (epoch, count) = self.read.expect("the head has been checked");
            let after = (self.fleet.names.log(), format!("{epoch}-{count}"));
            let read = (
                "XREAD",
                "COUNT",
                1000,
                "BLOCK",
                millis(BLOCK),
                "STREAMS",
                after,
            );
            let page: Option<HashMap<String, Entries>> = connection.ask(Request::new(read)).await?;
            for (id, fields) in page.into_iter().flatten().flat_map(|(_, entries)| entries) {
                self.take(position(&id)?, fields).await;
            }
            if let (Some(read), Some(at)) = (self.read, self.read_at) {
                self.tell(Heard::Reached(read, at)).await;
            }
            self.failing_since = Instant::now();
            if self.fleet.log_fault.lock().take().is_some() {
                say(|| tracing::info!("the log in Redis can be read again"));
            }
        }
        Ok(())
    }

    /// Notices if a new master has given our count to another entry than the one that we have read.
    async fn check_last_read(&mut self, connection: &Connection) -> Result<(), Fault> {
        let (Some(read), Some(ours)) = (self.read, self.read_at) else {
            return Ok(());
        };
        let entry = read_entry(&self.fleet.names.log(), read);
        let entries: Entries = connection.ask(entry).await?;
        if let Some(theirs) = entries.first().map(|(_, fields)| written_at(fields))
            && theirs != ours
        {
            self.follow_rollback(read, theirs).await;
        }
        Ok(())
    }

    /// Keeps the stream alive, and notices if it was lost or rolled back, which a read would not.
    async fn check_head(&mut self, connection: &Connection) -> Result<(), Fault> {
        let head = Request::script(&scripts::LOG, &[&self.fleet.names.log()], None::<u8>);
        let ((last, now), timing): ((String, u64), _) = connection.ask_timed(head).await?;
        self.clocks = (now, timing.sent.into());
        let (epoch, count) = position(&last)?;
        match self.read {
            Some(read) if read.0 == epoch && read.1 <= count => {}
            // A new stream. Reading its first entry reports the gap.
            Some(read) if read.0 != epoch => (self.read, self.read_at) = (Some((epoch, 0)), None),
            Some(_) => self.follow_rollback((epoch, count), now).await,
            None => {
                let age = self.started.elapsed() + timing.clock_error;
                self.irrelevant_before = now.saturating_sub(millis(age) + 1);
                self.read = Some((epoch, 0));
            }
        }
        Ok(())
    }

    async fn take(&mut self, (epoch, count): Position, fields: Fields) {
        let follows = self.read.replace((epoch, count)) == Some((epoch, count.wrapping_sub(1)));
        let at = *self.read_at.insert(written_at(&fields));
        if at < self.irrelevant_before {
            return;
        }
        self.irrelevant_before = 0;
        let notice = notice_in(fields);
        if !follows || notice.is_none() {
            self.report_gap().await;
        }
        match notice {
            Some((notice, _)) if notice == overrides::change_notice() => {
                self.overrides_are_due = true;
                self.read_overrides().await;
            }
            Some((notice, from)) => {
                let now = self.clocks.0 + millis(self.clocks.1.elapsed());
                let age = Duration::from_millis(now.saturating_sub(at));
                let sent = Instant::now().checked_sub(age).unwrap_or(self.started);
                self.tell(Heard::Notice { notice, from, sent }).await
            }
            None => {}
        }
    }

    /// Goes back from an entry that was written by this time, since the new master's notices have taken
    /// counts that this process had already read on the old one.
    async fn follow_rollback(&mut self, (epoch, count): Position, written_by: u64) {
        // The two masters' clocks may differ.
        let since = self
            .read_at
            .take()
            .map_or(written_by, |at| at.min(written_by));
        self.irrelevant_before = since.saturating_sub(millis(TAKEOVER));
        self.read = Some((epoch, count.saturating_sub(MOST_REREAD)));
        self.report_gap().await;
    }

    async fn report_gap(&mut self) {
        self.overrides_are_due = true;
        self.tell(Heard::Gap).await;
    }

    /// If this fails they stay due, and are read with the next check of the head.
    async fn read_overrides(&mut self) {
        if self.overrides_are_due
            && let Ok(overrides) = self.fleet.overrides().await
        {
            // While one holds they are read each second, so that an LRU policy keeps them too.
            self.overrides_are_due = overrides.iter().any(|it| !it.left.is_zero());
            self.tell(Heard::Overrides(overrides)).await;
        }
    }

    async fn tell(&self, heard: Heard) {
        // The listener ends only with this thread.
        let _ = self.tell.send(heard).await;
    }
}
