//! The checker can fail: without each guard, it finds the race that the guard is there for. With
//! the guard, `holds` passes the same calls with at least as many faults.

use protocol::Call::{Get, Invalidate, Set};
use protocol::Property::{InvalidationWins, LaterLoadStays, NobodyIsStuck, OneLoad};
use protocol::{Guard, Property, Scenario, Step};

fn herd(faults: u8) -> Scenario {
    Scenario::new([&[Get], &[Get], &[Get]], faults)
}

fn invalidated_elsewhere(faults: u8) -> Scenario {
    Scenario::new([&[Get], &[Get], &[Invalidate]], faults)
}

#[track_caller]
fn run_that_breaks(property: Property, scenario: Scenario) -> Vec<Step> {
    let found = scenario.counterexample(property).expect("it still holds");
    println!("{scenario:?}\n{found:?}");
    found.steps
}

#[test]
fn without_the_commit_fence_a_load_lands_after_an_invalidation() {
    let scenario = invalidated_elsewhere(0).without(Guard::CommitFence);
    run_that_breaks(InvalidationWins, scenario);
}

#[test]
fn without_start_numbers_a_paused_load_replaces_a_later_one() {
    let steps = run_that_breaks(LaterLoadStays, herd(1).without(Guard::StartOrder));
    assert!(steps.contains(&Step::LeaseRunsOut));
}

#[test]
fn without_its_fence_a_set_that_timed_out_undoes_a_later_one() {
    let scenario = Scenario::new([&[Set], &[Set], &[]], 1).without(Guard::SetFence);
    let steps = run_that_breaks(InvalidationWins, scenario);
    assert!(steps.iter().any(|s| matches!(s, Step::StrayArrives(_))));
}

#[test]
fn without_an_exclusive_lease_two_processes_load() {
    run_that_breaks(OneLoad, herd(0).without(Guard::LeaseExclusion));
}

#[test]
fn without_the_leases_expiry_a_crash_strands_the_waiters() {
    let steps = run_that_breaks(NobodyIsStuck, herd(1).without(Guard::LeaseExpiry));
    assert!(steps.iter().any(|s| matches!(s, Step::ProcessCrashes(_))));
}

#[test]
fn without_subscribing_before_looking_a_waiter_sleeps_through_the_commit() {
    let scenario = herd(0).without(Guard::SafetyPoll);
    let scenario = scenario.without(Guard::SubscribeBeforeLooking);
    let steps = run_that_breaks(NobodyIsStuck, scenario);
    assert!(steps.iter().any(|s| matches!(s, Step::Subscribe(_))));
}

#[test]
fn without_catching_up_a_process_that_was_cut_off_keeps_an_old_copy() {
    let scenario = invalidated_elsewhere(1).without(Guard::CatchUp);
    let steps = run_that_breaks(InvalidationWins, scenario);
    assert!(
        steps
            .iter()
            .any(|s| matches!(s, Step::ProcessReconnects(_)))
    );
}

#[test]
fn without_detaching_a_reply_on_its_way_outlives_an_invalidation() {
    let scenario = invalidated_elsewhere(0).without(Guard::Detach);
    run_that_breaks(InvalidationWins, scenario);
}

#[test]
fn without_ignoring_redis_a_failed_invalidation_is_undone_by_the_next_call() {
    let scenario = Scenario::new([&[Get, Invalidate], &[Get], &[]], 1);
    let scenario = scenario.without(Guard::IgnoreRedisUntilReplayed);
    let steps = run_that_breaks(InvalidationWins, scenario);
    assert!(steps.iter().any(|s| matches!(s, Step::TimeOut(_))));
}
