//! Frees the entries that are of no more use, even if nobody calls. A task sleeps until the first
//! one is due, and ends when none will be.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;

use super::{Engine, Locked};
use crate::base::OnDrop;
use crate::base::clock::{self, SharedTime, Time};
use crate::base::sync::{Mutex, sleep, spawn_chore, unless};
use crate::model::{Meta, tokens};

/// The shortest time between two scans, unless `idle` calls for less.
const REST: Duration = Duration::from_secs(1);
/// The rest that a scan earns for each entry that it leaves. This keeps scanning under a hundredth
/// of a core.
const REST_PER_ENTRY: Duration = Duration::from_micros(10);
/// The longest rest. It is also how often the task asks whether a tag or a dependency has been
/// invalidated, since nothing tells a cache of that.
const LONGEST_REST: Duration = Duration::from_secs(20);
/// A scan lets other tasks run after this many entries.
const ENTRIES_PER_TURN: usize = 1024;

/// When an engine's entries are scanned next.
pub(super) struct Sweeper {
    /// No entry ends before this. A write lowers it under its shard's lock, and a scan resets it
    /// before it locks any, so one of the two takes note of each entry.
    first_end: SharedTime,
    /// Some entry has tags or dependencies. It is set and reset in the same way.
    has_tokens: AtomicBool,
    /// A write has changed one of those, and the task's alarm may now be too late.
    has_news: AtomicBool,
    plan: Mutex<Plan>,
    task: Arc<Task>,
}

#[derive(Default)]
struct Plan {
    /// When the task means to wake.
    alarm: Time,
    last_scan: Scan,
}

#[derive(Default)]
struct Scan {
    began: Time,
    /// [`tokens::epoch`] at that time.
    epoch: u64,
    /// The entries that it left, which is the work that it did in vain.
    kept: u32,
    /// When the last of those ends.
    last_end: Time,
}

#[derive(Default)]
struct Task {
    is_alive: AtomicBool,
    nudge: Notify,
}

/// Lets the next write start a new task, also when the runtime drops this one.
struct Running(Arc<Task>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.is_alive.store(false, Release);
    }
}

impl Default for Sweeper {
    fn default() -> Self {
        Self {
            first_end: SharedTime::new(Time::NEVER),
            has_tokens: AtomicBool::new(false),
            has_news: AtomicBool::new(false),
            plan: Mutex::default(),
            task: Arc::default(),
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.task.nudge.notify_one();
    }
}

impl Sweeper {
    /// Asks for a scan at `end`. Like [`Engine::schedule_sweep`], it is called under a shard's lock, and
    /// writes only what is new, since all threads share it.
    #[inline]
    pub(super) fn expect(&self, end: Time) {
        if end < self.first_end.get() {
            self.first_end.lower_to(end);
            self.has_news.store(true, Release);
        }
    }

    fn is_needed(&self) -> bool {
        self.first_end.get() != Time::NEVER || self.has_tokens.load(Relaxed)
    }
}

impl Engine {
    /// Has an entry freed in time, and says when it ends.
    #[inline]
    pub(super) fn schedule_sweep(&self, meta: &Meta) -> Time {
        let (sweeper, end) = (&self.sweeper, self.end_of(meta));
        sweeper.expect(end);
        if meta.has_tokens() && !sweeper.has_tokens.load(Relaxed) {
            sweeper.has_tokens.store(true, Relaxed);
            sweeper.has_news.store(true, Release);
        }
        end
    }

    /// Releases a shard after a write, counts what has left, and sees that the sweeper will wake in
    /// time. Dropping the result runs the destructors of the user's values and errors.
    pub(super) fn unlock(self: &Arc<Self>, mut locked: Locked<'_>) -> impl Sized + use<> {
        let failures = locked.state().failures.take_forgotten(&self.kept_failures);
        let removed = locked.release();
        self.count_removed(&removed);
        self.wake_sweeper();
        (failures, removed)
    }

    #[inline]
    pub(super) fn wake_sweeper(self: &Arc<Self>) {
        let sweeper = &self.sweeper;
        let has_died = !sweeper.task.is_alive.load(Acquire) && sweeper.is_needed();
        if has_died || sweeper.has_news.load(Relaxed) || self.store.has_garbage() {
            self.set_alarm();
        }
    }

