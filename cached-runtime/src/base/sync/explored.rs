//! Stand-ins at which shuttle may switch threads. Time is virtual, and stands still unless a
//! test lets it run.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable};
use shuttle::future::JoinHandle;

pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU64};
pub(crate) use shuttle::sync::{MutexGuard, RwLockWriteGuard};
pub(crate) use shuttle::thread_local;

#[derive(Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(|poison| poison.into_inner())
    }
}

pub(crate) struct RwLock<T>(shuttle::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::RwLock::new(value))
    }

    pub(crate) fn read(&self) -> shuttle::sync::RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(|poison| poison.into_inner())
    }

    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(|poison| poison.into_inner())
    }
}

pub(crate) fn lock_eagerly<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock()
}

/// What one schedule has started. All of shuttle's threads share a real one, and so this.
#[derive(Default)]
struct World {
    now: Duration,
    /// By when they are due, and their number.
    timers: BTreeMap<(Duration, u64), Waker>,
    timers_ever: u64,
    /// The task that lets time run, while it has no timer to run to.
    timekeeper: Option<Waker>,
    drivers: Vec<JoinHandle<()>>,
    chores: Vec<(AbortHandle, JoinHandle<()>)>,
}

std::thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

/// Starts a schedule. What a failed one left cannot be dropped outside it.
pub(crate) fn reset() {
    std::mem::forget(WORLD.take());
}

pub(crate) fn blocks_rayon_worker() -> bool {
    false
}

pub(crate) fn this_thread() -> usize {
    0
}

pub(crate) fn drives_the_tasks_of(_: usize) -> bool {
    false
}

pub(crate) fn elapsed() -> Duration {
    WORLD.with_borrow(|world| world.now)
}

/// A timer's place in the [`World`].
pub(crate) struct Sleep((Duration, u64));

pub(crate) fn sleep(span: Duration) -> Sleep {
    WORLD.with_borrow_mut(|world| {
        world.timers_ever += 1;
        Sleep((world.now.saturating_add(span), world.timers_ever))
    })
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if elapsed() >= self.0.0 {
            return Poll::Ready(());
        }
        let timekeeper = WORLD.with_borrow_mut(|world| {
            world.timers.insert(self.0, cx.waker().clone());
            world.timekeeper.take()
        });
        timekeeper.into_iter().for_each(Waker::wake);
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        WORLD.with_borrow_mut(|world| world.timers.remove(&self.0));
    }
}

/// Moves the clock forward to `time`, and fires the timers that are due.
pub(crate) fn advance_to(time: Duration) {
    let due = WORLD.with_borrow_mut(|world| {
        world.now = world.now.max(time);
        let later = world.timers.split_off(&(world.now, u64::MAX));
        std::mem::replace(&mut world.timers, later)
    });
    due.into_values().for_each(Waker::wake);
}

/// From now on the clock may jump to the next timer at any step, but never past `end`. So whatever
/// waits for longer is reported as a deadlock.
pub(crate) fn let_time_run(end: Duration) {
    let next_timer = move |cx: &mut Context<'_>| {
        WORLD.with_borrow_mut(|world| match world.timers.first_key_value() {
            Some((&(due, _), _)) if due <= end => Poll::Ready(due),
            _ => {
                world.timekeeper = Some(cx.waker().clone());
                Poll::Pending
            }
        })
    };
    spawn_chore(async move {
        loop {
            shuttle::future::yield_now().await;
            advance_to(poll_fn(next_timer).await);
        }
    });
}

pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    let task = shuttle::future::spawn(task);
    WORLD.with_borrow_mut(|world| world.drivers.push(task));
}

pub(crate) fn spawn_chore(task: impl Future<Output = ()> + Send + 'static) {
    let (task, stop) = abortable(task);
    let task = shuttle::future::spawn(task.map(drop));
    WORLD.with_borrow_mut(|world| world.chores.push((stop, task)));
}

/// Waits for every driver. One that never ends is reported as a deadlock.
pub(crate) fn join_drivers() {
    while let Some(task) = WORLD.with_borrow_mut(|world| world.drivers.pop()) {
        block_on(task).unwrap();
    }
}

/// Ends a schedule.
pub(crate) fn stop_chores() {
    while let Some((stop, task)) = WORLD.with_borrow_mut(|world| world.chores.pop()) {
        stop.abort();
        block_on(task).unwrap();
    }
    drop(WORLD.take());
}

pub(crate) use shuttle::future::block_on;
