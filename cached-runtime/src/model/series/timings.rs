//! The series that a miss records as it goes. Each is built once, since that takes an allocation and
//! a hash.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::{Metric, Series};
use crate::model::{Cause, LoadResult};

/// One function's series. Without a recorder, none is kept.
#[derive(Default)]
pub(in crate::model) struct Timings {
    series: List,
    /// The exporter's round in which a sample last went unheard.
    offered_in: AtomicU64,
}

/// It only grows: most functions use three of the 37.
#[derive(Default)]
struct List(OnceLock<Box<Node>>);

struct Node {
    load: Option<(Cause, LoadResult)>,
    series: Series,
    rest: List,
}

impl Timings {
    pub(in crate::model) fn record_wait(&self, function: &Arc<str>, took: Duration) {
        let series = self.series.find(Metric::WaitTime, function, None);
        series.record(took.as_secs_f64());
    }

    pub(in crate::model) fn record_load(
        &self,
        function: &Arc<str>,
        cause: Cause,
        result: LoadResult,
        took: Duration,
    ) {
        let round = super::ROUND.load(Relaxed);
        if super::may_be_heard() {
            let load_time = self.series.find(Metric::LoadTime, function, None);
            load_time.record(took.as_secs_f64());
        } else if self.offered_in.load(Relaxed) == round {
            return;
        } else {
            // A recorder that has no size shows itself only by taking a sample.
            self.offered_in.store(round, Relaxed);
            let load_time = Series::new(Metric::LoadTime, Some(("function", function)), &[]);
            load_time.record(took.as_secs_f64());
        }
        if super::is_heard() {
            let loads = self
                .series
                .find(Metric::Loads, function, Some((cause, result)));
            loads.record(1.0);
        }
    }
}

impl List {
    fn find(
        &self,
        metric: Metric,
        function: &Arc<str>,
        load: Option<(Cause, LoadResult)>,
    ) -> &Series {
        let node = self.0.get_or_init(|| {
            let labels = load.map(|(cause, result)| labels(cause, result));
            let labels = labels.as_ref().map_or(&[][..], |labels| labels);
            Box::new(Node {
                load,
                series: Series::new(metric, Some(("function", function)), labels),
                rest: Self::default(),
            })
        });
        match node.series.metric == metric && node.load == load {
            true => &node.series,
            false => node.rest.find(metric, function, load),
        }
    }
}

fn labels(cause: Cause, result: LoadResult) -> [(&'static str, &'static str); 2] {
    let cause = match cause {
        Cause::Miss => "miss",
        Cause::Refresh => "refresh",
        Cause::Warm => "warm",
        Cause::Early => "early",
        Cause::Stale => "stale",
        Cause::Overdue => "overdue",
    };
    let result = match result {
        LoadResult::Ok => "ok",
        LoadResult::Error => "error",
        LoadResult::Timeout => "timeout",
        LoadResult::Panic => "panic",
        LoadResult::Dropped => "dropped",
    };
    [("cause", cause), ("result", result)]
}
