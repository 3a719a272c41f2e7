//! Synchronous calls from rayon's workers, and from a thread that is ending.

use std::sync::mpsc::{Sender, channel};

use rayon::prelude::*;
use stampede_cached::stampede_cached;
use tracing::dispatcher::{Dispatch, with_default};

use crate::threads::*;

#[test]
fn a_body_may_use_the_pool_whose_other_jobs_call_it() {
    // With this timeout, a stall would never end.
    #[stampede_cached(ttl = "1h", on_timeout = "wait")]
    fn total(key: u32) -> u32 {
        let part = |part| {
            std::thread::yield_now();
            part + key
        };
        (0..200).into_par_iter().with_max_len(1).map(part).sum()
    }
    bounded(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(16);
        pool.build().unwrap().install(|| {
            (0..4000).into_par_iter().with_max_len(1).for_each(|job| {
                assert_eq!(total(job % 100), 19_900 + 200 * (job % 100));
            });
        });
    });
}

#[test]
fn a_job_that_runs_on_top_of_the_body_that_it_needs_loads_for_itself() {
    static RUNS: Runs = Runs::new();
    #[stampede_cached(ttl = "1h", on_timeout = "wait")]
    fn report() -> u32 {
        // As a worker does while it waits for its own jobs.
        rayon::yield_now();
        RUNS.next();
        7
    }
    bounded(|| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1);
        pool.build().unwrap().scope(|scope| {
            scope.spawn(|_| assert_eq!(report(), 7));
            assert_eq!(report(), 7);
        });
    });
    assert_eq!((report(), RUNS.count()), (7, 2));
}

#[test]
fn a_miss_in_a_thread_locals_destructor_gives_the_value() {
    #[stampede_cached(ttl = "1h", tags = ["t"], max_loads = 1, jitter = 0.1)]
    fn inner(n: u32) -> u32 {
        n
    }
    #[stampede_cached(ttl = "1h", strategy = "xfetch", stale_if_error = "1m")]
    fn outer(n: u32) -> u32 {
        inner(n) + 1
    }
    struct Last(Sender<u32>);
    impl Drop for Last {
        fn drop(&mut self) {
            self.0.send(outer(2)).unwrap();
            self.0.send(outer(2)).unwrap();
            block_on(invalidate_tag("unused")).unwrap();
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<Last> = const { std::cell::OnceCell::new() });

    let (sender, values) = channel();
    bounded(|| {
        // It is made before the library's and tokio's locals, and so is dropped after them.
        LAST.with(|last| last.set(Last(sender)).ok());
        real_runtime(0).block_on(async { assert_eq!(outer(1), 2) });
    });
    assert_eq!(Vec::from_iter(values), [3, 3]);
}

#[test]
fn a_miss_in_a_destructor_outlives_the_subscribers_thread_locals_too() {
    #[stampede_cached(ttl = "1h")]
    fn same(n: u32) -> u32 {
        n
    }
    struct Last(Sender<u32>, Dispatch);
    impl Drop for Last {
        fn drop(&mut self) {
            self.0.send(with_default(&self.1, || same(2))).unwrap();
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<Last> = const { std::cell::OnceCell::new() });

    let subscriber = harness::Log::default().subscriber(tracing::Level::INFO);
    let (sender, values) = channel();
    bounded(move || {
        with_default(&subscriber, || {
            LAST.with(|last| last.set(Last(sender, subscriber.clone())).ok());
            assert_eq!(same(1), 1);
        })
    });
    assert_eq!(Vec::from_iter(values), [2]);
}
