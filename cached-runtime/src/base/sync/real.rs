//! Tasks and timers are the current tokio runtime's. A thread that has none, or that a synchronous
//! call is blocking, uses a runtime of the library's, which starts at its first use.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::Ordering::{Acquire, Release};
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
pub(crate) use std::thread_local;
use std::time::Duration;

pub(crate) use parking_lot::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};
use tokio::runtime::{Builder, Handle, Id, Runtime, RuntimeFlavor};
pub(crate) use tokio::time::Sleep;

use crate::base::OnDrop;

thread_local! {
    /// The thread's own runtime cannot run while this is set.
    static IS_BLOCKED: Cell<bool> = const { Cell::new(false) };
    /// The runtime that this thread last found to have timers.
    static HAS_TIMERS: Cell<Option<Id>> = const { Cell::new(None) };
    static SPARE_UNPARKER: Cell<Option<Arc<Unparker>>> = const { Cell::new(None) };
}

/// Takes a lock that is held for less time than it takes to yield the core.
#[inline]
pub(crate) fn lock_eagerly<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    #[cold]
    fn spin<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        let attempt = |_| {
            (0..4).for_each(|_| std::hint::spin_loop());
            (!mutex.is_locked()).then(|| mutex.try_lock())?
        };
        (0..32).find_map(attempt).unwrap_or_else(|| mutex.lock())
    }
    mutex.try_lock().unwrap_or_else(|| spin(mutex))
}

/// The library's runtime. A child of `fork` inherits it without its thread, and adds one of its own.
struct OwnRuntime {
    runtime: Runtime,
    process: u32,
    in_child: OnceLock<Box<OwnRuntime>>,
}

static OWN_RUNTIME: OnceLock<Box<OwnRuntime>> = OnceLock::new();

fn newest_runtime() -> Option<&'static OwnRuntime> {
    let first = OWN_RUNTIME.get();
    Some(std::iter::successors(first, |own| own.in_child.get()).last()?)
}

/// It has one thread, and is `multi_thread` only for the sake of [`block_on`].
fn own_runtime() -> &'static Runtime {
    let process = std::process::id();
    let place = match newest_runtime() {
        Some(own) if own.process == process => return &own.runtime,
        Some(parents) => &parents.in_child,
        None => &OWN_RUNTIME,
    };
    let start = || {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(1).thread_name("stampede-tasks");
        let runtime = (builder.enable_all().build())
            .expect("stampede-cached needs a thread for its timers outside a tokio runtime");
        Box::new(OwnRuntime {
            runtime,
            process,
            in_child: OnceLock::new(),
        })
    };
    &place.get_or_init(start).runtime
}

fn runtime() -> Option<Handle> {
    Handle::try_current().ok().filter(|_| !IS_BLOCKED.get())
}

/// Tells apart the threads that are alive. Unlike a `ThreadId`, it can be read while a thread ends.
#[inline]
pub(crate) fn this_thread() -> usize {
    IS_BLOCKED.with(|own| std::ptr::from_ref(own).addr())
}

/// Whether this is `thread`, and no other thread runs the tasks that it has spawned.
pub(crate) fn drives_the_tasks_of(thread: usize) -> bool {
    let is_alone = |runtime: Handle| runtime.runtime_flavor() == RuntimeFlavor::CurrentThread;
    thread == this_thread() && Handle::try_current().is_ok_and(is_alone)
}

/// Whether a synchronous call is blocking one of rayon's worker threads.
pub(crate) fn blocks_rayon_worker() -> bool {
    IS_BLOCKED.get() && rayon_core::current_thread_index().is_some()
}

pub(crate) fn sleep(span: Duration) -> Sleep {
    if Handle::try_current().is_err_and(|error| error.is_thread_local_destroyed()) {
        // The thread is ending, and can no longer enter a runtime.
        let made = thread::spawn(move || sleep(span)).join();
        return made.expect("a new thread can make a timer");
    }
    let _own = runtime().is_none().then(|| own_runtime().enter());
    tokio::time::sleep(span)
}

/// # Panics
/// On a tokio runtime without timers. The task would panic too, but unseen.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    match runtime() {
        Some(runtime) => {
            if HAS_TIMERS.get() != Some(runtime.id()) {
                drop(tokio::time::sleep(Duration::ZERO));
                HAS_TIMERS.set(Some(runtime.id()));
            }
            runtime.spawn(task)
        }
        None => own_runtime().spawn(task),
    };
}

/// Spawns housekeeping, which can wait for a blocked thread.
pub(crate) fn spawn_chore(task: impl Future<Output = ()> + Send + 'static) {
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn(task)),
        Err(error) if error.is_missing_context() => drop(own_runtime().spawn(task)),
        // The thread is ending.
        Err(_) => {}
    }
}

struct Unparker {
    thread: Thread,
    is_woken: AtomicBool,
}

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Release);
        self.thread.unpark();
    }
}

/// Blocks the thread until `future` ends, inside a runtime or outside. It may be nested.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let is_current =
        |own: &Runtime| Handle::try_current().is_ok_and(|h| h.id() == own.handle().id());
    match newest_runtime().is_some_and(|own| is_current(&own.runtime)) {
        // Another thread takes over the timers and the loads that `future` may be waiting for.
        true => tokio::task::block_in_place(|| park_on(future)),
        false => park_on(future),
    }
}

thread_local! {
    /// It is first used after a blocking call, so it is dropped before the locals that the call used.
    static ENDING: OnDrop<fn()> = OnDrop::new(|| HAS_ENDED.set(true));
    static HAS_ENDED: Cell<bool> = const { Cell::new(false) };
}

fn park_on<T>(future: impl Future<Output = T>) -> T {
    let outer = IS_BLOCKED.replace(true);
    let _restore = OnDrop::new(|| IS_BLOCKED.set(outer));
    // A subscriber may panic once its thread-locals are gone, which in a destructor aborts.
    let _silence =
        (HAS_ENDED.get()).then(|| tracing::dispatcher::set_default(&tracing::Dispatch::none()));
    // A task that has spent its budget would otherwise be told to yield, which it cannot here.
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    // It is taken out, so that a nested call has one of its own.
    let spare = SPARE_UNPARKER.try_with(Cell::take).ok().flatten();
    let unparker = spare.unwrap_or_else(|| {
        Arc::new(Unparker {
            thread: thread::current(),
            is_woken: AtomicBool::new(false),
        })
    });
    let waker = Waker::from(unparker.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            let _ = SPARE_UNPARKER.try_with(|spare| spare.set(Some(unparker)));
            let _ = ENDING.try_with(|_| ());
            return output;
        }
        while !unparker.is_woken.swap(false, Acquire) {
            thread::park();
        }
    }
}
