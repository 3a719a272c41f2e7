use std::sync::Arc;

use super::Entry;
use crate::base::clock::{self, Time};
use crate::model::tokens::TokenRegistry;

#[test]
fn an_entry_of_a_number_is_small() {
    assert_eq!(Entry::new(1_u64).allocated(), 104);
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
        assert!(entry.meta().is_valid_in(epoch));
        assert!(entry.meta().was_checked_in(epoch));
    }
}
