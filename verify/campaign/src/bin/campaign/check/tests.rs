//! The checker on small written histories: each rule fires, and each limit holds it back.

use super::{Report, Rule};
use crate::history::{
    Act, Answer, Began, Call, Event, Fault, FaultKind, Id, Pid, Query, Read, Span, Value,
};
use crate::policy::{Function, Key, MAX_LOADS, MERGE, SHARE, Target};

const KEY: Key = Key(Function::Lasting, 0);
const LIST: Key = Key(Function::List, 0);
const PAGE: Key = Key(Function::Page, 0);
const A: Pid = 1;
const B: Pid = 2;

/// A history. Times are in milliseconds.
#[derive(Clone)]
struct Story(Vec<Event>);

fn span(from: u64, to: u64) -> Span {
    Span((100_000 + from) * 1000, (100_000 + to) * 1000)
}

impl Story {
    /// `A` has loaded the value 1.
    fn new() -> Self {
        let gone = |process| Event::Gone {
            process,
            at: span(0, 60_000).1,
            crashed: false,
        };
        Self(vec![gone(A), gone(B)]).deed(Act::Load, 1, A, span(0, 20))
    }

    fn with(mut self, event: Event) -> Self {
        self.0.push(event);
        self
    }

    fn deed(self, act: Act, id: Id, process: Pid, span: Span) -> Self {
        self.deed_on(Target::Key(KEY), act, id, process, span)
    }

    /// `A` loads a key from these parts.
    fn makes(self, key: Key, id: Id, span: Span, parts: &[(Key, Id)]) -> Self {
        let parts = parts.into();
        self.deed_on(Target::Key(key), Act::Load, id, A, span)
            .with(Event::MadeFrom { id, parts })
    }

    fn queries(self, span: Span, rows: impl IntoIterator<Item = u32>) -> Self {
        let at = self::span(0, 0).0;
        self.with(Event::Joined { process: A, at })
            .with(Event::Query(Query {
                process: A,
                span,
                function: Function::Merged,
                rows: rows.into_iter().collect(),
            }))
    }

    fn deed_on(self, target: Target, act: Act, id: Id, process: Pid, Span(at, end): Span) -> Self {
        let version = Some(0);
        self.with(Event::Began(Began {
            id,
            process,
            at,
            act,
            target,
            version,
        }))
        .with(Event::Ended {
            id,
            at: end,
            ok: true,
        })
        .with(Event::Born { id, at: end })
    }

    fn gets(self, process: Pid, span: Span, maker: Id) -> Self {
        self.gets_of(KEY, process, span, maker)
    }

    fn gets_of(self, key: Key, process: Pid, span: Span, maker: Id) -> Self {
        let answer = Answer::Values(vec![Value { maker, version: 0 }]);
        self.with(Event::Call(Call {
            process,
            span,
            read: Read::Get,
            keys: vec![key],
            within: None,
            answer,
        }))
    }

    fn fault(self, kind: FaultKind, victim: Option<Pid>, span: Span) -> Self {
        let lost_log = kind == FaultKind::Flush;
        self.with(Event::Fault(Fault {
            kind,
            span,
            victim,
            key: None,
            lost_log,
            lag: 0,
        }))
    }

    fn broken(self) -> Vec<Rule> {
        let mut report = Report::default();
        report.check(&self.0);
        report.violations.iter().map(|found| found.rule).collect()
    }
}

fn invalidated() -> Story {
    Story::new().deed(Act::Invalidate, 2, A, span(1000, 1001))
}

#[test]
fn an_invalidation_holds_at_once_in_its_process_and_a_message_later_in_others() {
    assert_eq!(
        invalidated().gets(A, span(1002, 1003), 1).broken(),
        [Rule::Invalidation]
    );
    assert_eq!(invalidated().gets(B, span(1100, 1101), 1).broken(), []);
    assert_eq!(
        invalidated().gets(B, span(1300, 1301), 1).broken(),
        [Rule::Invalidation]
    );
}

