//! Turns a function off, caps its age or checks it, while the service runs.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Process;
use crate::base::Error;
use crate::base::clock::{self, Time};
use crate::base::key::text;
use crate::engine::Engine;
use crate::tier::{Audience, Listener, Notice, Rule};

/// Changes how one function is cached, for a while and without a restart.
///
/// It holds in this process, and with Redis in the whole fleet within a second, also in processes
/// that start later. A function has one override at a time, so a new one replaces the last.
///
/// ```
/// # use cached_runtime::Override;
/// # use std::time::Duration;
/// # async fn incident() -> Result<(), cached_runtime::Error> {
/// Override::new("price").off().apply(Duration::from_secs(3600)).await?;
/// Override::clear("price").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "an `Override` has no effect until it is applied"]
pub struct Override {
    /// The function's escaped name.
    function: String,
    rule: Rule,
}

impl Override {
    /// For the function or `Cache` that [`stats`](crate::stats) names so. It need not have been
    /// called yet.
    pub fn new(function: impl AsRef<str>) -> Self {
        Self {
            function: text::name(function.as_ref()),
            rule: Rule::default(),
        }
    }

    /// No value is served or kept, and none from before is served afterwards. Callers in one process
    /// still share a running load, and limits, timeouts, fallbacks and invalidations still apply.
    pub fn off(mut self) -> Self {
        self.rule.off = true;
        self
    }

    /// No older value is served, from memory or Redis, not even under `stale_if_error`. Values keep
    /// their ttl, which applies again when the override ends.
    pub fn max_age(mut self, age: Duration) -> Self {
        self.rule.max_age = Some(age);
        self
    }

    /// Checks this share of hits, up to 1, against the origin: the body runs in the background, past
    /// every cache, and its value is compared.
    ///
    /// A value that differs, and is not invalidated within two seconds, is counted in
    /// [`Stats::outdated`](crate::Stats::outdated) and invalidated. One check runs at a time, behind
    /// all callers. A warning is logged instead if the function is `inline` or synchronous, if its
    /// value has neither `PartialEq` nor `Debug`, or if two runs of its body differ.
    pub fn verify(mut self, share: f64) -> Self {
        self.rule.verify = share;
        self
    }

    /// Applies it for this long, up to 30 days. It then ends by itself, even if Redis is down.
    ///
    /// # Errors
    /// [`Error::Config`] if it would do nothing, or a figure is out of range. [`Error::Redis`] if the
    /// fleet may not have been told. It then holds in this process, and is not sent again.
    pub async fn apply(self, duration: Duration) -> Result<(), Error> {
        self.rule.check(&self.function, duration)?;
        self.send(duration).await
    }

    /// Ends the function's override, if it has one.
    ///
    /// # Errors
    /// [`Error::Redis`], as for [`apply`](Self::apply).
    pub async fn clear(function: impl AsRef<str>) -> Result<(), Error> {
        Self::new(function).send(Duration::ZERO).await
    }

    async fn send(self, duration: Duration) -> Result<(), Error> {
        let (Self { function, rule }, process) = (self, Process::current());
        process.set_override(&function, rule, duration, None);
        let Some(tier) = process.env.tier() else {
            return Ok(());
        };
        let shared = tier.set_override(&function, rule, duration).await;
        let shared = shared.map(|overrides| process.follow(overrides));
        if rule.off {
            // Or Redis would bring back the values from before, once the override has ended.
            let all_keys = vec![Notice::Function(function)];
            process.env.invalidate(all_keys, Audience::ALL).await?;
        }
        shared
    }
}

/// The overrides of a process.
#[derive(Default)]
pub(super) struct Overrides {
    /// Every function is off for good.
    all_off: bool,
    /// The fleet's have been read at least once.
    pub(super) knows_fleet: bool,
    /// By the function's escaped name.
    last: BTreeMap<String, Last>,
}

#[derive(Clone, Copy, Default)]
struct Last {
    rule: Rule,
    until: Time,
    /// That of the last one from Redis.
    serial: u64,
}

impl Overrides {
    pub(super) fn steer(&self, engine: &Engine) {
        let last = self.last.get(engine.spec.family()).copied();
        let Last { rule, until, .. } = last.unwrap_or_default();
        match self.all_off {
            true => engine.steer(Rule { off: true, ..rule }, Time::NEVER),
            false => engine.steer(rule, until),
        }
    }
}

impl Process {
    /// Applies an override here. One from Redis has a `serial`, and applies only if it is news.
    pub(super) fn set_override(
        &self,
        function: &str,
        rule: Rule,
        left: Duration,
        serial: Option<u64>,
    ) {
        let (mut overrides, now) = (self.overrides.lock(), clock::now());
        // One that had ended before this process first looked must not cancel its own.
        let is_history = left.is_zero() && !overrides.knows_fleet;
        let last = overrides.last.entry(function.into()).or_default();
        if let Some(serial) = serial.filter(|_| is_history) {
            last.serial = last.serial.max(serial);
        }
        if serial.is_some_and(|serial| serial <= last.serial) {
            return;
        }
        let turns_off = rule.off && !left.is_zero() && !(last.rule.off && now < last.until);
        *last = Last {
            rule,
            until: if left.is_zero() {
                Time::ZERO
            } else {
                now + left
            },
            serial: serial.unwrap_or(last.serial),
        };
        let family = self.family(function);
        family.iter().for_each(|engine| overrides.steer(engine));
        drop(overrides);
        if turns_off {
            self.forget(
                &Notice::Function(function.into()),
                Audience::ALL,
                Duration::ZERO,
            );
        }
        match left.is_zero() {
            true => tracing::info!(function, "no override holds"),
            false => tracing::info!(function, ?rule, ?left, "an override holds"),
        }
    }

    /// Empties every cache, and with `off` keeps them all empty from now on.
    pub(super) fn start_afresh(&self, off: bool) {
        let mut overrides = self.overrides.lock();
        if overrides.all_off {
            return;
        }
        overrides.all_off = off;
        let engines = self.engines();
        engines.iter().for_each(|engine| overrides.steer(engine));
        drop(overrides);
        engines.iter().for_each(|engine| engine.clear());
    }
}
