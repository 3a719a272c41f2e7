use std::sync::Arc;
use std::time::Duration;

use super::{Entry, Record};
use crate::base::clock::{self, Time};
use crate::model::tokens::TokenRegistry;

#[test]
fn an_entry_of_a_number_is_small() {
    assert_eq!(size_of::<Record<u64>>(), 96);
}

#[test]
fn values_of_any_size_and_alignment_come_back() {
    #[derive(Debug, PartialEq)]
    #[repr(align(256))]
    struct Wide(u8);
    assert_eq!(Entry::new(Wide(7)).value::<Wide>(), &Wide(7));
    assert!(Entry::new(()).erased().is::<()>());
    assert_eq!(Entry::new([3_u8; 999]).value::<[u8; 999]>(), &[3; 999]);
}

#[test]
fn threads_that_race_to_extend_and_drop_an_entry_free_its_value_once() {
    let (value, pause) = (Arc::new(7), clock::now() + Duration::from_secs(1));
    for _ in 0..200 {
        let (entry, start) = (Entry::new(value.clone()), &std::sync::Barrier::new(2));
        std::thread::scope(|threads| {
            for entry in [entry.clone(), entry] {
                threads.spawn(move || {
                    start.wait();
                    entry.meta().set_refresh_after(pause);
                    assert_eq!(entry.meta().refresh_after(), pause);
                    assert_eq!(**entry.value::<Arc<i32>>(), 7);
                });
            }
        });
        assert_eq!(Arc::strong_count(&value), 1);
    }
}

#[test]
#[should_panic(expected = "not shared")]
fn a_shared_entry_cannot_be_changed() {
    let mut entry = Entry::new(1);
    let _other = entry.clone();
    entry.meta_mut();
}

#[test]
fn a_refresh_hides_a_pause_until_it_ends() {
    let (entry, pause) = (Entry::new(1), clock::now());
    assert_eq!(entry.meta().refresh_after(), Time::ZERO);
    for time in [Time::NEVER, pause, Time::NEVER] {
        entry.meta().set_refresh_after(time);
        assert_eq!(entry.meta().refresh_after(), time);
    }
}

#[test]
fn tags_are_checked_once_in_an_epoch_also_after_billions_of_epochs() {
    let mut entry = Entry::new(1);
    assert!(entry.meta().was_checked_in(u64::MAX));
    let tags = Arc::new(TokenRegistry::default()).take(vec!["tag".into()]);
    entry.meta_mut().set_tags(&tags);
    for epoch in [5, (1 << 31) - 1, 1 << 31, (1 << 32) - 1, (1 << 32) + 5] {
        assert!(!entry.meta().was_checked_in(epoch));
        assert!(entry.meta().tags_hold_in(epoch));
        assert!(entry.meta().was_checked_in(epoch));
    }
}

#[test]
fn entries_of_many_runs_are_apart_and_outlive_their_thread() {
    let make = || Vec::from_iter((0..2000_u64).map(|n| (Entry::new(n), Entry::new([n; 3]))));
    let entries = std::thread::spawn(make).join().unwrap();
    for (n, (one, three)) in (0_u64..).zip(entries) {
        assert_eq!((one.value(), three.value()), (&n, &[n; 3]));
    }
}
