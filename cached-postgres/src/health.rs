//! What the feeds of a process say in `health()` and in the log: how far behind they are, what is
//! wrong with the watched tables, and which tags name something that no feed follows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cached_runtime::{__feed, Error, Health};
use parking_lot::{Mutex, RwLock};

use crate::tags::{self, Table};

/// A feed that is further behind is unwell, even if nothing has failed.
const MOST_LAG: Duration = Duration::from_secs(5);
/// Bounds the names that are remembered, in case a program makes them up as it goes.
const MOST_NAMES: usize = 1000;

/// Tables, each with some of its columns.
type Columns = BTreeMap<String, BTreeSet<String>>;

/// One for each process, or for each isolated test.
#[derive(Default)]
pub(crate) struct Feeds {
    /// What tags have named.
    used: RwLock<Columns>,
    reports: Mutex<Vec<Arc<Report>>>,
}

/// How one feed stands.
pub(crate) struct Report {
    feeds: Weak<Feeds>,
    state: Mutex<State>,
}

struct State {
    /// Every write from before this has taken effect.
    caught_up_to: Instant,
    failure: Option<String>,
    /// `None` until the database has answered.
    watched: Option<Columns>,
    /// What is wrong with the watched tables.
    problems: Vec<String>,
    /// The problems and the mistakes in tags that have been logged, and still last.
    logged: Vec<String>,
    is_withdrawn: bool,
}

/// A table, or a column of one, that tags name and no feed knows.
struct Unknown {
    table: String,
    column: Option<String>,
}

impl Unknown {
    fn describe(&self) -> String {
        let table = &self.table;
        match &self.column {
            None => format!(
                "a tag names the table {table:?}, which is not watched, so no write invalidates it; call stampede.watch for it, or give its schema"
            ),
            Some(column) => format!(
                "a tag names the column {column:?}, which the table {table:?} does not have, so it is invalidated every second; correct the name"
            ),
        }
    }
}

impl Feeds {
    pub(crate) fn current() -> Arc<Self> {
        __feed::feeds()
    }

    pub(crate) fn note_use(&self, table: &str, column: Option<&str>) {
        let is_noted = |known: &BTreeSet<String>| column.is_none_or(|it| known.contains(it));
        if self.used.read().get(table).is_some_and(is_noted) {
            return;
        }
        let mut used = self.used.write();
        if used.len() < MOST_NAMES || used.contains_key(table) {
            let columns = used.entry(table.into()).or_default();
            let column = column.filter(|_| columns.len() < MOST_NAMES);
            columns.extend(column.map(String::from));
        }
    }

    pub(crate) fn add_report(self: &Arc<Self>) -> Arc<Report> {
        let report = Arc::new(Report {
            feeds: Arc::downgrade(self),
            state: Mutex::new(State {
                caught_up_to: Instant::now(),
                failure: None,
                watched: None,
                problems: Vec::new(),
                logged: Vec::new(),
                is_withdrawn: false,
            }),
        });
        self.reports.lock().push(report.clone());
        report
    }

    fn unknown(&self) -> Vec<Unknown> {
        let mut unknown = Vec::new();
        let reports = self.reports.lock();
        let states: Vec<_> = reports.iter().map(|it| it.state.lock()).collect();
        let watched: Option<Vec<_>> = states.iter().map(|it| it.watched.as_ref()).collect();
        // A feed that has had no answer yet may watch anything.
        let Some(watched) = watched else {
            return unknown;
        };
        for (table, used) in self.used.read().iter() {
            let known: Vec<_> = watched.iter().filter_map(|it| it.get(table)).collect();
            let is_unknown = |column: &&String| !known.iter().any(|it| it.contains(*column));
            let columns = match known.is_empty() {
                true => vec![None],
                false => used.iter().filter(is_unknown).cloned().map(Some).collect(),
            };
            let table = || table.clone();
            unknown.extend(columns.into_iter().map(|column| Unknown {
                table: table(),
                column,
            }));
        }
        unknown
    }
}

impl __feed::Feeds for Feeds {
    fn add_to(&self, health: &mut Health) {
        let mut causes = Vec::new();
        for report in self.reports.lock().iter() {
            let state = report.state.lock();
            let lag = state.caught_up_to.elapsed();
            health.feed_lag = health.feed_lag.max(Some(lag));
            let behind = || format!("the feed from PostgreSQL is {} s behind", lag.as_secs());
            let failure = state.failure.clone();
            causes.extend(failure.or_else(|| (lag > MOST_LAG).then(behind)));
            causes.extend(state.problems.iter().cloned());
        }
        if health.feed_lag.is_some() {
            causes.extend(self.unknown().iter().map(Unknown::describe));
            health.postgres = Some(causes.is_empty());
            let all: Vec<_> = health.cause.take().into_iter().chain(causes).collect();
            health.cause = (!all.is_empty()).then(|| all.join(". "));
        }
    }
}

impl Report {
    /// It is not once its start has failed, or its isolated test has ended.
    pub(crate) fn is_wanted(&self) -> bool {
        self.feeds.strong_count() > 0 && !self.state.lock().is_withdrawn
    }

    pub(crate) fn withdraw(self: &Arc<Self>) {
        self.state.lock().is_withdrawn = true;
        if let Some(feeds) = self.feeds.upgrade() {
            feeds.reports.lock().retain(|it| !Arc::ptr_eq(it, self));
        }
    }

    pub(crate) fn caught_up_to(&self, time: Instant) {
        let mut state = self.state.lock();
        state.caught_up_to = state.caught_up_to.max(time);
    }

    pub(crate) fn set_failure(&self, error: Option<&Error>) {
        let cause = error.map(Error::to_string);
        let before = std::mem::replace(&mut self.state.lock().failure, cause.clone());
        match (before, cause) {
            (None, Some(cause)) => {
                tracing::warn!(%cause, "writes to PostgreSQL will be followed late")
            }
            (Some(_), None) => tracing::info!("writes to PostgreSQL are followed again"),
            _ => {}
        }
    }

    /// Logs what is newly wrong. Gives the tags of the columns that are named and do not exist.
    pub(crate) fn set_tables(&self, tables: &[Table]) -> Vec<String> {
        let mut watched = Columns::new();
        for table in tables {
            for name in table.names() {
                watched.entry(name).or_default().extend(table.all_columns());
            }
        }
        let mut problems: Vec<_> = tables.iter().flat_map(|it| it.problem.clone()).collect();
        let mut state = self.state.lock();
        (state.watched, state.problems) = (Some(watched), problems.clone());
        drop(state);

        let unknown = self.feeds.upgrade().map_or(Vec::new(), |it| it.unknown());
        problems.extend(unknown.iter().map(Unknown::describe));
        let logged = std::mem::replace(&mut self.state.lock().logged, problems.clone());
        for problem in problems.iter().filter(|it| !logged.contains(it)) {
            tracing::error!("{problem}");
        }
        let tag = |it: &Unknown| Some(tags::column(&it.table, it.column.as_ref()?));
        unknown.iter().filter_map(tag).collect()
    }
}