    #[cold]
    fn set_alarm(self: &Arc<Self>) {
        let Sweeper { task, has_news, .. } = &self.sweeper;
        let mut plan = self.sweeper.plan.lock();
        has_news.swap(false, Acquire);
        let due = self.next_round(&plan.last_scan);
        if due != Time::NEVER && !task.is_alive.swap(true, Acquire) {
            plan.alarm = due;
            drop(plan);
            spawn_chore(sweep(Arc::downgrade(self), Running(task.clone()), due));
        } else if due < plan.alarm {
            plan.alarm = due;
            task.nudge.notify_one();
        }
    }

    /// When entries will have ended, and the rest after the last scan is over.
    fn next_scan(&self, last: &Scan) -> Time {
        // With the sixteenth in `Policy::idle_until`, an idle value is freed less than a quarter late.
        let idle = self.spec.policy.idle;
        let longest = idle.map_or(LONGEST_REST, |idle| LONGEST_REST.min(idle / 8));
        // A rest ends early once the entries that earned it have left or ended.
        let entries = self.store.size().entries.min(last.kept as usize) as u32;
        let earned = (REST_PER_ENTRY * entries).min(last.last_end - last.began);
        (last.began + earned.max(REST).min(longest)).max(self.sweeper.first_end.get())
    }

    fn next_round(&self, last: &Scan) -> Time {
        let pause = match self.store.has_garbage() {
            true => REST,
            false if self.sweeper.has_tokens.load(Relaxed) => LONGEST_REST,
            false => Duration::MAX,
        };
        self.next_scan(last).min(clock::now() + pause)
    }

    fn is_scan_due(&self) -> bool {
        let last = &self.sweeper.plan.lock().last_scan;
        let may_be_invalid = self.sweeper.has_tokens.load(Relaxed) && last.epoch != tokens::epoch();
        may_be_invalid || self.next_scan(last) <= clock::now()
    }

    async fn scan(self: &Arc<Self>) {
        let mut scan = Scan {
            began: clock::now(),
            epoch: tokens::epoch(),
            ..Scan::default()
        };
        // If the runtime drops this task midway, the next one starts with a scan.
        let unfinished = OnDrop::new(|| self.sweeper.expect(Time::ZERO));
        self.sweeper.first_end.set(Time::NEVER);
        self.sweeper.has_tokens.store(false, Relaxed);
        let mut shards = self.store.shards();
        let mut unbroken = 0;
        while let Some(scanned) = shards.next().map(|it| self.scan_shard(it, &mut scan)) {
            unbroken += scanned;
            if unbroken >= ENTRIES_PER_TURN {
                unbroken = 0;
                tokio::task::yield_now().await;
            }
        }
        unfinished.cancel();
        self.sweeper.plan.lock().last_scan = scan;
    }

    /// Says how many entries it looked at.
    fn scan_shard(self: &Arc<Self>, mut locked: Locked<'_>, scan: &mut Scan) -> usize {
        let entries = locked.entries().len();
        let state = locked.state();
        state.flights.shrink();
        self.sweeper.expect(state.failures.expire(scan.began));
        locked.retain(|meta| {
            let is_useful =
                self.end_of(meta) > scan.began && (meta.is_valid() || self.keeps_invalidated());
            if is_useful {
                scan.kept += 1;
                scan.last_end = scan.last_end.max(self.schedule_sweep(meta));
            }
            is_useful
        });
        self.unlock(locked);
        entries
    }
}

async fn sweep(engine: Weak<Engine>, running: Running, mut alarm: Time) {
    loop {
        let timer = unless(running.0.nudge.notified(), sleep(alarm - clock::now()));
        let is_due = timer.await.is_some();
        let Some(engine) = engine.upgrade() else {
            return;
        };
        // A nudge only moves the alarm.
        if is_due {
            if engine.is_scan_due() {
                // Every cache that holds anything keeps this task, so it is kept small.
                Box::pin(engine.scan()).await;
            }
            while !engine.store.collect().is_empty() {
                tokio::task::yield_now().await;
            }
        }
        let mut plan = engine.sweeper.plan.lock();
        if is_due {
            plan.alarm = engine.next_round(&plan.last_scan);
        }
        alarm = plan.alarm;
        if alarm == Time::NEVER {
            // Under the lock, so that a write either is seen here or starts a new task.
            return drop(running);
        }
    }
}
