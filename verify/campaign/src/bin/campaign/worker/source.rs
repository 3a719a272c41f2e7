//! The source of truth that all workers share, and the record of what is done to it.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::try_join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use stampede_cached::{depends_on, just_invalidated};
use tokio::sync::{RwLock, RwLockReadGuard};

use super::functions::tag;
use super::traffic::{change, use_part};
use crate::history::{Act, Began, Event, Id, Journal, Query, Span, Time, Value, micros, now};
use crate::policy::{Function, Key, LEASE, REPLICA_DELAY, Reads, Tagging, Target, ms};

/// A [`Value`] as it is cached. Its maker is text, so that it can be found in `MONITOR`'s lines.
#[derive(Clone, Serialize, Deserialize)]
pub struct Row {
    maker: String,
    version: u64,
    padding: String,
}

pub const MAKER_MARK: &str = "<maker ";
/// Over the size from which the library gives a value a connection of its own.
const LARGE: usize = 140_000;
/// Over the number of dependencies that a value holds exactly.
const MANY_TAGS: u32 = 10_001;

impl From<Value> for Row {
    fn from(Value { maker, version }: Value) -> Self {
        Self {
            maker: format!("{MAKER_MARK}{maker}>"),
            version,
            padding: String::new(),
        }
    }
}

/// The maker that `text` names first.
pub fn maker_in(text: &str) -> Option<Id> {
    text.split_once(MAKER_MARK)?
        .1
        .split_once('>')?
        .0
        .parse()
        .ok()
}

impl From<&Row> for Value {
    fn from(row: &Row) -> Self {
        // No act has the id 0, so the checker reports it.
        Self {
            maker: maker_in(&row.maker).unwrap_or(0),
            version: row.version,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Refused;

pub const PANIC: &str = "the body panics on purpose";

pub struct Source {
    pub journal: Journal,
    /// Asks for a load that is slow enough for a fault to hit, and says when it has begun.
    pub wants_target: AtomicBool,
    pub wants_burst: AtomicBool,
    /// A key's file has the time of each write, since appending is atomic among processes. Their
    /// number is its version.
    rows: PathBuf,
    acts: AtomicU64,
    rng: Mutex<StdRng>,
    /// Each change that nobody awaits holds this for reading.
    changing: RwLock<()>,
}

/// A load or a change in progress. Dropping it records its end.
pub struct Running {
    source: &'static Source,
    pub id: Id,
    pub ok: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        let (journal, id, ok) = (&self.source.journal, self.id, self.ok);
        journal.note(&Event::Ended { id, at: now(), ok });
        journal.flush();
    }
}

/// A body at work. Dropping it records that.
struct Working<'a> {
    source: &'a Source,
    since: Time,
    function: Function,
    rows: &'a [u32],
}

impl Drop for Working<'_> {
    fn drop(&mut self) {
        if self.function.has_origin() {
            self.source.journal.note(&Event::Query(Query {
                process: std::process::id(),
                span: Span(self.since, now()),
                function: self.function,
                rows: self.rows.into(),
            }));
        }
    }
}

impl Source {
    pub fn new(journals: &Path, rows: PathBuf, seed: u64) -> Self {
        Self {
            journal: Journal::create(journals),
            wants_target: AtomicBool::new(false),
            wants_burst: AtomicBool::new(false),
            rows,
            acts: AtomicU64::new(0),
            rng: Mutex::new(StdRng::seed_from_u64(seed)),
            changing: RwLock::new(()),
        }
    }

    pub fn below(&self, end: u32) -> u32 {
        self.rng.lock().unwrap().random_range(0..end)
    }

    /// What a body reads.
    fn version(&self, key: Key) -> u64 {
        let delay = match key.0.reads() {
            Reads::Primary => 0,
            Reads::Either if just_invalidated() => 0,
            Reads::Either | Reads::Replica => micros(REPLICA_DELAY),
        };
        let file = fs::read(self.rows.join(key.in_redis())).unwrap_or_default();
        let (writes, visible) = (file.as_chunks().0.iter(), now() - delay);
        let is_visible = |time: &&[u8; 8]| Time::from_le_bytes(**time) <= visible;
        writes.take_while(is_visible).count() as u64
    }

    /// Raises a key's version, and gives the new one.
    pub fn write(&self, key: Key) -> u64 {
        let append = || {
            let path = self.rows.join(key.in_redis());
            let mut file = File::options().create(true).append(true).open(path)?;
            file.write_all(&now().to_le_bytes())?;
            file.stream_position()
        };
        append().expect("cannot write to the source") / size_of::<Time>() as u64
    }

