use std::any::TypeId;
use std::sync::Arc;

use super::{Entry, Locked, Reading, Store};
use crate::base::key::{Key, KeyWriter};

fn key(id: u64) -> Key {
    let mut writer = KeyWriter::open();
    writer.add(&id);
    writer.close()
}

fn store(capacity: usize) -> Store<()> {
    Store::new(TypeId::of::<Arc<u64>>(), capacity, Default::default(), ())
}

fn insert(store: &Store<()>, id: u64, value: Arc<u64>) {
    let mut entry = Entry::new(value);
    store.label(&mut entry, &key(id));
    write(store, |locked| locked.insert(&entry, 1));
}

fn write(store: &Store<()>, change: impl FnOnce(&mut Locked<'_, ()>)) {
    let mut locked = store.lock_all();
    change(&mut locked);
    locked.release();
}

fn read(store: &Store<()>, id: u64, visit: impl FnOnce(&Arc<u64>)) -> bool {
    let reading = store.glance(&key(id)).ok().or_else(|| store.read(&key(id)));
    let visit = |reading: Reading<'_, ()>| {
        reading.count_as_hit(false);
        visit(reading.value());
    };
    reading.map(visit).is_some()
}

/// Collects until `is_done`. Another test's thread may be stopped in the midst of a search.
fn collect_until(store: &Store<()>, is_done: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !is_done() {
        assert!(start.elapsed().as_secs() < 20, "the garbage stays");
        store.collect();
        std::thread::yield_now();
    }
}

#[test]
fn a_read_keeps_its_own_value_alive_and_no_other() {
    let (store, value, other) = (store(100), Arc::new(7), Arc::new(8));
    insert(&store, 1, value.clone());
    insert(&store, 2, other.clone());
    assert!(read(&store, 1, |seen| {
        assert!(read(&store, 2, |_| ()));
        write(&store, |locked| locked.clear());
        collect_until(&store, || Arc::strong_count(&other) == 1);
        assert_eq!((**seen, Arc::strong_count(&value)), (7, 2));
        assert!(store.lock_all().has_garbage());
    }));
    collect_until(&store, || Arc::strong_count(&value) == 1);
    assert!(!store.lock_all().has_garbage());
}

#[test]
fn a_read_keeps_its_value_when_an_earlier_one_ends_first() {
    let (store, first, second) = (store(100), Arc::new(7), Arc::new(8));
    insert(&store, 1, first.clone());
    insert(&store, 2, second.clone());
    let [earlier, later] = [1, 2].map(|id| store.read(&key(id)).unwrap());
    drop(earlier);
    write(&store, |locked| locked.clear());
    collect_until(&store, || Arc::strong_count(&first) == 1);
    assert_eq!(Arc::strong_count(later.value::<Arc<u64>>()), 2);
}

#[test]
fn counts_of_two_bytes_carry_over_and_never_seem_to_fall() {
    const HITS: u64 = 3 << 16 | 5;
    let store = store(1);
    insert(&store, 1, Arc::new(1));
    std::thread::scope(|threads| {
        let reader = threads.spawn(|| {
            (0..HITS).for_each(|_| store.read(&key(1)).unwrap().count_as_hit(true));
        });
        let mut last = 0;
        while !reader.is_finished() {
            let (_, stale) = store.hits();
            assert!(std::mem::replace(&mut last, stale) <= stale);
        }
    });
    assert_eq!(store.hits(), (0, HITS));
}

#[test]
fn a_read_that_panics_lets_its_value_go() {
    let (store, value) = (store(100), Arc::new(7));
    insert(&store, 1, value.clone());
    let panics = std::panic::AssertUnwindSafe(|| read(&store, 1, |_| panic!("in `Clone`")));
    assert!(std::panic::catch_unwind(panics).is_err());
    write(&store, |locked| locked.remove(&key(1)));
    collect_until(&store, || Arc::strong_count(&value) == 1);
}

#[test]
fn a_removal_issues_no_barrier_of_its_own() {
    let store = store(10_000);
    (0..100).for_each(|id| insert(&store, id, Arc::new(id)));
    collect_until(&store, || !store.lock_all().has_garbage());
    for id in 0..10 {
        write(&store, |locked| locked.remove(&key(id)));
    }
    assert_eq!(store.lock_all().shelf().garbage.entries.len(), 10);
}

#[test]
fn hits_are_counted_for_their_own_store_also_from_threads_that_are_ending() {
    struct ReadsLast(Arc<Store<()>>);
    impl Drop for ReadsLast {
        fn drop(&mut self) {
            assert!(read(&self.0, 1, |_| ()));
        }
    }
    thread_local!(static LAST: std::cell::OnceCell<ReadsLast> = const { std::cell::OnceCell::new() });
    // The second round's stores take over the counts of the first's.
    for _ in 0..2 {
        let stores = Vec::from_iter((0..200).map(|_| Arc::new(store(1))));
        for (reads, store) in stores.iter().enumerate() {
            insert(store, 1, Arc::new(1));
            let shared = store.clone();
            let thread = std::thread::spawn(move || {
                LAST.with(|last| _ = last.set(ReadsLast(shared.clone())));
                (0..reads).for_each(|_| assert!(read(&shared, 1, |_| ())));
            });
            thread.join().unwrap();
        }
        for (reads, store) in stores.iter().enumerate() {
            assert_eq!(store.hits(), (reads as u64 + 1, 0));
        }
    }
}

#[test]
fn readers_find_only_their_own_values_while_a_writer_churns() {
    let store = store(64);
    std::thread::scope(|threads| {
        let writer = threads.spawn(|| {
            for step in 0..50_000 {
                insert(&store, step * 7 % 100, Arc::new(step * 7 % 100));
                match step % 1000 {
                    0 => write(&store, |locked| locked.clear()),
                    n if n % 5 == 0 => write(&store, |locked| locked.remove(&key(step % 100))),
                    _ => {}
                }
            }
        });
        for id in (0..100).cycle().take_while(|_| !writer.is_finished()) {
            read(&store, id, |outer| {
                read(&store, 99 - id, |inner| assert_eq!(**inner, 99 - id));
                assert_eq!(**outer, id);
            });
        }
    });
    assert!((1..=64).contains(&store.lock_all().len()));
}

#[test]
fn a_reader_always_finds_what_stays_while_the_table_grows_and_shrinks() {
    let store = store(100_000);
    (0..100).for_each(|id| insert(&store, id, Arc::new(id)));
    std::thread::scope(|threads| {
        let writer = threads.spawn(|| {
            for _ in 0..2 {
                (100..12_000).for_each(|id| insert(&store, id, Arc::new(id)));
                (100..12_000).for_each(|id| write(&store, |locked| locked.remove(&key(id))));
            }
        });
        for id in (0..100).cycle().take_while(|_| !writer.is_finished()) {
            assert!(read(&store, id, |value| assert_eq!(**value, id)));
        }
    });
}

#[test]
fn what_was_cleared_is_freed_a_step_at_a_time_by_later_writes() {
    let (store, value) = (store(20_000), Arc::new(7));
    (0..25_000).for_each(|id| insert(&store, id, value.clone()));
    collect_until(&store, || !store.lock_all().has_garbage());
    store.lock_all().clear();
    let (mut left, start) = (Arc::strong_count(&value), std::time::Instant::now());
    assert_eq!((left, store.lock_all().len()), (20_001, 0));
    while left > 1 {
        insert(&store, 1, Arc::new(1));
        let freed = std::mem::replace(&mut left, Arc::strong_count(&value)) - left;
        assert!(freed <= 1024 && start.elapsed().as_secs() < 20, "{freed}");
    }
}
