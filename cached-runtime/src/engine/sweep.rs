//! Frees expired entries that nobody reads. A task sleeps until the first one is due, and ends when
//! the store is empty.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use tokio::sync::Notify;

use super::{Engine, Locked};
use crate::base::clock::{self, Time};
use crate::base::sync::{sleep, spawn_chore};

/// The shortest time between two rounds.
const REST: Duration = Duration::from_secs(1);
/// The rest that a scan earns for each entry that it leaves, which keeps scanning under a hundredth of a core.
const REST_PER_ENTRY: Duration = Duration::from_micros(10);
/// Slots that are scanned under one hold of the lock.
const CHUNK: u32 = 1024;

pub(super) struct Schedule {
    /// Nothing expires before this.
    first_expiry: Time,
    last_scan: Scan,
    /// When the task means to wake.
    alarm: Time,
    /// That is within a [`REST`], so no write can call for an earlier time.
    is_soon: bool,
    task: Arc<Task>,
}

#[derive(Default)]
struct Scan {
    began: Time,
    /// The entries that it left, which is the work that it did in vain.
    kept: u32,
    /// When the last of those expires.
    last_expiry: Time,
}

#[derive(Default)]
struct Task {
    alive: AtomicBool,
    nudge: Notify,
}

/// Lets the next write start a new task, also when the runtime drops this one.
struct Running(Arc<Task>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.alive.store(false, Release);
    }
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            first_expiry: Time::NEVER,
            last_scan: Scan::default(),
            alarm: Time::NEVER,
            is_soon: false,
            task: Arc::default(),
        }
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        self.task.nudge.notify_one();
    }
}

impl Schedule {
    pub(super) fn expect(&mut self, expiry: Time) {
        self.first_expiry = self.first_expiry.min(expiry);
    }

    fn wakes_soon(&self) -> bool {
        self.is_soon && self.task.alive.load(Acquire)
    }

    /// Moves the alarm forward to `due`. Gives the guard of a task that must be started for it.
    fn wake_by(&mut self, due: Time) -> Option<Running> {
        if due != Time::NEVER && !self.task.alive.load(Acquire) {
            self.task.alive.store(true, Release);
            self.alarm = due;
            return Some(Running(self.task.clone()));
        }
        if due + REST < self.alarm {
            self.alarm = due;
            self.task.nudge.notify_one();
        }
        None
    }

    /// A rest ends early once the entries that earned it have left or expired.
    fn next_scan(&self, entries: u32) -> Time {
        let scan = &self.last_scan;
        let rested = scan.began + REST_PER_ENTRY * scan.kept.min(entries);
        let rested = rested.min(scan.last_expiry).max(scan.began + REST);
        self.first_expiry.max(rested)
    }
}

fn next_scan(locked: &mut Locked<'_>) -> Time {
    let entries = locked.slots();
    locked.state().sweeper.next_scan(entries)
}

fn next_round(locked: &mut Locked<'_>) -> Time {
    let collection = locked.has_garbage().then(|| clock::coarse_now() + REST);
    next_scan(locked).min(collection.unwrap_or(Time::NEVER))
}

/// Has the sweeper wake in time. Gives the guard of a task that must be started, and its alarm.
fn plan(locked: &mut Locked<'_>) -> (Option<Running>, Time) {
    let (due, has_garbage) = (next_round(locked), locked.has_garbage());
    let sweeper = &mut locked.state().sweeper;
    let starting = sweeper.wake_by(due);
    sweeper.is_soon = has_garbage && sweeper.alarm <= due;
    (starting, due)
}

impl Engine {
    /// Releases the lock after a write, and sees that the sweeper will wake in time for it.
    /// Dropping the result runs the destructors of the user's values and errors that have left.
    pub(super) fn unlock(self: &Arc<Self>, mut locked: Locked<'_>) -> impl Sized + use<> {
        let forgotten = locked.state().failures.take_forgotten();
        let starting = (!locked.state().sweeper.wakes_soon()).then(|| plan(&mut locked));
        let freed = locked.release();
        if let Some((Some(running), due)) = starting {
            spawn_chore(sweep(Arc::downgrade(self), running, due));
        }
        (forgotten, freed)
    }

    async fn scan(&self) {
        let now = clock::now();
        let slots = {
            let mut locked = self.store.lock_all();
            if now < next_scan(&mut locked) {
                return;
            }
            let state = locked.state();
            state.flights.shrink();
            state.sweeper.first_expiry = state.failures.expire(now);
            locked.slots()
        };
        let mut scan = Scan {
            began: now,
            ..Scan::default()
        };
        for start in (0..slots).step_by(CHUNK as usize).rev() {
            {
                let mut locked = self.store.lock_all();
                for slot in (start..start.saturating_add(CHUNK).min(slots)).rev() {
                    let Some(meta) = locked.at(slot).map(|entry| entry.meta()) else {
                        continue;
                    };
                    let end = self.end_of(meta);
                    if end <= now || !meta.tags_hold() {
                        locked.remove_at(slot);
                    } else {
                        locked.state().sweeper.expect(end);
                        scan.kept += 1;
                        scan.last_expiry = scan.last_expiry.max(end);
                    }
                }
                locked.release();
            }
            if start > 0 {
                tokio::task::yield_now().await;
            }
        }
        self.store.lock_all().state().sweeper.last_scan = scan;
    }

    async fn collect(self: &Arc<Self>) {
        self.unlock(self.store.lock_all());
        self.store.collect();
        while self.store.has_backlog() {
            tokio::task::yield_now().await;
            self.store.collect();
        }
    }
}

async fn sweep(engine: Weak<Engine>, running: Running, mut alarm: Time) {
    loop {
        // Every cache that holds anything keeps this task, so it is kept small.
        let is_due = {
            let mut nudged = pin!(running.0.nudge.notified());
            let mut due = pin!(sleep(alarm - clock::now()));
            poll_fn(|cx| match due.as_mut().poll(cx) {
                Poll::Ready(()) => Poll::Ready(true),
                Poll::Pending => nudged.as_mut().poll(cx).map(|()| false),
            })
            .await
        };
        let Some(engine) = engine.upgrade() else {
            return;
        };
        // A nudge only moves the alarm. Collecting on each would interrupt the other cores for every
        // eviction.
        if is_due {
            Box::pin(engine.scan()).await;
            engine.collect().await;
        }
        let mut locked = engine.store.lock_all();
        alarm = next_round(&mut locked);
        let sweeper = &mut locked.state().sweeper;
        (sweeper.alarm, sweeper.is_soon) = (alarm, false);
        if alarm == Time::NEVER {
            // Under the lock, so that a write either is seen here or starts a new task.
            return drop(running);
        }
    }
}
