//! Both properties hold in every state.

use protocol::dependencies::Call::{Get, Invalidate};
use protocol::dependencies::Level::{List, Page, Price};
use protocol::dependencies::Name::{AnyPrice, LateTag, ListKey, PriceKey};
use protocol::dependencies::{Call, Scenario};

const PAGE: Call = Get(Page);
const LIST: Call = Get(List);
const EDIT: Call = Invalidate(PriceKey);
const EDIT_LIST: Call = Invalidate(ListKey);
const EDIT_TAG: Call = Invalidate(LateTag);

fn check(scenario: Scenario) {
    let search = scenario.search().unwrap();
    println!("{} states: {scenario:?}", search.states);
    assert!(search.shares_again, "nothing is ever shared");
}

#[test]
fn pages_are_invalidated_with_a_price_that_is_invalidated_elsewhere() {
    check(Scenario::new([&[PAGE], &[PAGE], &[EDIT]], 0));
    check(Scenario::new([&[PAGE], &[LIST], &[EDIT]], 1));
}

#[test]
fn a_page_is_invalidated_in_the_process_that_invalidates() {
    check(Scenario::new([&[PAGE, EDIT], &[PAGE], &[]], 1));
}

#[test]
fn a_page_is_invalidated_with_the_list_in_the_middle() {
    check(Scenario::new([&[PAGE], &[PAGE], &[EDIT_LIST]], 0));
}

#[test]
fn a_page_is_invalidated_with_a_tag_that_its_list_learned_late() {
    check(Scenario::new([&[PAGE], &[PAGE], &[EDIT_TAG]], 0));
}

#[test]
fn a_page_that_joins_the_load_of_its_list_is_invalidated_with_it() {
    check(Scenario::new([&[PAGE, LIST], &[], &[EDIT]], 1));
    check(Scenario::new([&[PAGE, LIST], &[], &[EDIT_TAG]], 1));
}

#[test]
fn two_invalidations_of_one_price_both_win() {
    check(Scenario::new([&[LIST, LIST], &[EDIT], &[EDIT]], 0).local(Price));
}

#[test]
fn invalidations_of_a_price_and_of_its_list_both_win() {
    check(Scenario::new([&[PAGE], &[EDIT_LIST], &[EDIT]], 0));
}

#[test]
fn a_page_with_a_wide_name_is_invalidated_too() {
    check(Scenario::new([&[PAGE], &[PAGE], &[EDIT]], 0).widened());
    check(Scenario::new([&[PAGE], &[Invalidate(AnyPrice)], &[EDIT]], 0).widened());
}

#[test]
fn a_page_is_invalidated_through_functions_that_are_not_distributed() {
    for level in [Price, List, Page] {
        check(Scenario::new([&[PAGE], &[PAGE], &[EDIT]], 0).local(level));
    }
}

#[test]
fn beside_the_first_release_each_key_still_honours_its_own_invalidations() {
    for released in [0, 2] {
        for edit in [EDIT, EDIT_LIST] {
            check(Scenario::new([&[PAGE], &[PAGE], &[edit]], 0).released(released));
        }
        check(Scenario::new([&[LIST], &[LIST], &[EDIT]], 1).released(released));
    }
}

#[test]
#[ignore = "larger bounds: minutes of CPU"]
fn all_of_it_holds_within_larger_bounds() {
    for edit in [EDIT, EDIT_LIST, EDIT_TAG] {
        check(Scenario::new([&[PAGE], &[PAGE], &[edit]], 1));
    }
    check(Scenario::new([&[LIST], &[LIST], &[EDIT]], 2));
    check(Scenario::new([&[PAGE, EDIT], &[PAGE], &[]], 2));
    check(Scenario::new([&[PAGE], &[PAGE], &[EDIT]], 1).widened());
    check(Scenario::new([&[PAGE], &[EDIT_LIST], &[EDIT]], 1));
    check(Scenario::new([&[LIST, LIST], &[EDIT], &[EDIT]], 1).local(Price));
    check(Scenario::new([&[LIST], &[LIST, EDIT], &[EDIT]], 0).local(Price));
}
