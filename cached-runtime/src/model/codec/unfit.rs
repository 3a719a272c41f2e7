//! Why a value cannot go through Redis.

use std::fmt::{self, Display};

/// It keeps no message of serde's or the user's, since that may quote the value, and this is logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unfit {
    TooLarge,
    TooDeep,
    NotEncoded,
    NotDecoded,
    MissingField(&'static str),
    WideInteger,
    Changed,
    EncodedDifferently,
    Panicked,
}

impl Display for Unfit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooLarge => "it is over `max_value_size`",
            Self::TooDeep => "it is over `max_value_depth`",
            Self::NotEncoded => "its `Serialize` failed",
            Self::NotDecoded => {
                "its `Deserialize` refuses what its `Serialize` wrote; look for a `RawValue`, a \
                 `serialize_with` without its `deserialize_with`, or an untagged enum that holds a \
                 `u128` or a `PhantomData`"
            }
            Self::MissingField(field) => {
                return write!(
                    f,
                    "its `Serialize` leaves out the field `{field}`, which its `Deserialize` needs; \
                     add `#[serde(default)]` beside `skip_serializing_if`"
                );
            }
            Self::WideInteger => {
                "serde cannot read a `u128` or `i128` under `flatten` or in an internally tagged \
                 enum; serialise that field as a string"
            }
            Self::Changed => {
                "it would come back changed, most likely by a `#[serde(skip)]` field, or by an \
                 untagged enum with an earlier variant that fits; if a field may be lost, write a \
                 `PartialEq` that ignores it"
            }
            Self::EncodedDifferently => {
                "a decoded copy of it is serialised differently, so a reader could not check it; \
                 look for a `Serialize` or a `default` that gives another result each time"
            }
            Self::Panicked => "its `Serialize`, `Deserialize`, `PartialEq` or `Debug` panicked",
        })
    }
}

impl std::error::Error for Unfit {}

impl serde::ser::Error for Unfit {
    fn custom<T: Display>(_: T) -> Self {
        Self::NotEncoded
    }
}

impl serde::de::Error for Unfit {
    fn custom<T: Display>(message: T) -> Self {
        match message.to_string().ends_with("128 is not supported") {
            true => Self::WideInteger,
            false => Self::NotDecoded,
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::MissingField(field)
    }
}