#[test]
fn a_process_that_was_cut_off_has_three_seconds_to_catch_up() {
    let cut = invalidated().fault(FaultKind::Cut, Some(B), span(900, 2000));
    assert_eq!(cut.clone().gets(B, span(4900, 4901), 1).broken(), []);
    assert_eq!(
        cut.gets(B, span(5100, 5101), 1).broken(),
        [Rule::Invalidation]
    );
}

#[test]
fn a_stall_excuses_only_its_own_length_and_process() {
    let stalled = |process| {
        invalidated().with(Event::Stall {
            process: Some(process),
            span: span(1000, 1150),
        })
    };
    assert_eq!(stalled(B).gets(B, span(1350, 1351), 1).broken(), []);
    assert_eq!(
        stalled(B).gets(B, span(1450, 1451), 1).broken(),
        [Rule::Invalidation]
    );
    assert_eq!(
        stalled(A).gets(B, span(1350, 1351), 1).broken(),
        [Rule::Invalidation]
    );
}

#[test]
fn a_flush_voids_only_the_messages_that_were_under_way() {
    let flushed = |at| {
        invalidated()
            .fault(FaultKind::Flush, None, span(at, at))
            .gets(B, span(9000, 9001), 1)
    };
    assert_eq!(flushed(1002).broken(), []);
    assert_eq!(flushed(900).broken(), [Rule::Invalidation]);
    assert_eq!(flushed(1400).broken(), [Rule::Invalidation]);
}

#[test]
fn a_second_load_needs_a_cause() {
    let again = |story: Story| story.deed(Act::Load, 3, B, span(2000, 2020)).broken();
    assert_eq!(again(Story::new()), [Rule::OneLoad]);
    assert_eq!(again(invalidated()), []);
    assert_eq!(
        again(Story::new().fault(FaultKind::Cut, Some(B), span(1500, 2500))),
        []
    );
}

#[test]
fn a_waiter_may_load_beside_another_only_after_two_leases_have_ended_without_a_value() {
    let lease = |at| Event::Leased {
        key: KEY,
        holder: A,
        at: span(0, at).1,
    };
    let beside = |story: Story| {
        story
            .with(lease(2500))
            .deed(Act::Load, 3, A, span(2501, 2520))
            .deed(Act::Load, 4, B, span(2505, 2525))
            .broken()
    };
    let lapsed = invalidated().with(lease(1010));
    assert_eq!(beside(lapsed.clone()), [Rule::OneLoad]);
    assert_eq!(beside(lapsed.with(lease(990))), []);
}

#[test]
fn a_process_without_redis_must_still_share_its_loads() {
    let cut = Story::new().fault(FaultKind::Cut, Some(A), span(0, 500));
    assert_eq!(
        cut.deed(Act::Load, 2, A, span(10, 30)).broken(),
        [Rule::OneLoad]
    );
}

#[test]
fn a_dead_holder_explains_one_lease_of_waiting() {
    let held = Story::new().with(Event::Leased {
        key: KEY,
        holder: A,
        at: span(0, 100).1,
    });
    assert_eq!(held.clone().gets(B, span(100, 1200), 1).broken(), []);
    assert_eq!(held.gets(B, span(100, 1500), 1).broken(), [Rule::Stuck]);
}

#[test]
fn a_silent_redis_explains_one_timeout() {
    let silent = Story::new().fault(FaultKind::PauseRedis, None, span(100, 2000));
    let silent = silent.with(Event::Stall {
        process: None,
        span: span(100, 2000),
    });
    assert_eq!(silent.clone().gets(B, span(200, 620), 1).broken(), []);
    assert_eq!(silent.gets(B, span(200, 1000), 1).broken(), [Rule::Outage]);
}

