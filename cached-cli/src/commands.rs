//! The commands that look at keys, and `invalidate`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use cached_runtime::__protocol::{Target, function_of};
use serde::Serialize;
use serde_json::json;

use crate::admin::{Admin, HeldLease, Record, Stored};
use crate::failure::Failure;
use crate::hints::{describe, not_found, nothing_under_prefix};
use crate::output::{Output, note, span};

type Done = Result<(), Failure>;

pub async fn functions(admin: &Admin, out: &mut Output) -> Done {
    #[derive(Serialize)]
    struct Row {
        function: String,
        keys: u64,
    }
    let (mut counts, mut next_page) = (BTreeMap::new(), admin.scan(None)?);
    while let Some(keys) = next_page().await? {
        for key in keys {
            *counts.entry(function_of(&key)).or_default() += 1;
        }
    }
    if counts.is_empty() {
        note(&nothing_under_prefix(admin));
        return Ok(());
    }
    let row = |(function, keys)| Row { function, keys };
    let rows: Vec<_> = counts.into_iter().map(row).collect();
    Ok(out.list(&rows, ["FUNCTION", "KEYS"], |row| {
        [[row.function.clone(), row.keys.to_string()]]
    })?)
}

pub async fn keys(admin: &Admin, function: &str, out: &mut Output) -> Done {
    let mut records = collect(admin, Some(function), |_| true).await?;
    records.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    let header = ["KEY", "VERSION", "STATE", "AGE", "LEFT", "LOAD", "BYTES"];
    Ok(out.list(&records, header, key_rows)?)
}

fn key_rows(record: &Record) -> Vec<[String; 7]> {
    let key = record.key.as_str();
    if record.values.is_empty() {
        let state = match (&record.leases[..], &record.failures[..]) {
            ([_, ..], _) => "loading",
            (_, [_, ..]) => "failing",
            _ => "empty",
        };
        return vec![[key, "-", state, "-", "-", "-", "-"].map(String::from)];
    }
    let row = |value: &Stored| {
        let tags = if value.tagged { ",tagged" } else { "" };
        [
            key.into(),
            value.version.to_string(),
            format!("{}{tags}", value.state),
            span(value.age_ms as f64),
            span(value.left_ms as f64),
            span(value.load_ms),
            value.bytes.to_string(),
        ]
    };
    record.values.iter().map(row).collect()
}

/// The records that `keep` picks. A function with no key at all may be mistyped, so it is an error.
async fn collect(
    admin: &Admin,
    function: Option<&str>,
    keep: fn(&Record) -> bool,
) -> Result<Vec<Record>, Failure> {
    let (mut records, mut any) = (Vec::new(), false);
    let mut next_page = admin.scan(function)?;
    while let Some(keys) = next_page().await? {
        any |= !keys.is_empty();
        records.extend(admin.records(&keys).await?.into_iter().filter(keep));
    }
    match function {
        _ if any => {}
        Some(name) => return Err(not_found(admin, &Target::Function(name.into()), "").await),
        None => note(&nothing_under_prefix(admin)),
    }
    Ok(records)
}

pub async fn get(admin: &Admin, key: String, out: &mut Output) -> Done {
    match admin.get(&key).await? {
        Some(record) if out.is_json => Ok(out.json(&record)?),
        Some(record) => show(&record, out),
        None => Err(not_found(admin, &Target::Key(key), "").await),
    }
}

fn show(record: &Record, out: &mut Output) -> Done {
    out.field("key", &record.key)?;
    for lease in &record.leases {
        let (holder, age, version) = (&lease.holder, span(lease.age_ms as f64), lease.version);
        let held = format!("held by {holder} for {age} (version {version})");
        out.field(lease_kind(lease), held)?;
    }
    for failures in &record.failures {
        let (count, version) = (failures.count, failures.version);
        out.field("failures", format!("{count} in a row (version {version})"))?;
    }
    if record.values.is_empty() {
        out.field("state", "no value")?;
    }
    for stored in &record.values {
        let state = match stored.state {
            _ if stored.dependencies.iter().any(|dependency| dependency.dead) => {
                "dead: something that it was made from was invalidated".into()
            }
            state if stored.tagged && state != "expired" => {
                format!("{state}, unless one of its tags was invalidated")
            }
            state => state.into(),
        };
        out.field("version", stored.version)?;
        out.field("state", state)?;
        out.field("age", span(stored.age_ms as f64))?;
        out.field("time left", span(stored.left_ms as f64))?;
        out.field("load time", span(stored.load_ms))?;
        out.field("bytes", stored.bytes)?;
        for dependency in &stored.dependencies {
            let text = format!("{} {}", dependency.kind, dependency.name);
            let fate = if dependency.dead { " (dead)" } else { "" };
            out.field("depends on", format!("{}{fate}", text.trim_end()))?;
        }
        match &stored.value {
            Some(value) => out.indented_json(value)?,
            None => out.line("The value is damaged, or too large or too deep to show.")?,
        }
    }
    Ok(())
}

fn lease_kind(lease: &HeldLease) -> &'static str {
    if lease.extra { "extra" } else { "lease" }
}

pub async fn leases(admin: &Admin, function: Option<&str>, out: &mut Output) -> Done {
    #[derive(Serialize)]
    struct Row<'a> {
        key: &'a str,
        #[serde(flatten)]
        lease: &'a HeldLease,
    }
    let records = collect(admin, function, |record| !record.leases.is_empty()).await?;
    let mut rows = Vec::new();
    for Record { key, leases, .. } in &records {
        rows.extend(leases.iter().map(|lease| Row { key, lease }));
    }
    rows.sort_by_key(|row| (Reverse(row.lease.age_ms), row.key));
    let header = ["KEY", "VERSION", "KIND", "HOLDER", "AGE", "LEFT"];
    Ok(out.list(&rows, header, |Row { key, lease }| {
        [[
            key.to_string(),
            lease.version.to_string(),
            lease_kind(lease).into(),
            lease.holder.clone(),
            span(lease.age_ms as f64),
            span(lease.left_ms as f64),
        ]]
    })?)
}

pub async fn invalidate(admin: &Admin, target: &Target, force: bool, out: &mut Output) -> Done {
    let found = admin.holds(target).await?;
    if !found && !force {
        let advice = "Nothing was invalidated. If the spelling is right, add --force to remove the \
                      copies in the processes' memory.";
        return Err(not_found(admin, target, advice).await);
    }
    admin.invalidate(target).await.map_err(|error| {
        let advice = "The processes may not have been told. Run this again, with --force.";
        Failure::Redis(format!("{error}\n{advice}"))
    })?;
    let (kind, name) = describe(target);
    if out.is_json {
        return Ok(out.json(&json!({ "invalidated": kind, "target": name, "found": found }))?);
    }
    let remark = if found {
        ""
    } else {
        ", which was not in Redis"
    };
    Ok(out.line(&format!("Invalidated the {kind} \"{name}\"{remark}."))?)
}
