//! A key's hash, decoded. These types are also what `--json` prints, so no field is ever renamed.

use std::collections::BTreeMap;

use cached_runtime::__protocol::{Dependency, Facts, StoredList};
use rmpv::Value;
use serde::Serialize;

/// A field as `inspect.lua` gives it: its name, its size, and perhaps its content.
type Field = (Vec<u8>, u64, Option<Vec<u8>>);

/// All that Redis holds of one key.
#[derive(Serialize)]
pub struct Record {
    /// The key.
    pub key: String,
    /// One for each `version`, or two where builds cannot read each other's.
    pub values: Vec<Stored>,
    /// The leases that have not run out.
    pub leases: Vec<HeldLease>,
    /// The versions whose last load failed.
    pub failures: Vec<Failures>,
}

/// One value.
#[derive(Serialize)]
pub struct Stored {
    /// The function's `version`.
    pub version: u64,
    /// By its age alone: `fresh`, `stale` within `stale` or `stale_if_error`, or `expired`.
    pub state: &'static str,
    /// Whether it has tags. Only a process that knows them can tell if one was invalidated.
    pub tagged: bool,
    /// Since its load ended.
    pub age_ms: u64,
    /// Until it expires; negative after that.
    pub left_ms: i64,
    /// How long its load took.
    pub load_ms: f64,
    /// Its encoded size.
    pub bytes: u64,
    /// What it was made from. Absent if that is nothing, or was not asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dependencies: Vec<Dependency>,
    #[serde(skip)]
    pub(super) list: Option<StoredList>,
    /// Absent if it was not asked for, or cannot be decoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Value>,
}

/// The right to load a key.
#[derive(Serialize)]
pub struct HeldLease {
    /// The function's `version`.
    pub version: u64,
    /// Host, process id and a random number.
    pub holder: String,
    /// Since it was taken.
    pub age_ms: u64,
    /// Until it runs out, unless it is renewed.
    pub left_ms: u64,
    /// Whether it is for the extra load of `on_timeout = "load"`.
    pub extra: bool,
}

/// A run of failed loads.
#[derive(Serialize)]
pub struct Failures {
    /// The function's `version`.
    pub version: u64,
    /// How many in a row. The count stops at 21.
    pub count: u64,
    /// Until background loads may try again.
    pub retry_in_ms: u64,
}

impl Record {
    /// `None` if there is no hash. Fields that do not parse are skipped, as the library skips them.
    pub(super) fn read(
        key: &str,
        now: u64,
        fields: Vec<Field>,
        decode: impl Fn(&[u8]) -> Option<Value>,
    ) -> Option<Self> {
        // An invalidation leaves this field alone in the hash.
        if fields.iter().all(|(name, ..)| name == b"all:invalidated") {
            return None;
        }
        let fields: BTreeMap<_, _> = fields
            .iter()
            .filter_map(|(name, size, content)| {
                let name = str::from_utf8(name).ok()?.strip_prefix('v')?;
                let (version, kind) = name.split_once(':')?;
                Some(((version.parse().ok()?, kind), (*size, content.as_deref())))
            })
            .collect();
        let mut record = Self {
            key: key.into(),
            values: Vec::new(),
            leases: Vec::new(),
            failures: Vec::new(),
        };
        for (&(version, kind), (_, content)) in &fields {
            let Some(text) = content.and_then(|content| str::from_utf8(content).ok()) else {
                continue;
            };
            match kind {
                "meta" | "meta2" => {
                    let name = if kind == "meta" { "value" } else { "value2" };
                    let (size, bytes) = fields.get(&(version, name)).copied().unwrap_or_default();
                    let value = bytes.and_then(&decode).map(fit_for_json);
                    let lists = ["deps", "deps2"].map(|name| fields.get(&(version, name))?.1);
                    let stored = Stored::parse(version, text, now, size, value, lists);
                    record.values.extend(stored);
                }
                "lease" | "extra" => {
                    let lease = HeldLease::parse(version, text, now, kind == "extra");
                    record.leases.extend(lease);
                }
                "failed" => record.failures.extend(Failures::parse(version, text, now)),
                _ => {}
            }
        }
        Some(record)
    }
}

/// Changes only what JSON would refuse or lose.
fn fit_for_json(value: Value) -> Value {
    match value {
        Value::F32(number) if !number.is_finite() => number.to_string().into(),
        Value::F64(number) if !number.is_finite() => number.to_string().into(),
        Value::Array(items) => items.into_iter().map(fit_for_json).collect(),
        Value::Map(entries) => {
            let is_json_key = |key: &Value| key.is_str() || key.is_i64() || key.is_u64();
            let is_object = entries.iter().all(|(key, _)| is_json_key(key));
            let pairs = (entries.into_iter()).map(|(k, v)| (fit_for_json(k), fit_for_json(v)));
            match is_object {
                true => Value::Map(pairs.collect()),
                false => pairs.map(|(k, v)| Value::Array(vec![k, v])).collect(),
            }
        }
        scalar => scalar,
    }
}

/// The number that is word `place` of a field.
fn number(field: &str, place: usize) -> Option<u64> {
    field.split(' ').nth(place)?.parse().ok()
}

impl Stored {
    fn parse(
        version: u64,
        field: &str,
        now: u64,
        bytes: u64,
        value: Option<Value>,
        lists: [Option<&[u8]>; 2],
    ) -> Option<Self> {
        let lists = Vec::from_iter(lists.into_iter().flatten());
        let (kept_until, meta) = (number(field, 0)?, Facts::parse(field.as_bytes(), &lists)?);
        let state = if now < meta.expires {
            "fresh"
        } else if now < kept_until {
            "stale"
        } else {
            "expired"
        };
        Some(Self {
            version,
            state,
            tagged: meta.is_tagged,
            age_ms: now.saturating_sub(meta.born),
            left_ms: i64::try_from(i128::from(meta.expires) - i128::from(now)).ok()?,
            load_ms: meta.load_time.as_micros() as f64 / 1000.0,
            bytes,
            dependencies: Vec::new(),
            list: meta.dependencies,
            value,
        })
    }
}

impl HeldLease {
    /// The words: its end, a start number, the owner, a stamp, when it was taken, a count, the holder.
    fn parse(version: u64, field: &str, now: u64, extra: bool) -> Option<Self> {
        Some(Self {
            version,
            holder: field.splitn(7, ' ').nth(6)?.into(),
            age_ms: now.saturating_sub(number(field, 4)?),
            left_ms: number(field, 0)?.checked_sub(now)?,
            extra,
        })
    }
}

impl Failures {
    /// The words: when it is forgotten, the count, when to retry, a start number.
    fn parse(version: u64, field: &str, now: u64) -> Option<Self> {
        (now < number(field, 0)?).then_some(Self {
            version,
            count: number(field, 1)?,
            retry_in_ms: number(field, 2)?.saturating_sub(now),
        })
    }
}
