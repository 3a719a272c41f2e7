//! How a value falls within one process.
//!
//! Whatever can be invalidated has a [`Name`]. A load holds a *token* for each of its tags and for
//! each name that it was made from, and its value keeps them. An invalidation kills the tokens of the
//! names that it hits, which costs the same however many values hold them.

mod name;
mod registry;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::base::clock::Time;
pub(crate) use name::{Kind, Name};
pub(crate) use registry::{Moment, Token, TokenRegistry, epoch};

/// The tokens that a load took for its `tags`, before it began.
#[derive(Clone, Default)]
pub(crate) struct Tags(Option<Arc<[Arc<Token>]>>);

impl TokenRegistry {
    #[inline]
    pub(crate) fn take(&self, tags: Vec<String>) -> Tags {
        Tags((!tags.is_empty()).then(|| self.tokens_of(tags)))
    }

    fn tokens_of(&self, mut tags: Vec<String>) -> Arc<[Arc<Token>]> {
        tags.sort_unstable();
        tags.dedup();
        let names = tags.iter().map(|tag| Name::new(Kind::Tag, &[tag]));
        let names = names.chain(std::iter::once_with(|| Name::new(Kind::AllTags, &[])));
        names.map(|name| self.token(name, Moment::LATEST)).collect()
    }
}

impl Tags {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn tokens(&self) -> &[Arc<Token>] {
        self.0.as_deref().unwrap_or_default()
    }

    pub(crate) fn hold(&self) -> bool {
        self.tokens().iter().all(|token| token.is_alive())
    }

    /// The tags, sorted and each once.
    #[cfg(feature = "redis")]
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let names = self.tokens().iter().map(|token| &token.name);
        names
            .filter(|name| name.kind() == Kind::Tag)
            .map(Name::text)
    }
}

/// What a value was made from, at any depth. The ids of one run of a batch share it.
#[derive(Clone, Default)]
pub(crate) struct Dependencies(Option<Arc<Set>>);

struct Set {
    tokens: Box<[Arc<Token>]>,
    marks: Marks,
    /// The epoch in which all were last seen alive.
    checked: AtomicU64,
    /// What Redis was asked about them before a commit.
    #[cfg(feature = "redis")]
    voucher: tokio::sync::OnceCell<Voucher>,
}

/// What passes from a value to those that are made from it, beside its names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    /// How many loads in a row were made from a fallback or a stand-in.
    pub(crate) provisional: u8,
    /// The first early end of what it was made from.
    pub(crate) end: Option<Time>,
}

impl Marks {
    pub(crate) fn end_by(&mut self, time: Time) {
        if time < self.end.unwrap_or(Time::NEVER) {
            self.end = Some(time);
        }
    }
}

/// Whether a value with some dependencies may be committed to Redis.
#[cfg(feature = "redis")]
pub(crate) enum Voucher {
    /// Each name with its token there.
    Valid(String),
    /// One of them has been invalidated.
    Fallen,
    Unknown,
}

impl Dependencies {
    pub(crate) const NONE: &Self = &Self(None);

    pub(crate) fn new(tokens: Vec<Arc<Token>>, marks: Marks) -> Self {
        let is_empty = tokens.is_empty() && marks == Marks::default();
        Self((!is_empty).then(|| {
            Arc::new(Set {
                tokens: tokens.into(),
                marks,
                checked: AtomicU64::new(0),
                #[cfg(feature = "redis")]
                voucher: tokio::sync::OnceCell::new(),
            })
        }))
    }

    /// These, and some names as they were at `since`.
    pub(crate) fn and(
        &self,
        names: impl IntoIterator<Item = Name>,
        since: Moment,
        registry: &TokenRegistry,
    ) -> Self {
        let more = names.into_iter().map(|name| registry.token(name, since));
        Self::new(
            self.tokens().iter().cloned().chain(more).collect(),
            self.marks(),
        )
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Tells one run's from another's, for as long as they live.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ref().map_or(0, |set| Arc::as_ptr(set).addr())
    }

    pub(crate) fn tokens(&self) -> &[Arc<Token>] {
        self.0.as_ref().map_or(&[], |set| &set.tokens)
    }

    pub(crate) fn marks(&self) -> Marks {
        self.0.as_ref().map_or_else(Marks::default, |set| set.marks)
    }

    pub(crate) fn hold(&self) -> bool {
        let Some(set) = &self.0 else {
            return true;
        };
        let epoch = epoch();
        if set.checked.load(Acquire) >= epoch {
            return true;
        }
        let hold = set.tokens.iter().all(|token| token.is_alive());
        if hold {
            set.checked.store(epoch, Release);
        }
        hold
    }

    /// Whether one of them had been invalidated by this moment.
    pub(crate) fn fell_by(&self, moment: Moment) -> bool {
        !self.hold() && self.tokens().iter().any(|token| token.died() <= moment)
    }

    #[cfg(feature = "redis")]
    pub(crate) fn voucher(&self) -> Option<&tokio::sync::OnceCell<Voucher>> {
        Some(&self.0.as_ref()?.voucher)
    }
}