#[test]
fn only_a_redis_that_answers_within_half_the_timeout_is_paid_for_each_trip() {
    let far = |lag: u64| {
        let delay = Event::Fault(Fault {
            kind: FaultKind::Delay,
            span: span(100, 2000),
            victim: Some(B),
            key: None,
            lost_log: false,
            lag: lag * 1000,
        });
        Story::new()
            .with(delay)
            .gets(B, span(200, 1000), 1)
            .broken()
    };
    assert_eq!(far(100), []);
    assert_eq!(far(20), [Rule::Outage]);
    assert_eq!(far(300), [Rule::Outage]);
}

#[test]
fn a_value_must_be_young_enough_and_come_from_a_load() {
    assert_eq!(Story::new().gets(B, span(24_000, 24_001), 1).broken(), []);
    assert_eq!(
        Story::new().gets(B, span(24_100, 24_101), 1).broken(),
        [Rule::Age]
    );
    assert_eq!(
        Story::new().gets(B, span(100, 101), 7).broken(),
        [Rule::Genuine]
    );
}

/// The page 11 is made from the list 10, and that from the value 1.
fn nested() -> Story {
    Story::new()
        .makes(LIST, 10, span(100, 120), &[(KEY, 1)])
        .makes(PAGE, 11, span(200, 220), &[(LIST, 10)])
}

#[test]
fn a_value_must_be_invalidated_with_a_part_at_any_depth() {
    let edited = nested().deed(Act::Invalidate, 2, A, span(1000, 1001));
    let page = |process, at| {
        edited
            .clone()
            .gets_of(PAGE, process, span(at, at), 11)
            .broken()
    };
    assert_eq!(page(A, 1000), []);
    assert_eq!(page(A, 1002), [Rule::Dependencies]);
    assert_eq!(page(B, 1100), []);
    assert_eq!(page(B, 1300), [Rule::Dependencies]);
}

#[test]
fn a_value_that_is_made_after_an_invalidation_must_not_use_an_older_part() {
    let list = |part| {
        invalidated()
            .deed(Act::Load, 3, A, span(1010, 1020))
            .makes(LIST, 10, span(1100, 1120), &[(KEY, part)])
            .gets_of(LIST, A, span(1100, 1121), 10)
            .broken()
    };
    assert_eq!(list(3), []);
    assert_eq!(list(1), [Rule::Dependencies]);
}

#[test]
fn a_late_tag_counts_from_the_start_of_its_load_and_passes_outwards() {
    let page = |tag, at| {
        nested()
            .deed_on(Target::Tag(tag), Act::Invalidate, 2, A, span(at, at))
            .gets_of(PAGE, A, span(500, 501), 11)
            .broken()
    };
    let late = LIST.tag().unwrap();
    assert_eq!(page(late, 99), []);
    assert_eq!(page(late, 101), [Rule::Dependencies]);
    assert_eq!(page(late + 1, 101), []);
}

#[test]
fn a_refresh_does_not_flow_outwards() {
    let refreshed = nested().deed(Act::Refresh, 2, A, span(300, 320));
    assert_eq!(refreshed.gets_of(PAGE, A, span(900, 901), 11).broken(), []);
}

#[test]
fn only_a_change_of_its_own_parts_explains_a_second_load_of_a_nested_value() {
    let again = |changed| {
        nested()
            .deed_on(Target::Key(changed), Act::Invalidate, 2, A, span(500, 501))
            .makes(PAGE, 12, span(600, 620), &[])
            .broken()
    };
    assert_eq!(again(KEY), []);
    assert_eq!(again(Key(KEY.0, 1)), [Rule::OneLoad]);
}

#[test]
fn a_process_keeps_to_its_own_limit_at_first_and_to_its_share_once_settled() {
    let at_once = |count, at| {
        let query = |story: Story, row| story.queries(span(at, at + 20), [row]);
        (0..count as u32).fold(Story::new(), query).broken()
    };
    assert_eq!(at_once(MAX_LOADS, 100), []);
    assert_eq!(at_once(MAX_LOADS + 1, 100), [Rule::Origin]);
    assert_eq!(at_once(SHARE, 3000), []);
    assert_eq!(at_once(SHARE + 1, 3000), [Rule::Origin]);
}

