use std::time::Duration;

use super::{Capacity, CapacityOption, OnTimeout, OriginId, Policy};
use crate::base::key::Part;

/// Options as the attribute or the builder gives them. The attribute checks literals by the same
/// rules at compile time.
#[derive(Default)]
#[allow(missing_docs, reason = "each field is the option of the same name")]
pub struct Options {
    pub ttl: Option<Duration>,
    pub jitter: Option<f64>,
    pub strategy: Option<String>,
    pub beta: Option<f64>,
    pub stale: Option<Duration>,
    pub distributed: Option<bool>,
    pub lease: Option<Duration>,
    pub none_ttl: Option<Duration>,
    pub wait_timeout: Option<Duration>,
    pub on_timeout: Option<String>,
    pub load_timeout: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    pub stale_if_invalidated: Option<Duration>,
    pub error_ttl: Option<Duration>,
    pub replica_lag: Option<Duration>,
    pub capacity: Option<CapacityOption>,
    pub idle: Option<Duration>,
    pub max_loads: Option<usize>,
    pub merge: Option<usize>,
    pub origin: Option<OriginId>,
    pub version: Option<u64>,
    pub key_parts: Vec<Part>,
    pub has_fallback: bool,
    pub has_weigher: bool,
    pub has_ttl_for: bool,
    pub has_ttl_per_call: bool,
    pub has_timeout_error: bool,
    pub has_codec: bool,
}

fn require(holds: bool, fix: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(fix.to_owned()) }
}

impl Options {
    /// Applies the presets and defaults, or says what to change.
    pub(crate) fn resolve(&self) -> Result<Policy, String> {
        let strategy = self.strategy.as_deref().unwrap_or("singleflight");
        let ttl = self.ttl.or(self.has_ttl_per_call.then_some(Duration::MAX));
        let ttl = ttl.ok_or("`ttl` is required")?;
        let policy = Policy {
            ttl,
            none_ttl: self.none_ttl,
            jitter: self.jitter.unwrap_or(0.0),
            beta: self.beta.unwrap_or(f64::from(strategy == "xfetch")),
            stale: self
                .stale
                .or((strategy == "swr").then_some(ttl))
                .unwrap_or_default(),
            stale_if_error: self.stale_if_error.unwrap_or_default(),
            stale_if_invalidated: self.stale_if_invalidated.unwrap_or_default(),
            error_ttl: self.error_ttl.unwrap_or_default(),
            replica_lag: self.replica_lag,
            distributed: self.distributed.unwrap_or(strategy == "lock"),
            lease: self.lease.unwrap_or(Duration::from_secs(5)),
            wait_timeout: self.wait_timeout.unwrap_or(Duration::from_secs(10)),
            on_timeout: match self.on_timeout.as_deref() {
                None | Some("load") => OnTimeout::Load,
                Some("error") => OnTimeout::Error,
                Some("wait") => OnTimeout::Wait,
                Some(_) => return Err(r#"`on_timeout` is "load", "error" or "wait""#.into()),
            },
            load_timeout: self.load_timeout,
            capacity: Capacity::resolve(self.capacity.as_ref(), self.has_weigher)?,
            idle: self.idle,
            max_loads: self.max_loads.or(self.merge.map(|_| 4)),
            merge: self.merge,
            origin: self.origin,
            version: self.version.unwrap_or(0),
            has_fallback: self.has_fallback,
        };
        self.check_ranges(&policy)?;
        self.check_combinations(&policy, strategy)?;
        Ok(policy)
    }

    fn check_ranges(&self, policy: &Policy) -> Result<(), String> {
        require(
            (0.0..1.0).contains(&policy.jitter),
            "`jitter` is a fraction from 0 up to, but not including, 1; for ±10% use 0.1",
        )?;
        require(
            self.beta.is_none_or(|beta| beta > 0.0 && beta.is_finite()),
            "`beta` must be a finite number above 0; the default is 1.0",
        )?;
        require(
            self.max_loads != Some(0),
            "`max_loads` of 0 would never load; use 1 or more",
        )?;
        require(
            self.merge != Some(0),
            "`merge` is the most ids in one run; use 1 or more",
        )?;
        for (name, span) in [
            ("idle", self.idle),
            ("lease", self.lease),
            ("wait_timeout", self.wait_timeout),
            ("load_timeout", self.load_timeout),
        ] {
            if span == Some(Duration::ZERO) {
                return Err(format!("`{name}` must be longer than zero"));
            }
        }
        Ok(())
    }

    fn check_combinations(&self, policy: &Policy, strategy: &str) -> Result<(), String> {
        require(
            matches!(strategy, "singleflight" | "lock" | "xfetch" | "swr"),
            r#"`strategy` is "singleflight", "lock", "xfetch" or "swr""#,
        )?;
        require(
            self.beta.is_none() || strategy == "xfetch",
            r#"`beta` tunes the "xfetch" strategy; choose that, or remove `beta`"#,
        )?;
        require(
            policy.distributed || strategy != "lock",
            r#"the "lock" strategy is always `distributed`; use "singleflight" for one process"#,
        )?;
        require(
            policy.distributed || self.lease.is_none(),
            "`lease` is the life of a lock in Redis; add `distributed`, or remove `lease`",
        )?;
        require(
            !policy.distributed || self.has_codec,
            r#"the "lock" strategy stores values in Redis; add `distributed(true)`, which needs a value with serde"#,
        )?;
        require(
            strategy != "swr" || !self.has_ttl_for || self.stale.is_some(),
            r#"with "swr" and `ttl_for`, give `stale`: its default, a whole `ttl`, could far outlast a short-lived value"#,
        )?;
        require(
            strategy != "swr" || !self.has_ttl_per_call || self.stale.is_some(),
            r#"with "swr" and a `ttl` that reads an argument, give `stale`"#,
        )?;
        require(
            strategy != "swr" || self.stale != Some(Duration::ZERO),
            r#""swr" with a `stale` of zero never serves a stale value; remove one of them"#,
        )?;
        let can_time_out = policy.on_timeout == OnTimeout::Error || self.load_timeout.is_some();
        require(
            !can_time_out || self.has_fallback || self.has_timeout_error,
            r#"`load_timeout` and an `on_timeout` of "error" need a result to give; add `fallback(..)` or `timeout_error(E::from)`"#,
        )
    }
}
