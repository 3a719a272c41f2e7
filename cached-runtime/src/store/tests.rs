use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Entry, Locked, Store, Weight};
use crate::base::key::{Key, KeyWriter, StoredKey};
use crate::base::policy::Capacity;

fn key(id: u64) -> Key {
    let mut writer = KeyWriter::open();
    writer.add(&id);
    writer.close()
}

/// All have the same hasher, so their keys compete for the same shortcuts.
fn store(capacity: usize) -> Store<()> {
    let capacity = Capacity::resolve(Some(&capacity.into()), false).unwrap();
    Store::new(capacity, foldhash::fast::SeedableRandomState::fixed())
}

fn write(store: &Store<()>, id: u64, change: impl FnOnce(&mut Locked<'_, ()>)) {
    let mut locked = store.lock(&key(id));
    change(&mut locked);
    locked.release();
}

fn insert(store: &Store<()>, id: u64, value: Arc<u64>) {
    let mut entry = Entry::new(value);
    entry.meta_mut().key = StoredKey::new(key(id));
    write(store, id, |locked| {
        locked.insert(&key(id), &entry, Weight::LEAST)
    });
}

fn remove(store: &Store<()>, id: u64) {
    write(store, id, |locked| locked.remove(&key(id)));
}

fn visit<T>(store: &Store<()>, id: u64, visit: impl FnOnce(u64) -> T) -> Option<T> {
    let (key, found) = (key(id), std::cell::OnceCell::new());
    let hash = store.hash(&key);
    let hot = store.shortcut(hash);
    let in_shard = || found.get_or_init(|| store.find(hash, &key));
    let entry = hot.as_deref().unwrap_or_else(in_shard).as_ref()?;
    store.count_hit(entry.meta(), false);
    Some(visit(**entry.value::<Arc<u64>>()))
}

fn read(store: &Store<()>, id: u64) -> Option<u64> {
    visit(store, id, |value| value)
}

/// Reads often enough to get a shortcut.
fn heat(store: &Store<()>, id: u64) {
    (0..100).for_each(|_| assert!(read(store, id).is_some()));
}

/// Another test's thread may be using a shortcut, which delays the collection.
fn collect_until(store: &Store<()>, is_done: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !is_done() {
        assert!(start.elapsed().as_secs() < 20, "the garbage stays");
        store.collect();
    }
}

const WAYS_TO_LEAVE: [fn(&Store<()>); 5] = [
    |store| remove(store, 1),
    |store| insert(store, 1, Arc::new(8)),
    |store| insert(store, 2, Arc::new(8)),
    |store| write(store, 1, |locked| locked.retain(|_| false)),
    |store| _ = store.clear(|_| ()),
];

#[test]
fn a_value_that_leaves_is_gone_for_a_thread_that_had_a_shortcut_and_is_freed() {
    for leave in WAYS_TO_LEAVE {
        let (store, value) = (store(1), Arc::new(7));
        insert(&store, 1, value.clone());
        heat(&store, 1);
        std::thread::scope(|threads| _ = threads.spawn(|| leave(&store)));
        assert_ne!(read(&store, 1), Some(7));
        collect_until(&store, || Arc::strong_count(&value) == 1);
    }
}

#[test]
fn a_value_can_leave_while_its_shortcut_is_in_use() {
    for leave in WAYS_TO_LEAVE {
        let (store, value) = (store(1), Arc::new(7));
        insert(&store, 1, value.clone());
        heat(&store, 1);
        assert_eq!(visit(&store, 1, |_| leave(&store)), Some(()));
        assert_ne!(read(&store, 1), Some(7));
        collect_until(&store, || Arc::strong_count(&value) == 1);
    }
}

#[test]
fn a_shortcut_serves_only_its_own_store() {
    let other = store(1);
    insert(&other, 1, Arc::new(99));
    for round in 0..10 {
        let (store, value) = (store(1), Arc::new(round));
        assert_eq!(read(&store, 1), None);
        heat(&other, 1);
        insert(&store, 1, value.clone());
        heat(&store, 1);
        assert_eq!((read(&store, 1), read(&other, 1)), (Some(round), Some(99)));
    }
}

#[test]
fn hits_are_counted_also_from_threads_that_are_ending() {
    struct ReadsLast(Arc<Store<()>>);
    impl Drop for ReadsLast {
        fn drop(&mut self) {
            assert_eq!(read(&self.0, 1), Some(1));
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<ReadsLast> = const { std::cell::OnceCell::new() });
    let store = Arc::new(store(1));
    insert(&store, 1, Arc::new(1));
    let start = |_| {
        let store = store.clone();
        std::thread::spawn(move || {
            LAST.with(|last| _ = last.set(ReadsLast(store.clone())));
            heat(&store, 1);
        })
    };
    for thread in Vec::from_iter((0..200).map(start)) {
        thread.join().unwrap();
    }
    assert_eq!(store.hits(), (200 * 101, 0));
}

#[test]
fn a_reader_never_goes_back_to_a_value_that_was_replaced() {
    let (store, written) = (store(10), AtomicU64::new(0));
    insert(&store, 1, Arc::new(0));
    std::thread::scope(|threads| {
        let writer = threads.spawn(|| {
            for version in 1..30_000 {
                insert(&store, 1, Arc::new(version));
                written.store(version, SeqCst);
            }
        });
        while !writer.is_finished() {
            let least = written.load(SeqCst);
            assert!(read(&store, 1).unwrap() >= least);
        }
    });
}

/// Has it treat writers as it does once two have met.
fn make_contended(store: &Store<()>) {
    let policy = store.writers.eviction.lock();
    std::thread::scope(|threads| {
        threads.spawn(|| insert(store, 0, Arc::new(0)));
        while !store.arrivals.have_writers_met.load(Relaxed) {
            std::thread::yield_now();
        }
        drop(policy);
    });
}

#[test]
fn entries_that_the_policy_has_yet_to_hear_of_are_served_removed_and_bounded() {
    let (store, value) = (store(20_000), Arc::new(7));
    make_contended(&store);
    let mut most = 0;
    for id in 0..30_001 {
        insert(&store, id, value.clone());
        assert_eq!(read(&store, id), Some(7));
        most = most.max(Arc::strong_count(&value) - 1);
    }
    assert!((20_001..=20_000 + 20_000 / 64).contains(&most), "{most}");
    let last = Arc::new(8);
    std::thread::scope(|threads| _ = threads.spawn(|| insert(&store, 40_000, last.clone())));
    remove(&store, 40_000);
    assert_eq!((read(&store, 40_000), Arc::strong_count(&last)), (None, 1));
    (50_000..50_005).for_each(|id| insert(&store, id, value.clone()));
    store.clear(|_| ());
    collect_until(&store, || Arc::strong_count(&value) == 1);
}

#[test]
fn the_shards_and_the_policy_agree_after_writers_have_raced() {
    for (capacity, keys, clears) in [(64, 100, 1000), (2000, 3000, 15_000)] {
        let store = store(capacity);
        let churn = |thread: u64| {
            for step in 1..20_000 {
                let (id, other) = ((step * 7 + thread) % keys, step % keys);
                insert(&store, id, Arc::new(id));
                assert!(read(&store, other).is_none_or(|value| value == other));
                if step % clears == 0 {
                    store.clear(|_| ());
                } else if step % 50 == 0 {
                    remove(&store, id);
                }
            }
        };
        make_contended(&store);
        std::thread::scope(|threads| (0..4).for_each(|nth| _ = threads.spawn(move || churn(nth))));
        let found = (0..keys).filter_map(|id| read(&store, id)).count();
        assert!((1..=capacity + capacity / 64).contains(&found), "{found}");
        store.arrivals.admit_all(&mut store.writers.eviction.lock());
        assert_eq!(store.size().entries, found);
    }
}

#[test]
fn what_was_cleared_is_freed_a_step_at_a_time_by_later_writes() {
    let (store, value) = (store(20_000), Arc::new(7));
    (0..25_000).for_each(|id| insert(&store, id, value.clone()));
    assert_eq!(store.clear(|_| ()), 20_000);
    let mut left = Arc::strong_count(&value);
    assert_eq!((left, store.size().entries), (20_001, 0));
    for _ in 0..40 {
        insert(&store, 1, Arc::new(1));
        let freed = std::mem::replace(&mut left, Arc::strong_count(&value)) - left;
        assert!(freed <= 1024, "{freed}");
    }
    assert_eq!(left, 1);
}
