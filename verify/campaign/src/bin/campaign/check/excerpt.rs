//! The part of a history that explains a violation.

use super::Violation;
use super::index::{CATCH_UP, Index};
use crate::history::{Event, Span, Time};

/// What happened to the key, and every fault and long stall, in milliseconds from the violation.
pub fn excerpt(events: &[Event], index: &Index<'_>, violation: &Violation) -> String {
    const LEAD: u64 = 500_000;
    const MOST_LINES: usize = 40;
    let Some((key, span)) = violation.place else {
        return String::new();
    };
    let shown = Span(span.0.saturating_sub(LEAD), span.1);
    let offset = |time: Time| (time as f64 - span.1 as f64) / 1000.0;
    let mut lines: Vec<(Span, String)> = Vec::new();
    for deed in index.loads_of(key).iter().chain(index.changes_of(key)) {
        let (began, ok) = (deed.began, deed.ok);
        let text = format!(
            "{:?} {} of {:?}, version {:?}, ok {ok:?}",
            began.act, began.id, began.target, began.version
        );
        lines.push((deed.span(), text));
    }
    for (holder, lease) in index.leases_of(key) {
        lines.push((*lease, format!("lease of {holder}")));
    }
    for event in events {
        match *event {
            Event::Commit { id, at, landed }
                if index
                    .deeds
                    .get(&id)
                    .is_some_and(|deed| deed.began.target.keys() == [key]) =>
            {
                lines.push((Span(at, at), format!("commit of {id}, landed {landed}")));
            }
            Event::Stall { process, span } if span.length() > 200_000 => {
                lines.push((span, format!("stall of {process:?}")));
            }
            _ => {}
        }
    }
    lines.retain(|(span, _)| span.meets(shown));
    for fault in index.faults_during(Span(shown.0.saturating_sub(CATCH_UP), shown.1)) {
        lines.push((
            fault.span,
            format!("FAULT {:?} of {:?}", fault.kind, fault.victim),
        ));
    }
    lines.sort();
    let line = |(span, text): &(Span, String)| {
        format!(
            "  {:>9.1} {:>9.1}  {text}\n",
            offset(span.0),
            offset(span.1)
        )
    };
    // Both ends matter: where the older load began, and where the violation is.
    if lines.len() > MOST_LINES {
        lines.drain(MOST_LINES / 2..lines.len() - MOST_LINES / 2);
    }
    lines.iter().map(line).collect()
}
