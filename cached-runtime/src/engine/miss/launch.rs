//! Starts the drivers of the flights that a call has opened.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::attempt::Attempt;
use super::driver::{Driver, DriverOptions};
use super::front::{Front, Item, Loader, Runner};
use crate::base::sync::spawn;
use crate::engine::flight::Flight;
use crate::engine::{EngineRef, Hit};
use crate::model::Cause;

/// A driver in a task of its own. The body is dropped before its flights are given up.
struct Task {
    loader: Loader,
    driver: Driver,
}

impl Future for Task {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { loader, driver } = self.get_mut();
        driver.poll(loader, 0, cx)
    }
}

impl Hit {
    /// Whether the caller runs the refresh itself, and takes its result in place of this value.
    pub(crate) fn is_callers_job(self, runner: Runner) -> bool {
        runner != Runner::Task && self.refresh.is_some_and(|cause| cause != Cause::Verify)
    }
}

impl EngineRef {
    /// The attempt of a flight that was opened for this item of a call.
    #[inline]
    pub(super) fn attempt(&self, flight: Arc<Flight>, place: usize) -> Attempt {
        Attempt::new(self.clone(), flight, Item::at(place))
    }

    /// Spawns a driver for these attempts, or gives it to an inline caller to poll. It takes several
    /// drivers only for more ids than `merge` allows in a run.
    #[inline]
    pub(super) fn launch(
        &self,
        mut attempts: Vec<Attempt>,
        mut options: Option<Box<DriverOptions>>,
        front: &mut dyn Front,
        inline: &mut Vec<Driver>,
    ) {
        assert!(
            front.can_load(),
            "the runtime that was loading `{}` for this call has shut down",
            self.spec.name
        );
        // A retry is there to give its own caller an answer, so it is not merged.
        let may_merge = options.is_none() && attempts[0].flight.most_flights == 1;
        let (group, ids) = may_merge.then(|| front.merging()).flatten().unzip();
        if group.is_some() {
            options.get_or_insert_default().group = group;
        }
        for Attempt { item, .. } in &mut attempts {
            (item.ids, item.ttl) = (ids.clone(), front.ttl(item.place));
        }
        let mut start = |attempts, options| {
            let driver = Driver::new(attempts, options, front.runner());
            if front.is_inline() {
                inline.reserve_exact(1);
                return inline.push(driver);
            }
            let loader = front.loader();
            spawn(Task { loader, driver });
        };
        match self.spec.policy.merge.filter(|most| attempts.len() > *most) {
            None => start(attempts, options),
            Some(most) => {
                let mut attempts = attempts.into_iter();
                while attempts.len() > 0 {
                    let options = options.as_mut().map(|options| DriverOptions {
                        extra_load: options.extra_load.take(),
                        avoids_redis: options.avoids_redis,
                        repeats: options.repeats,
                        warming: options.warming.clone(),
                        group: options.group.clone(),
                        merged_waits: Vec::new(),
                    });
                    start(
                        attempts.by_ref().take(most).collect(),
                        options.map(Box::new),
                    );
                }
            }
        }
    }

    /// Starts the background refreshes and checks that the hits on some items call for. An inline caller runs
    /// its refreshes itself, and passes only the checks here.
    pub(crate) fn refresh_in_background(&self, hits: &[(usize, Hit)], front: &mut dyn Front) {
        let (mut attempts, mut to_verify) = (Vec::new(), Vec::new());
        for &(item, hit) in hits {
            if hit.refresh == Some(Cause::Verify) {
                to_verify.push(item);
                continue;
            }
            let tags = self.env.tags.take(front.tags(item));
            let flight = self.open_refresh(front.key(item), &tags, hit, None);
            attempts.extend(flight.map(|flight| self.attempt(flight, item)));
        }
        if !attempts.is_empty() {
            self.launch(attempts, None, front, &mut Vec::new());
        }
        if !to_verify.is_empty() {
            self.verify(&to_verify, front);
        }
    }
}