#[test]
fn a_merged_run_has_each_id_once_and_not_too_many() {
    let run = |rows: Vec<u32>| Story::new().queries(span(100, 120), rows).broken();
    assert_eq!(run((0..MERGE as u32).collect()), []);
    assert_eq!(run((0..=MERGE as u32).collect()), [Rule::Merge]);
    assert_eq!(run(vec![1, 2, 1]), [Rule::Merge]);
}

/// `B` writes version 1 of a key at 1 s, and `A` loads version 0 from the replica at 1.5 s.
fn behind(key: Key) -> Story {
    let versions = vec![(key, 1)];
    Story::new()
        .deed_on(Target::Key(key), Act::Invalidate, 2, B, span(1000, 1001))
        .with(Event::Wrote { id: 2, versions })
        .makes(key, 3, span(1500, 1520), &[])
}

const LAGGING: Key = Key(Function::Lagging, 0);

#[test]
fn a_value_that_lacks_a_write_may_be_served_only_for_the_lag_also_as_a_part() {
    let digest = Key(Function::Digest, 0);
    let story = behind(LAGGING).makes(digest, 4, span(1600, 1610), &[(LAGGING, 3)]);
    for (key, maker) in [(LAGGING, 3), (digest, 4)] {
        let served = |at| story.clone().gets_of(key, B, span(at, at + 1), maker);
        assert_eq!(served(3400).broken(), []);
        assert_eq!(served(3600).broken(), [Rule::ReplicaLag]);
        let flushed = served(3600).fault(FaultKind::Flush, None, span(1100, 1101));
        assert_eq!(flushed.broken(), []);
    }
}

#[test]
fn in_a_burst_it_may_be_served_a_little_longer_whichever_change_began_first() {
    for other in [span(900, 1100), span(1300, 1400)] {
        let story = behind(LAGGING).deed_on(Target::Key(LAGGING), Act::Invalidate, 5, B, other);
        let served = |at| story.clone().gets_of(LAGGING, B, span(at, at + 1), 3);
        assert_eq!(served(4700).broken(), []);
        assert_eq!(served(4900).broken(), [Rule::ReplicaLag]);
    }
}

#[test]
fn a_body_that_heeds_just_invalidated_may_lack_no_write() {
    let key = Key(Function::Routed, 0);
    let served = behind(key).gets_of(key, B, span(1600, 1601), 3);
    assert_eq!(served.broken(), [Rule::ReplicaLag]);
}

#[test]
fn the_end_of_the_lag_explains_one_more_load_and_none_before_it() {
    let reloaded = |at| behind(LAGGING).makes(LAGGING, 4, span(at, at + 10), &[]);
    assert_eq!(reloaded(2000).broken(), [Rule::OneLoad]);
    assert_eq!(reloaded(3500).broken(), []);
    let again = reloaded(3500).makes(LAGGING, 5, span(6000, 6010), &[]);
    assert_eq!(again.broken(), [Rule::OneLoad]);
}

#[test]
fn stale_if_invalidated_counts_from_the_first_invalidation_and_is_not_for_bodies() {
    let (board, digest) = (Key(Function::Board, 0), Key(Function::Digest, 0));
    let story = Story::new()
        .makes(board, 2, span(0, 20), &[])
        .deed_on(Target::Key(board), Act::Invalidate, 3, A, span(1000, 1001))
        .deed_on(Target::Key(board), Act::Invalidate, 4, A, span(1400, 1401));
    let served = |at| story.clone().gets_of(board, A, span(at, at + 1), 2);
    assert_eq!(served(1500).broken(), []);
    assert_eq!(served(1700).broken(), [Rule::Invalidation]);
    let made = story.makes(digest, 5, span(1100, 1110), &[(board, 2)]);
    let served = made.gets_of(digest, A, span(1100, 1111), 5);
    assert_eq!(served.broken(), [Rule::Dependencies]);
}
