//! What happened, as the workers, the faults and `MONITOR` tell it.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use crate::policy::{Function, Key, Target};

/// Microseconds by the monotonic clock, which all processes of a machine share.
pub type Time = u64;
pub type Pid = u32;
/// Names a load of one key, or a change.
pub type Id = u64;

pub fn now() -> Time {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

pub const fn micros(span: Duration) -> u64 {
    span.as_micros() as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span(pub Time, pub Time);

impl Span {
    pub fn meets(self, other: Self) -> bool {
        self.0 <= other.1 && other.0 <= self.1
    }

    pub fn length(self) -> u64 {
        self.1.saturating_sub(self.0)
    }
}

/// What the functions return: the version of the source, and the load or `set` that read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Value {
    pub maker: Id,
    pub version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Read {
    Get,
    Peek,
    Refresh,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// One for each key; none from a `peek` that found nothing.
    Values(Vec<Value>),
    /// The error or the panic of a body.
    Failed,
    /// A panic that no body raised, or a batch that left a row out.
    Broken(String),
    /// The caller lost interest early, on purpose.
    Cancelled,
    /// The call had not ended long after every limit.
    Stuck,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub process: Pid,
    pub span: Span,
    pub read: Read,
    pub keys: Vec<Key>,
    /// The function whose body made it.
    pub within: Option<Function>,
    pub answer: Answer,
}

/// A stretch in which a body of the `Origin`'s functions is at work, and so must hold a permit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    pub process: Pid,
    pub span: Span,
    pub function: Function,
    pub rows: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Act {
    Load,
    Set,
    Invalidate,
    InvalidateIf,
    Refresh,
}

/// The start of a load or a change. It is on disk before the act goes on, to survive `kill -9`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Began {
    pub id: Id,
    pub process: Pid,
    pub at: Time,
    pub act: Act,
    pub target: Target,
    /// The version of the source, if the target is one key.
    pub version: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FaultKind {
    Kill,
    Pause,
    Delay,
    Reset,
    /// Connections are refused.
    Cut,
    /// Bytes are held back in one direction, and delivered late.
    Hold,
    PartitionToRedis,
    PartitionFromRedis,
    Flush,
    Evict,
    Full,
    PauseRedis,
    RestartRedis,
    Damage,
    Failover,
    KillMaster,
    Reshard,
    /// A worker makes hundreds of calls at once, each for another key. It excuses nothing.
    Burst,
    /// The password changes, and the connections that logged in with the old one are closed.
    Rotate,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fault {
    pub kind: FaultKind,
    pub span: Span,
    /// `None` for a fault of the servers.
    pub victim: Option<Pid>,
    /// The one key that it touched.
    pub key: Option<Key>,
    /// Whether Redis lost the log of invalidations, or the end of it.
    pub lost_log: bool,
    /// What a `Delay` added to each round trip.
    pub lag: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    Call(Call),
    Began(Began),
    Ended {
        id: Id,
        at: Time,
        ok: bool,
    },
    /// By this time the library had started the clock of a load's value.
    Born {
        id: Id,
        at: Time,
    },
    /// The keys and the makers of the values that a load was made from.
    MadeFrom {
        id: Id,
        parts: Vec<(Key, Id)>,
    },
    /// The versions that a change wrote, of the keys that are read from the replica.
    Wrote {
        id: Id,
        versions: Vec<(Key, u64)>,
    },
    Query(Query),
    /// The process has asked for its share of the `Origin`.
    Joined {
        process: Pid,
        at: Time,
    },
    Stats {
        process: Pid,
        function: Function,
        entries: usize,
        bad_entries: u64,
    },
    /// A heartbeat was late: in a worker, or with `None` in Redis or the proxies.
    Stall {
        process: Option<Pid>,
        span: Span,
    },
    Fault(Fault),
    Gone {
        process: Pid,
        at: Time,
        crashed: bool,
    },
    Commit {
        id: Id,
        at: Time,
        landed: bool,
    },
    /// A lease was granted or renewed.
    Leased {
        key: Key,
        holder: Pid,
        at: Time,
    },
    Released {
        key: Key,
        at: Time,
    },
    NoExpiry {
        key: String,
    },
}

/// One process's part of the history: a file with an event on each line.
pub struct Journal(Mutex<BufWriter<File>>);

impl Journal {
    pub fn create(folder: &Path) -> Self {
        let path = folder.join(format!("{}.jsonl", std::process::id()));
        let file = File::create(path).expect("cannot create the journal");
        Self(Mutex::new(BufWriter::new(file)))
    }

    pub fn note(&self, event: &Event) {
        let mut line = serde_json::to_vec(event).expect("an event is plain data");
        line.push(b'\n');
        let written = self.0.lock().unwrap().write_all(&line);
        written.expect("cannot write the journal");
    }

    pub fn flush(&self) {
        let flushed = self.0.lock().unwrap().flush();
        flushed.expect("cannot write the journal");
    }
}

/// The events of every journal in a folder.
pub fn read(folder: &Path) -> std::io::Result<Vec<Event>> {
    let mut events = Vec::new();
    for entry in fs::read_dir(folder)? {
        let text = fs::read_to_string(entry?.path())?;
        // A killed process may leave half a line.
        for line in text
            .split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
        {
            events.push(serde_json::from_str(line)?);
        }
    }
    Ok(events)
}

/// Turns the gaps between beats into stalls.
pub struct Heartbeat {
    process: Option<Pid>,
    last: Time,
}

impl Heartbeat {
    pub const PERIOD: Duration = Duration::from_millis(10);

    pub fn new(process: Option<Pid>) -> Self {
        Self {
            process,
            last: now(),
        }
    }

    pub fn beat(&mut self, journal: &Journal) {
        let span = Span(self.last, now());
        self.last = span.1;
        if span.length() > 3 * micros(Self::PERIOD) {
            journal.note(&Event::Stall {
                process: self.process,
                span,
            });
            journal.flush();
        }
    }
}
