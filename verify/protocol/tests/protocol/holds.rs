//! Every property holds in every state, and the real scripts do what the model's do.

use protocol::Call::{Get, Invalidate, Overdue, Refresh, Set};
use protocol::{Call, Guard, Scenario, Scripts, replay};

fn check(processes: [&[Call]; 3], faults: u8) {
    let search = Scenario::new(processes, faults).search().unwrap();
    let steps = replay(&search.traces, &Scripts::real()).unwrap();
    let (states, traces) = (search.states, search.traces.len());
    println!("{processes:?}, faults {faults}: {states} states, {traces} traces, {steps} steps");
}

#[test]
fn three_processes_share_a_load() {
    check([&[Get], &[Get], &[Get]], 2);
}

#[test]
fn an_invalidation_wins_over_loads_elsewhere() {
    check([&[Get], &[Get], &[Invalidate]], 2);
}

#[test]
fn an_invalidation_wins_in_its_own_process() {
    check([&[Get, Invalidate], &[Get], &[]], 2);
}

#[test]
fn a_process_loads_anew_beside_its_detached_flight() {
    check([&[Get, Get], &[Invalidate], &[]], 2);
}

#[test]
fn a_set_and_an_invalidation_both_win() {
    check([&[Get], &[Set], &[Invalidate]], 1);
}

#[test]
fn a_set_wins_in_its_own_process() {
    check([&[Get, Set], &[Get], &[]], 1);
}

#[test]
fn a_set_that_timed_out_cannot_undo_a_later_one() {
    check([&[Set], &[Set], &[]], 2);
}

#[test]
fn a_refresh_overtakes_a_load_and_its_extra() {
    check([&[Get], &[Overdue], &[Refresh]], 1);
}

#[test]
fn a_refresh_overtakes_a_load_in_its_own_process() {
    check([&[Get, Refresh], &[Get], &[]], 1);
}

#[test]
fn overdue_processes_share_one_extra_load() {
    check([&[Get], &[Overdue], &[Overdue]], 2);
}

#[test]
fn waiters_need_no_safety_poll_while_messages_arrive() {
    let scenario = Scenario::new([&[Get], &[Get], &[Get]], 2).without(Guard::SafetyPoll);
    println!("no poll: {} states", scenario.search().unwrap().states);
}

#[test]
#[ignore = "larger bounds: 11 million states"]
fn all_of_it_holds_within_larger_bounds() {
    check([&[Get], &[Get], &[Get]], 3);
    check([&[Get], &[Get], &[Invalidate]], 3);
    check([&[Get, Invalidate], &[Get], &[Get]], 1);
    check([&[Get, Set], &[Get], &[]], 2);
    check([&[Get, Refresh], &[Get], &[]], 2);
    check([&[Get], &[Refresh], &[Invalidate]], 1);
    check([&[Get], &[Set], &[Set]], 1);
}
