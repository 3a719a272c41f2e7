//! A lagging replica does not undo an invalidation, and does without each guard.

use protocol::lag::Target::{Function, Key, Tag};
use protocol::lag::{Guard, Scenario, Target};

fn scenario(targets: &'static [Target], distributed: bool) -> Scenario {
    Scenario {
        targets,
        distributed,
        heeds: false,
        without: None,
    }
}

#[test]
fn no_old_value_outlasts_the_lag_and_none_is_kept_with_just_invalidated() {
    let all: [&[Target]; 5] = [&[Key], &[Tag], &[Function], &[Key, Tag], &[Tag, Function]];
    for targets in all {
        for (distributed, heeds) in [(true, false), (true, true), (false, false), (false, true)] {
            let scenario = Scenario {
                heeds,
                ..scenario(targets, distributed)
            };
            let search = scenario.search();
            println!("{scenario:?}: {search:?}");
            assert!(search.is_ok_and(|states| states > 500));
        }
    }
}

#[test]
fn each_guard_is_needed() {
    for (guard, scenario) in [
        (Guard::OwnTask, scenario(&[Key], true)),
        (Guard::Replay, scenario(&[Key], true)),
        (Guard::NoticeTime, scenario(&[Key], false)),
        (Guard::LogTail, scenario(&[Key], false)),
        (Guard::Mark, scenario(&[Key], true)),
        (Guard::Mark, scenario(&[Tag], true)),
        (Guard::Mark, scenario(&[Function], true)),
        (Guard::MarkBeforeScan, scenario(&[Function], true)),
    ] {
        let without = Some(guard);
        let run = Scenario {
            without,
            ..scenario
        }
        .search();
        println!("without {guard:?}: {run:?}");
        assert!(run.is_err(), "{guard:?} is not needed in {scenario:?}");
    }
}
