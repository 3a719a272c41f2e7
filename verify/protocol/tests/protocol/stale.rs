//! `stale_if_invalidated` keeps to its window, and does not without each guard.

use protocol::stale::{Guard, search};

#[test]
fn an_old_value_was_current_within_the_window_and_costs_one_load_at_a_time() {
    let search = search(None);
    println!("{search:?}");
    assert!(search.is_ok_and(|states| states > 10_000));
}

#[test]
fn each_guard_is_needed() {
    for guard in [Guard::MarkOnce, Guard::MarkFromStart, Guard::OneLoad] {
        let run = search(Some(guard));
        println!("without {guard:?}: {run:?}");
        assert!(run.is_err(), "{guard:?} is not needed");
    }
}
