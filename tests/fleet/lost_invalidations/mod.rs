//! Invalidations that a process could miss.

mod eviction;
mod gap;
mod install;
mod overrides;
mod processes;

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use crate::support::Simulated;

/// An origin in which every row has the same version.
#[derive(Default)]
struct Table {
    version: AtomicU32,
    reads: AtomicUsize,
    is_down: AtomicBool,
}

type Db = &'static Table;

impl Table {
    fn new() -> Db {
        Box::leak(Box::default())
    }

    fn read(&self) -> u32 {
        self.reads.fetch_add(1, SeqCst);
        self.version.load(SeqCst)
    }

    fn edit(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    fn reads(&self) -> usize {
        self.reads.load(SeqCst)
    }
}
