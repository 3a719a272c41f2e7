//! A value whose type is unknown, in a form that JSON can hold.

use rmpv::Value;
use serde::{Serialize, Serializer};

/// A decoded value. It serialises as its type would, except where JSON would refuse or lose it.
pub struct Shown(pub Value);

impl Serialize for Shown {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        Json(&self.0).serialize(out)
    }
}

struct Json<'a>(&'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::F32(number) if !number.is_finite() => out.collect_str(number),
            Value::F64(number) if !number.is_finite() => out.collect_str(number),
            Value::Array(items) => out.collect_seq(items.iter().map(Json)),
            Value::Map(entries) => {
                let fits_json = |key: &Value| key.is_str() || key.is_i64() || key.is_u64();
                let pairs = entries.iter().map(|(key, value)| (Json(key), Json(value)));
                match entries.iter().all(|(key, _)| fits_json(key)) {
                    true => out.collect_map(pairs),
                    false => out.collect_seq(pairs),
                }
            }
            scalar => scalar.serialize(out),
        }
    }
}
