//! The feed's task. In each round it may survey the database, and may read the outbox.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cached_runtime::{Error, Invalidation};
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use crate::cursor::{Cursor, Role};
use crate::database::{Database, Reading};
use crate::health::Report;
use crate::snapshot::Snapshot;
use crate::tags::Table;

/// How often the outbox is read.
const READ_EVERY: Duration = Duration::from_millis(100);
/// How often a listener looks at the shared cursor and the lease, and how often while a caller waits.
const LISTEN_EVERY: Duration = Duration::from_millis(250);
const HURRY_EVERY: Duration = Duration::from_millis(15);
const SURVEY_EVERY: Duration = Duration::from_secs(1);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// A listener that has waited so long for the leader reads for itself.
const OVERDUE: Duration = Duration::from_secs(3);

/// A caller of `catch_up`.
pub(crate) type Waiter = oneshot::Sender<Result<(), Error>>;

/// The writes that had been committed at some time, which are still to take effect here.
struct Goal {
    at: Instant,
    snapshot: Snapshot,
    waiters: Vec<Waiter>,
}

pub(crate) struct Follower {
    database: Database,
    report: Arc<Report>,
    /// The cursor, and the snapshot of the last survey.
    place: Option<(Cursor, Snapshot)>,
    role: Role,
    next_survey: Instant,
    /// Oldest first.
    goals: VecDeque<Goal>,
    /// Those who have no goal yet.
    waiters: Vec<Waiter>,
}

impl Follower {
    pub(crate) fn new(database: Database, report: Arc<Report>) -> Self {
        Self {
            database,
            report,
            place: None,
            role: Role::Alone,
            next_survey: Instant::now(),
            goals: VecDeque::new(),
            waiters: Vec::new(),
        }
    }

    pub(crate) async fn run(mut self, mut requests: mpsc::UnboundedReceiver<Waiter>) {
        while self.report.is_wanted() {
            while let Ok(waiter) = requests.try_recv() {
                self.waiters.push(waiter);
            }
            let was_connected = self.database.is_connected();
            let rest = match self.round().await {
                Ok(()) => self.succeed(),
                Err(error) => self.fail(error, was_connected),
            };
            tokio::select! {
                () = sleep(rest) => {}
                Some(waiter) = requests.recv() => self.waiters.push(waiter),
            }
        }
    }

    /// Gives the time until the next round, as [`Self::fail`] does.
    fn succeed(&mut self) -> Duration {
        self.database.reset_patience();
        self.report.set_failure(None);
        match self.role {
            Role::Leader | Role::Alone => READ_EVERY,
            _ if self.goals.iter().any(|goal| !goal.waiters.is_empty()) => HURRY_EVERY,
            Role::Listener => LISTEN_EVERY,
        }
    }

    fn fail(&mut self, error: Error, was_connected: bool) -> Duration {
        self.database.disconnect();
        self.drop_goals();
        self.report.set_failure(Some(&error));
        // An old connection may be all that has failed.
        if was_connected {
            return Duration::ZERO;
        }
        for waiter in self.waiters.drain(..) {
            // Its caller may have gone.
            let _ = waiter.send(Err(error.clone()));
        }
        RETRY_EVERY
    }

    fn drop_goals(&mut self) {
        let goals = self.goals.drain(..);
        self.waiters.extend(goals.flat_map(|goal| goal.waiters));
    }

    async fn round(&mut self) -> Result<(), Error> {
        let began = Instant::now();
        let is_urgent = !self.database.is_connected() || !self.waiters.is_empty();
        if is_urgent || began >= self.next_survey {
            if is_urgent || self.role != Role::Listener {
                self.database.upkeep().await?;
            }
            self.survey(began).await?;
        }
        let (cursor, surveyed) = self.place.as_mut().expect("a new connection surveys");

        // The lease is asked for only now, so a process that cannot reach the database loses it.
        self.role = cursor.consult_fleet().await;
        let is_overdue =
            |goal: &Goal| goal.at.elapsed() > OVERDUE && !cursor.covers(&goal.snapshot);
        if self.role == Role::Listener && self.goals.front().is_some_and(is_overdue) {
            self.role = Role::Alone;
        }
        let mut met = self
            .goals
            .partition_point(|goal| cursor.covers(&goal.snapshot));
        if self.role != Role::Listener {
            while !read(&mut self.database, cursor, surveyed).await? {}
            if self.role == Role::Leader {
                cursor.share().await;
            }
            self.report.caught_up_to(began);
            met = self.goals.len();
        }
        for goal in self.goals.drain(..met) {
            // Before the answers, so that a caller finds `health()` up to date.
            self.report.caught_up_to(goal.at);
            self.report.set_failure(None);
            for waiter in goal.waiters {
                let _ = waiter.send(Ok(()));
            }
        }
        Ok(())
    }

    /// Learns the epoch and the watched tables, and sets a goal.
    async fn survey(&mut self, at: Instant) -> Result<(), Error> {
        let status = self.database.status().await?;
        let epoch = status.epoch.ok_or_else(new_epoch)?;
        let cursor = match self.place.take() {
            Some((cursor, _)) if cursor.epoch == epoch => cursor,
            None => Cursor::new(epoch, false),
            Some(_) => {
                tracing::warn!(
                    "PostgreSQL has crashed, failed over or been restored; every watched table is invalidated"
                );
                self.drop_goals();
                Cursor::new(epoch, true)
            }
        };
        self.place = Some((cursor, status.snapshot.clone()));
        self.next_survey = at + SURVEY_EVERY;
        self.goals.push_back(Goal {
            at,
            snapshot: status.snapshot,
            waiters: std::mem::take(&mut self.waiters),
        });
        // The outbox never names a column that does not exist, and only this process knows of it.
        invalidate(self.report.set_tables(&status.tables)).await;
        Ok(())
    }
}

/// Invalidates what has been written since the cursor. Says whether that was all.
async fn read(database: &mut Database, cursor: &mut Cursor, now: &Snapshot) -> Result<bool, Error> {
    let changes: Reading = database.since("changes", cursor.since(now)).await?;
    if changes.epoch.as_ref() != Some(&cursor.epoch) {
        return Err(new_epoch());
    }
    let tags = changes.tables.iter().flat_map(Table::changed_tags);
    invalidate(tags.collect()).await;
    Ok(cursor.advance(changes.snapshot))
}

async fn invalidate(tags: Vec<String>) {
    if !tags.is_empty() {
        // After an error it holds in this process, which replays it.
        let _ = Invalidation::new().tags(tags).await;
    }
}

fn new_epoch() -> Error {
    Error::Postgres("it has just crashed or failed over".into())
}