    /// `version` is read after the clock, so a load never seems younger than what it read.
    pub fn begin(
        &'static self,
        act: Act,
        target: Target,
        version: impl FnOnce() -> Option<u64>,
    ) -> Running {
        let process = std::process::id();
        let id = u64::from(process) * 1_000_000_000 + self.acts.fetch_add(1, Relaxed);
        let (at, version) = (now(), version());
        self.journal.note(&Event::Began(Began {
            id,
            process,
            at,
            act,
            target,
            version,
        }));
        self.journal.flush();
        Running {
            source: self,
            id,
            ok: false,
        }
    }

    fn change_after(&'static self, delay: Duration, key: Key) {
        if let Some(changing) = self.start_changing() {
            tokio::spawn(async move {
                if !delay.is_zero() {
                    tokio::time::sleep(delay).await;
                }
                change(self, key).await;
                drop(changing);
            });
        }
    }

    /// `None` once the worker is about to end.
    pub fn start_changing(&self) -> Option<RwLockReadGuard<'_, ()>> {
        self.changing.try_read().ok()
    }

    /// Waits for the changes that nobody awaits, and lets no more start. One that the
    /// runtime's end cut short would be recorded as having failed.
    pub async fn stop_changing(&self) {
        std::mem::forget(self.changing.write().await);
    }

    async fn work(&self, function: Function, rows: &[u32], length: Duration) {
        let _working = Working {
            source: self,
            since: now(),
            function,
            rows,
        };
        tokio::time::sleep(length).await;
    }

    /// Makes the cached calls of one key's load.
    async fn gather(&'static self, key: Key, id: Id) -> Result<(), Refused> {
        let mut parts = Vec::new();
        for inner in key.recipe() {
            parts.extend(use_part(self, key.0, inner).await?);
            // So that changes race with the rest of the load, and with its commit.
            if self.below(30) == 0 {
                self.change_after(ms(self.below(30).into()), inner);
            }
        }
        self.journal.note(&Event::MadeFrom { id, parts });
        if key.0 == Function::Summary {
            (0..MANY_TAGS).for_each(|number| depends_on(format!("idle:{number}")));
        }
        if key.0.policy().tagging == Tagging::Late {
            key.tag().map(tag).into_iter().for_each(depends_on);
        }
        Ok(())
    }

    /// The body of every cached function.
    pub async fn load(
        &'static self,
        function: Function,
        rows: &[u32],
    ) -> Result<Vec<Row>, Refused> {
        let begin = |&row| {
            let (key, mut version) = (Key(function, row), 0);
            let running = self.begin(Act::Load, Target::Key(key), || {
                version = self.version(key);
                Some(version)
            });
            (
                Value {
                    maker: running.id,
                    version,
                },
                running,
            )
        };
        let loads: Vec<_> = rows.iter().map(begin).collect();

        let length = if self.wants_target.swap(false, Relaxed) {
            println!("loading");
            ms(300)
        } else if self.below(500) == 0 {
            LEASE * 3 / 2
        } else {
            ms(self.below(40).into())
        };
        // Changes at random times would rarely meet a load of the functions that load seldom.
        let loads_seldom = function.policy().ttl > ms(4000) && !function.is_nested();
        let odds = if loads_seldom { 8 } else { 60 };
        if self.below(odds) == 0 {
            self.change_after(Duration::ZERO, Key(function, rows[0]));
        }
        self.work(function, rows, length).await;
        if function.is_nested() {
            let loads = rows.iter().zip(&loads);
            let gathers: Vec<_> = loads
                .map(|(&row, (value, _))| self.gather(Key(function, row), value.maker))
                .collect();
            try_join_all(gathers).await?;
            // It has given its permit up meanwhile, and must have it back.
            self.work(function, rows, ms(self.below(10).into())).await;
        }
        match self.below(1000) {
            0..10 => return Err(Refused),
            10..12 => std::panic::resume_unwind(Box::new(PANIC)),
            _ => {}
        }

        let finish = |(value, mut running): (Value, Running)| {
            running.ok = true;
            // The runtime has one thread, so this runs once the library has taken the value.
            tokio::spawn(async move {
                self.journal.note(&Event::Born {
                    id: value.maker,
                    at: now(),
                });
            });
            let padding = if function == Function::Large {
                LARGE
            } else {
                0
            };
            Row {
                padding: "x".repeat(padding),
                ..value.into()
            }
        };
        Ok(loads.into_iter().map(finish).collect())
    }
}
