//! The fleet's overrides are one hash. An entry in the log tells each process to read it again.

use std::time::Duration;

use super::format::{OUTLASTS_VALUES, millis};
use super::net::{Fault, Lane, ToRedisArgs};
use super::{Fleet, scripts};
use crate::tier::{FleetOverride, Notice, Rule};

const NAME: &str = "#overrides";

/// To an earlier release this names a value that it does not have, where a new `op` would be a gap.
pub(super) fn change_notice() -> Notice {
    Notice::Value(NAME.into(), None)
}

/// A rule and who set it, as `name=value` words.
fn write(rule: Rule, by: &str) -> String {
    let max_age = rule.max_age.map(|age| format!(" max_age={}", millis(age)));
    let (off, verify) = (rule.off, rule.verify);
    format!(
        "by={by} off={off} verify={verify}{}",
        max_age.unwrap_or_default()
    )
}

fn parse((function, serial, left, words): (String, u64, u64, String)) -> FleetOverride {
    let word = |name| words.split(' ').find_map(|word| word.strip_prefix(name));
    let max_age = word("max_age=").and_then(|age| age.parse().ok());
    let verify = word("verify=").and_then(|share| share.parse().ok());
    FleetOverride {
        function,
        rule: Rule {
            off: word("off=") == Some("true"),
            max_age: max_age.map(Duration::from_millis),
            verify: verify.unwrap_or_default(),
        },
        left: Duration::from_millis(left),
        by: word("by=").unwrap_or_default().into(),
        serial,
    }
}

impl Fleet {
    /// Those that hold, and those that have ended lately.
    pub(super) async fn overrides(&self) -> Result<Vec<FleetOverride>, Fault> {
        self.run_override(Lane::Upkeep, None::<u8>).await
    }

    /// Gives [`Self::overrides`] as they are afterwards.
    pub(super) async fn set_override(
        &self,
        function: &str,
        rule: Rule,
        duration: Duration,
        by: &str,
    ) -> Result<Vec<FleetOverride>, Fault> {
        let arguments = (function, millis(duration), write(rule, by), OUTLASTS_VALUES);
        let overrides = self.run_override(Lane::Change, arguments).await?;
        self.announce(&[&change_notice()], &self.router.deadline())
            .await?;
        Ok(overrides)
    }

    async fn run_override(
        &self,
        lane: Lane,
        arguments: impl ToRedisArgs,
    ) -> Result<Vec<FleetOverride>, Fault> {
        let (router, key) = (&self.router, self.names.hash(NAME));
        let deadline = router.deadline();
        let rows: Vec<_> =
            (router.run(lane, &scripts::OVERRIDE, &key, arguments, &deadline)).await?;
        Ok(rows.into_iter().map(parse).collect())
    }
}
