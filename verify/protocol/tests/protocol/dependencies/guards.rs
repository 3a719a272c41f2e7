//! The checker can fail: without each guard, it finds the race that the guard is there for. With
//! the guard, `holds` passes the same calls with at least as many faults.

use protocol::dependencies::Call::{Get, Invalidate};
use protocol::dependencies::Level::{List, Page, Price};
use protocol::dependencies::Name::{LateTag, PriceKey};
use protocol::dependencies::{Guard, Scenario, Step};

fn invalidated_elsewhere(faults: u8) -> Scenario {
    Scenario::new(
        [&[Get(Page)], &[Get(List)], &[Invalidate(PriceKey)]],
        faults,
    )
}

fn invalidated_here(faults: u8) -> Scenario {
    Scenario::new(
        [&[Get(Page), Invalidate(PriceKey)], &[Get(Page)], &[]],
        faults,
    )
}

fn tagged_late() -> Scenario {
    Scenario::new([&[Get(Page), Get(List)], &[], &[Invalidate(LateTag)]], 0)
}

#[track_caller]
fn run_without(guard: Guard, scenario: Scenario) -> Vec<Step> {
    let found = scenario
        .without(guard)
        .search()
        .expect_err("it still holds");
    println!("{found:?}");
    found.steps
}

#[test]
fn without_the_second_kill_a_load_commits_between_the_kill_and_the_notice() {
    run_without(Guard::SecondKill, invalidated_elsewhere(0));
}

#[test]
fn without_repeating_a_process_hears_the_notice_and_reads_the_old_value_back() {
    run_without(Guard::Repeat, invalidated_elsewhere(0));
}

#[test]
fn without_dead_markers_one_invalidation_hides_a_token_from_another() {
    let edit = Invalidate(PriceKey);
    let scenario = Scenario::new([&[Get(List), Get(List)], &[edit], &[edit]], 0).local(Price);
    run_without(Guard::DeadMarker, scenario);
}

#[test]
fn without_a_marker_for_a_missing_token_an_eviction_hides_one() {
    let steps = run_without(Guard::MarkerForMissingToken, invalidated_elsewhere(1));
    assert!(steps.contains(&Step::EvictToken(PriceKey)));
}

#[test]
fn without_the_log_check_a_process_that_hears_late_commits_an_old_value() {
    run_without(Guard::LogCheck, invalidated_elsewhere(0));
}

#[test]
fn without_the_gap_check_a_lost_notice_lets_an_old_value_in() {
    let steps = run_without(Guard::GapCheck, invalidated_elsewhere(1));
    assert!(steps.contains(&Step::TrimLog));
}

#[test]
fn without_taking_tokens_first_an_invalidation_slips_in_after_the_log_check() {
    run_without(Guard::TakeBeforeLogCheck, invalidated_elsewhere(0));
}

#[test]
fn without_the_local_check_a_load_that_has_heard_the_notice_commits() {
    run_without(Guard::LocalCheck, invalidated_elsewhere(0));
}

#[test]
fn without_the_token_check_a_dead_value_is_adopted() {
    run_without(Guard::TokenCheck, invalidated_elsewhere(0));
}

#[test]
fn without_the_adoption_check_a_reply_on_its_way_outlives_an_invalidation() {
    run_without(Guard::AdoptionCheck, invalidated_elsewhere(0));
}

#[test]
fn without_the_backlogs_cover_a_failed_invalidation_is_undone_by_the_next_call() {
    let steps = run_without(Guard::BacklogCover, invalidated_here(1));
    assert!(steps.contains(&Step::TimeOut(1)));
}

#[test]
fn without_covering_first_a_value_is_adopted_just_after_memory_was_cleared() {
    run_without(Guard::CoverBeforeApplying, invalidated_here(1));
}

#[test]
fn without_applying_a_replay_a_fetch_outlasts_the_backlogs_cover() {
    run_without(Guard::ReplayApplies, invalidated_here(1));
}

#[test]
fn without_passing_it_outwards_a_page_is_made_from_an_outdated_list() {
    run_without(Guard::OutdatedPassesOutwards, invalidated_elsewhere(0));
}

#[test]
fn without_retrying_a_late_caller_gets_the_value_of_an_outdated_load() {
    run_without(Guard::JoinersRetry, tagged_late());
}

#[test]
fn without_counting_from_the_start_a_late_tag_misses_its_notice() {
    run_without(Guard::TagFromStart, tagged_late());
}

#[test]
fn without_doubting_loads_one_that_spans_a_gap_is_trusted() {
    run_without(Guard::GapDoubtsLoads, invalidated_elsewhere(1));
}

#[test]
fn without_passing_doubt_outwards_a_doubted_copy_makes_a_trusted_page() {
    let scenario = Scenario::new([&[Get(Page), Get(List)], &[], &[Invalidate(PriceKey)]], 1);
    run_without(Guard::DoubtPassesOutwards, scenario);
}

#[test]
fn without_the_doubt_check_a_doubted_value_is_shared() {
    run_without(Guard::DoubtCheck, invalidated_elsewhere(1));
}

#[test]
fn without_the_commit_fence_the_first_releases_guarantee_breaks() {
    let scenario = Scenario::new([&[Get(Page)], &[Get(Page)], &[Invalidate(PriceKey)]], 0);
    run_without(Guard::CommitFence, scenario.released(0));
}
