//! The checker on small written histories: each rule fires, and each limit holds it back.

use super::{Report, Rule};
use crate::history::{
    Act, Answer, Began, Call, Event, Fault, FaultKind, Id, Pid, Read, Span, Value,
};
use crate::policy::{Function, Key, Target};

const KEY: Key = Key(Function::Lasting, 0);
const A: Pid = 1;
const B: Pid = 2;

/// A history of one key. Times are in milliseconds.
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

    fn deed(self, act: Act, id: Id, process: Pid, Span(at, end): Span) -> Self {
        let (target, version) = (Target::Key(KEY), Some(0));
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
        let answer = Answer::Values(vec![Value { maker, version: 0 }]);
        self.with(Event::Call(Call {
            process,
            span,
            read: Read::Get,
            keys: vec![KEY],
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
