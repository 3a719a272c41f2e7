//! The threads that read, for all stores of the process. Each has one [`Line`], which a later thread
//! inherits, so their memory follows the most threads that ever read at once.

mod barrier;
mod hits;
mod membarrier;
#[cfg(all(test, loom))]
mod model;
mod protocol;

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, fence};

pub(super) use hits::{Hits, OwnHits};
pub(super) use protocol::Searches;
use protocol::{Leave, Reader};

use crate::base::sync::{AtomicU64, thread_local};

/// Keeps its content off the cache lines of whatever lies around it.
#[derive(Default)]
#[repr(align(128))]
struct Apart<T>(T);

#[derive(Default)]
struct Line {
    reader: Apart<Reader>,
    hits: OwnHits,
    is_claimed: AtomicBool,
    next: OnceLock<Box<Line>>,
}

#[cfg(not(shuttle))]
static FIRST: std::sync::LazyLock<Line> = std::sync::LazyLock::new(Line::default);
#[cfg(shuttle)]
shuttle::lazy_static! { static ref FIRST: Line = Line::default(); }

fn lines() -> impl Iterator<Item = &'static Line> {
    std::iter::successors(Some(&*FIRST), |line| line.next.get().map(Box::as_ref))
}

fn readers() -> impl Iterator<Item = &'static Reader> {
    lines().map(|line| &line.reader.0)
}

/// The sole use of a line.
struct Claim(&'static Line);

impl Claim {
    fn new() -> Self {
        let mut line = &*FIRST;
        while line.is_claimed.load(Relaxed) || line.is_claimed.swap(true, Acquire) {
            line = line.next.get_or_init(Box::default);
        }
        Self(line)
    }
}

impl Drop for Claim {
    #[inline]
    fn drop(&mut self) {
        self.0.is_claimed.store(false, Release);
    }
}

/// A claim that lasts as long as its thread.
struct Tenure(Claim);

impl Drop for Tenure {
    fn drop(&mut self) {
        let _ = OWN.try_with(|own| own.set(None));
    }
}

thread_local! {
    /// The line of `TENURE`. With no destructor, it is reached in one load.
    static OWN: Cell<Option<&'static Line>> = const { Cell::new(None) };
    static TENURE: Tenure = Tenure(Claim::new());
}

/// The line for a thread's first read. A read beside another, as from a value's `Clone`, and one from
/// the destructor of a thread-local borrow a line. So no two reads ever share one, and they may end
/// in any order.
#[cold]
fn find_line() -> (&'static Line, Option<Claim>) {
    match TENURE.try_with(|tenure| tenure.0.0) {
        Ok(line) if line.reader.0.idle().is_some() => {
            let _ = OWN.try_with(|own| own.set(Some(line)));
            (line, None)
        }
        _ => {
            let claim = Claim::new();
            (claim.0, Some(claim))
        }
    }
}

/// To be called before a store is made.
pub(super) fn prepare() {
    membarrier::prepare();
}

/// What a search has found. It is not freed while this lives.
pub(super) struct Held<T> {
    pub(super) found: *const T,
    pub(super) hits: &'static OwnHits,
    _leave: Leave<'static>,
    _borrowed: Option<Claim>,
}

/// Why a read has nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Missed {
    Absent,
    /// A shortcut did not apply, and a full read may yet find the entry.
    Unsure,
}

/// Holds what `search` finds. Nothing that `search` can reach is freed while it runs, and it must
/// not read. Unless it `may_borrow` a line, it only tries the thread's own.
#[inline(always)]
pub(super) fn read<T>(
    may_borrow: bool,
    search: impl FnOnce() -> Option<*const T>,
) -> Result<Held<T>, Missed> {
    let own = OWN.try_with(Cell::get).ok().flatten();
    let (line, idle, borrowed) = match own.and_then(|line| Some((line, line.reader.0.idle()?))) {
        Some((line, idle)) => (line, idle, None),
        None if may_borrow => {
            let (line, borrowed) = find_line();
            (line, line.reader.0.idle().expect("it is free"), borrowed)
        }
        None => return Err(Missed::Unsure),
    };
    let (found, leave) = idle.read(search).ok_or(Missed::Absent)?;
    Ok(Held {
        found,
        hits: &line.hits,
        _leave: leave,
        _borrowed: borrowed,
    })
}

/// Notes the searches that may have seen whatever was unlinked before this call.
pub(super) fn searches() -> Searches<'static> {
    Searches::note(readers)
}

/// The addresses of the entries that are being read.
pub(super) fn held() -> Vec<usize> {
    protocol::held(readers())
}
