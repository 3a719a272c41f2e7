use crate::base::clock::Time;
use crate::model::spec::{Spec, family_of};
use crate::model::tokens::{Kind, Name, TokenRegistry};

/// Something that every process must forget.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Notice {
    /// A key's value and its running loads, in every instantiation, and what was made from them.
    Key(String),
    /// The same, but only in the instantiations of a generic function with this type of value.
    Set(String, String),
    /// A key's value and its running loads, and nothing else.
    Refreshed(String),
    /// A key's value if it has this id, or with `None` whichever it is. Loads go on.
    Value(String, Option<u64>),
    /// Every key of the function with this escaped name.
    Function(String),
    Tag(String),
    AllTags,
}

/// A key's label, and its arguments.
pub(crate) fn split_key(key: &str) -> (&str, &str) {
    key.split_at(key.find('(').unwrap_or(0))
}

/// A key without what follows its arguments: the mark of a variant that has its own hash in Redis.
pub(crate) fn without_variant(key: &str) -> &str {
    key.trim_end_matches(|c| c != ')')
}

impl Notice {
    /// Whether Redis must be scanned for what it names.
    pub(crate) fn is_wide(&self) -> bool {
        matches!(self, Self::Function(_) | Self::AllTags)
    }

    /// The notice that covers this one and all of its kind.
    pub(crate) fn widened(&self) -> Self {
        match self {
            Self::Key(key)
            | Self::Set(key, _)
            | Self::Refreshed(key)
            | Self::Value(key, _)
            | Self::Function(key) => Self::Function(family_of(key).into()),
            Self::Tag(_) | Self::AllTags => Self::AllTags,
        }
    }

    /// Whether it is about this instantiation of the function that it names.
    pub(crate) fn reaches(&self, spec: &Spec) -> bool {
        match self {
            Self::Set(key, value) => {
                spec.generic_value.as_ref() == Some(value) || spec.label == split_key(key).0
            }
            Self::Refreshed(key) | Self::Value(key, _) => spec.label == split_key(key).0,
            _ => true,
        }
    }

    /// Notes that its write came no later than `time`, which is when the replica lag starts.
    pub(crate) fn note_write(&self, registry: &TokenRegistry, time: Time) {
        self.hits()
            .for_each(|name| registry.note_write(Some(&name), time));
    }

    /// The names that it invalidates. The exact one is first, which widening relies on.
    pub(crate) fn hits(&self) -> impl Iterator<Item = Name> + use<> {
        let of_key = |key, value| Name::of_key(family_of(key), value, split_key(key).1);
        let exact = match self {
            Self::Key(key) => Some(of_key(key, None)),
            Self::Set(key, value) => Some(of_key(key, Some(value))),
            Self::Refreshed(_) | Self::Value(..) => None,
            Self::Function(name) => Some(Name::all_of(name)),
            Self::Tag(tag) => Some(Name::new(Kind::Tag, &[tag])),
            Self::AllTags => Some(Name::all_of("")),
        };
        let wide = exact.as_ref().map(|exact| Name::any_of(exact.group()));
        exact.into_iter().chain(wide)
    }
}
