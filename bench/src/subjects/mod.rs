//! The caches under test, each behind the same call.

pub mod peers;

use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use crate::keys::Key;

pub const OURS: &str = "**stampede-cached**";

/// Longer than any run, so that nothing expires.
pub const TTL: Duration = Duration::from_secs(3600);

/// A cached function from a key to its [`Key::value`].
pub trait Subject<K: ?Sized>: Send + Sync + 'static {
    fn call(&self, key: &K) -> impl Future<Output = u64> + Send;
}

/// Makes a [`Subject`] of a function that has a caching attribute.
macro_rules! subject {
    (|$key:ident: &$type:ty| $call:expr) => {{
        struct Function;
        impl $crate::subjects::Subject<$type> for Function {
            #[inline(always)]
            fn call(&self, $key: &$type) -> impl Future<Output = u64> + Send {
                $call
            }
        }
        Function
    }};
}
pub(crate) use subject;

#[repr(align(128))]
struct Count(AtomicU64);

/// One for each thread, or nearly, so that counting a miss does not slow another thread's.
static LOADS: [Count; 64] = [const { Count(AtomicU64::new(0)) }; 64];

thread_local! {
    static OWN_LOADS: &'static Count = {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        &LOADS[THREADS.fetch_add(1, Ordering::Relaxed) % LOADS.len()]
    };
}

/// The body of every cached function.
pub fn origin<K: Key + ?Sized>(key: &K) -> u64 {
    OWN_LOADS.with(|count| count.0.fetch_add(1, Ordering::Relaxed));
    key.value()
}

/// [`origin`] as a real load has it: pending once, though for no time.
pub async fn load<K: Key + ?Sized>(key: &K) -> u64 {
    let mut has_waited = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(origin(key));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

/// How often [`origin`] has run. It shows that the hits that were timed were hits, and the misses
/// misses.
pub fn loads() -> u64 {
    LOADS
        .iter()
        .map(|count| count.0.load(Ordering::Relaxed))
        .sum()
}
