//! `stampede override`: sets, clears or lists the fleet's overrides.

use std::collections::BTreeMap;
use std::time::Duration;

use cached_runtime::__protocol::{FleetOverride, Rule, Target};
use cached_runtime::Error;
use serde::Serialize;
use serde_json::json;

use crate::admin::Admin;
use crate::arguments::OverrideArguments;
use crate::failure::Failure;
use crate::hints::{closest, not_found, sample};
use crate::output::{Output, note, span};

type Done = Result<(), Failure>;

#[derive(Serialize)]
struct Row {
    function: String,
    off: bool,
    max_age_ms: Option<u128>,
    verify: f64,
    left_ms: u128,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<String>,
}

impl Row {
    fn new(function: String, rule: Rule, left: Duration, by: Option<String>) -> Self {
        Self {
            function,
            off: rule.off,
            max_age_ms: rule.max_age.map(|age| age.as_millis()),
            verify: rule.verify,
            left_ms: left.as_millis(),
            by,
        }
    }

    fn effect(&self) -> String {
        let effects = [
            self.off.then(|| "off".into()),
            (self.max_age_ms).map(|age| format!("max-age {}", span(age as f64))),
            (self.verify > 0.0).then(|| format!("verify {}", self.verify)),
        ];
        Vec::from_iter(effects.into_iter().flatten()).join(", ")
    }
}

pub async fn run(
    arguments: &OverrideArguments,
    connect: impl AsyncFn() -> Result<Admin, Error>,
    out: &mut Output,
) -> Done {
    match &arguments.function {
        None => list(&connect().await?, out).await,
        Some(function) if arguments.clear => clear(&connect().await?, function, out).await,
        Some(function) => {
            arguments.rule().check(function, arguments.duration)?;
            set(&connect().await?, function, arguments, out).await
        }
    }
}

async fn list(admin: &Admin, out: &mut Output) -> Done {
    let row = |it: FleetOverride| Row::new(it.function, it.rule, it.left, Some(it.by));
    let mut rows: Vec<_> = admin.overrides().await?.into_iter().map(row).collect();
    if rows.is_empty() {
        note(&format!(
            "No override holds under the prefix \"{}\".",
            admin.prefix()
        ));
        return Ok(());
    }
    rows.sort_unstable_by(|a, b| a.function.cmp(&b.function));
    Ok(
        out.list(&rows, ["FUNCTION", "OVERRIDE", "LEFT", "SET BY"], |row| {
            let (left, by) = (span(row.left_ms as f64), row.by.clone());
            [[
                row.function.clone(),
                row.effect(),
                left,
                by.unwrap_or_default(),
            ]]
        })?,
    )
}

async fn set(
    admin: &Admin,
    function: &str,
    arguments: &OverrideArguments,
    out: &mut Output,
) -> Done {
    if !arguments.force {
        check_spelling(admin, function).await?;
    }
    let (rule, duration) = (arguments.rule(), arguments.duration);
    let set = admin.set_override(function, rule, duration).await;
    set.map_err(untold)?;
    let row = Row::new(function.into(), rule, duration, None);
    if out.is_json {
        return Ok(out.json(&row)?);
    }
    let (effect, left) = (row.effect(), span(row.left_ms as f64));
    Ok(out.line(&format!("Set \"{function}\" to {effect} for {left}."))?)
}

/// Redis knows only the distributed functions, so an unknown name is refused only if it is close to
/// a known one.
async fn check_spelling(admin: &Admin, function: &str) -> Done {
    let (known, target) = (sample(admin).await?, Target::Function(function.into()));
    if known.contains_key(function) {
        return Ok(());
    }
    if closest(function, &known).is_none() && !function.ends_with(')') {
        note(&format!(
            "No key of \"{function}\" was seen in Redis, which is usual if it is not distributed. The \
             name must be the one that `stats()` and the metrics give."
        ));
        return Ok(());
    }
    // A function that is off has no keys.
    let overrides = admin.overrides().await?;
    if overrides.iter().any(|it| it.function == function) || admin.holds(&target).await? {
        return Ok(());
    }
    let advice = "Nothing was changed. If the spelling is right, add --force.";
    Err(not_found(admin, &target, advice).await)
}

async fn clear(admin: &Admin, function: &str, out: &mut Output) -> Done {
    let overrides = admin.overrides().await?.into_iter();
    let held: BTreeMap<_, _> = overrides.map(|it| (it.function, ())).collect();
    let found = held.contains_key(function);
    // Even if Redis has none: it may have lost one that the processes still obey.
    let cleared = admin.set_override(function, Rule::default(), Duration::ZERO);
    cleared.await.map_err(untold)?;
    if let Some((name, ())) = closest(function, &held).filter(|_| !found) {
        return Err(Failure::NotFound(format!(
            "Redis holds no override of \"{function}\"\nDid you mean \"{name}\"?"
        )));
    }
    if out.is_json {
        return Ok(out.json(&json!({ "cleared": function, "found": found }))?);
    }
    let remark = if found {
        ""
    } else {
        ", which was not in Redis"
    };
    Ok(out.line(&format!("Cleared the override of \"{function}\"{remark}."))?)
}

fn untold(error: Error) -> Failure {
    Failure::Redis(format!(
        "{error}\nThe processes may not have been told. Run this again."
    ))
}
