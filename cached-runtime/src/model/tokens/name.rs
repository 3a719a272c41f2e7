use std::sync::Arc;

/// A tag that starts with this and has it again is in a group, which ends with the second. Too many
/// tags of a group widen to that group, and not to all tags.
const GROUP_MARK: char = '\x1f';

/// What a name stands for. Each is the name's first byte, in Redis too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// A function's escaped name and its arguments.
    Key = b'k',
    /// It goes with each of a function's keys, and `invalidate_all` hits it.
    Function = b'f',
    /// It replaces too many keys of a function. An invalidation of any of them hits it.
    AnyKey = b'F',
    Tag = b't',
    /// It goes with every tag, as [`Self::Function`] does with keys.
    AllTags = b'a',
    /// It replaces too many tags of a group, or of none. An invalidation of any of them hits it.
    AnyTag = b'A',
}

/// Something that can be invalidated.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Arc<str>);

impl Kind {
    fn of(byte: u8) -> Option<Self> {
        let all = [
            Self::Key,
            Self::Function,
            Self::AnyKey,
            Self::Tag,
            Self::AllTags,
            Self::AnyTag,
        ];
        all.into_iter().find(|kind| *kind as u8 == byte)
    }
}

impl Name {
    pub(crate) fn new(kind: Kind, parts: &[&str]) -> Self {
        let mut name = String::with_capacity(1 + parts.iter().map(|p| p.len()).sum::<usize>());
        name.push(char::from(kind as u8));
        name.extend(parts.iter().copied());
        Self(name.into())
    }

    /// The inverse of [`Self::as_str`].
    #[cfg(feature = "redis")]
    pub(crate) fn parse(name: &str) -> Option<Self> {
        Kind::of(*name.as_bytes().first()?).map(|_| Self(name.into()))
    }

    #[cfg(feature = "redis")]
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn kind(&self) -> Kind {
        Kind::of(self.0.as_bytes()[0]).expect("a name starts with its kind")
    }

    pub(crate) fn text(&self) -> &str {
        &self.0[1..]
    }

    /// What it widens with: the escaped name of its function, a tag's group, or "" for other tags.
    pub(crate) fn group(&self) -> &str {
        let text = self.text();
        let end = match self.kind() {
            Kind::Tag => {
                let rest = text.strip_prefix(GROUP_MARK).unwrap_or_default();
                Some(rest.find(GROUP_MARK).map_or(0, |mark| mark + 2))
            }
            Kind::Key => text.bytes().position(|byte| matches!(byte, b'@' | b'(')),
            _ => None,
        };
        &text[..end.unwrap_or(text.len())]
    }

    /// The name that stands for too many of a group.
    pub(crate) fn any_of(group: &str) -> Self {
        match group.is_empty() || group.starts_with(GROUP_MARK) {
            true => Self::new(Kind::AnyTag, &[group]),
            false => Self::new(Kind::AnyKey, &[group]),
        }
    }

    /// The name that goes with each key of a function, or for "" with each tag.
    pub(crate) fn all_of(function: &str) -> Self {
        match function.is_empty() {
            true => Self::new(Kind::AllTags, &[]),
            false => Self::new(Kind::Function, &[function]),
        }
    }

    /// A key in every instantiation of its function, or in those with one type of value.
    pub(crate) fn of_key(function: &str, value_type: Option<&str>, arguments: &str) -> Self {
        match value_type {
            None => Self::new(Kind::Key, &[function, arguments]),
            Some(value_type) => Self::new(Kind::Key, &[function, "@", value_type, arguments]),
        }
    }
}
