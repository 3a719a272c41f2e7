//! What a value was made from.

use std::iter::successors;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::history::Moment;
use super::name::Name;
use super::registry::{Token, TokenRegistry, epoch};
use crate::base::clock::{SharedTime, Time};

/// The tokens of all that a value was made from, at any depth. The ids of one run of a batch share them.
#[derive(Clone, Default)]
pub(crate) struct Dependencies(Option<Arc<Part>>);

struct Part {
    tokens: Box<[Arc<Token>]>,
    /// Further tokens, which other values have too.
    shared: Dependencies,
    marks: Marks,
    /// How many values the load gave.
    #[cfg_attr(not(feature = "redis"), allow(dead_code))]
    values: usize,
    /// The epoch in which the tokens were last looked at, and the earliest death that was found.
    /// So the ids of a batch do not each walk the list.
    checked: AtomicU64,
    invalidated_at: SharedTime,
    /// How Redis lists `tokens`. The first commit finds out for all.
    #[cfg(feature = "redis")]
    listing: tokio::sync::OnceCell<Result<String, Refusal>>,
}

/// What passes from a value to those that are made from it, beside its names.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    /// How many loads in a row were made from a fallback or an old value.
    pub(crate) provisional: u8,
    /// The length of the longest chain of cached calls beneath it.
    pub(crate) depth: u16,
    /// The early end that it has from what it was made from.
    pub(crate) end: Option<EarlyEnd>,
}

/// When a value ends before its ttl is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EarlyEnd {
    pub(crate) at: Time,
    /// The latest that it could have been. Only a gap in the log makes this later than `at`.
    pub(crate) limit: Time,
}

impl From<Time> for EarlyEnd {
    #[inline]
    fn from(at: Time) -> Self {
        Self { at, limit: at }
    }
}

impl Marks {
    /// Takes the last end that no limit forbids. After a gap the parts of a value end one by one, and
    /// if it ended with the first, it would be loaded again for each.
    pub(crate) fn end_by(&mut self, end: EarlyEnd) {
        if end.at != Time::NEVER {
            let other = self.end.unwrap_or(end);
            let limit = end.limit.min(other.limit);
            let at = end.at.max(other.at).min(limit);
            self.end = Some(EarlyEnd { at, limit });
        }
    }
}

/// Why a value's dependencies keep it out of Redis.
#[cfg(feature = "redis")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Refusal {
    Invalidated,
    /// Redis failed, or this process is too far behind the log to tell.
    Unknown,
}

impl Dependencies {
    pub(crate) const NONE: &Self = &Self(None);

    /// Those of a load that gave so many `values`.
    pub(crate) fn new(tokens: Vec<Arc<Token>>, marks: Marks, values: usize) -> Self {
        Self::NONE.with(tokens, marks, values)
    }

    /// These, and some names as they were at `since`.
    pub(crate) fn and(
        &self,
        names: impl IntoIterator<Item = Name>,
        since: Moment,
        registry: &TokenRegistry,
    ) -> Self {
        let tokens = names.into_iter().map(|name| registry.token(name, since));
        self.with(tokens.collect(), self.marks(), 1)
    }

    /// These and more tokens, with other marks.
    pub(crate) fn with(&self, tokens: Vec<Arc<Token>>, marks: Marks, values: usize) -> Self {
        if tokens.is_empty() && marks == self.marks() {
            return self.clone();
        }
        Self(Some(Arc::new(Part {
            tokens: tokens.into(),
            shared: self.clone(),
            marks,
            values,
            checked: AtomicU64::new(0),
            invalidated_at: SharedTime::new(Time::NEVER),
            #[cfg(feature = "redis")]
            listing: tokio::sync::OnceCell::new(),
        })))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Itself, and then those that it adds to.
    pub(crate) fn parts(&self) -> impl Iterator<Item = &Self> {
        let parts = successors(Some(self), |part| Some(&part.0.as_ref()?.shared));
        parts.filter(|part| !part.is_empty())
    }

    /// Tells one part from another, for as long as they live.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ref().map_or(0, |part| Arc::as_ptr(part).addr())
    }

    /// The tokens of the first part.
    pub(crate) fn own_tokens(&self) -> &[Arc<Token>] {
        self.0.as_ref().map_or(&[], |part| &part.tokens)
    }

    pub(crate) fn tokens(&self) -> impl Iterator<Item = &Arc<Token>> {
        self.parts().flat_map(Self::own_tokens)
    }

    pub(crate) fn marks(&self) -> Marks {
        (self.0.as_ref()).map_or_else(Marks::default, |part| part.marks)
    }

    /// Whether none of them has been invalidated.
    pub(crate) fn are_valid(&self) -> bool {
        let is_known_dead = |part: &Arc<Part>| part.invalidated_at.get() != Time::NEVER;
        !self.0.as_ref().is_some_and(is_known_dead) && self.invalidated_at().is_none()
    }

    /// Whether one of them had been invalidated by this moment.
    pub(crate) fn were_invalidated_by(&self, moment: Moment) -> bool {
        !self.are_valid() && self.tokens().any(|token| token.died() <= moment)
    }

    /// The earliest [`Token::invalidated_at`].
    pub(crate) fn invalidated_at(&self) -> Option<Time> {
        let (part, epoch) = (self.0.as_ref()?, epoch());
        if part.checked.load(Acquire) < epoch {
            let deaths = part.tokens.iter().filter_map(|it| it.invalidated_at());
            let deaths = deaths.chain(part.shared.invalidated_at());
            deaths.for_each(|time| part.invalidated_at.lower_to(time));
            part.checked.store(epoch, Release);
        }
        Some(part.invalidated_at.get()).filter(|time| *time != Time::NEVER)
    }
}

#[cfg(feature = "redis")]
impl Dependencies {
    /// How many values were loaded with the first part.
    pub(crate) fn values(&self) -> usize {
        self.0.as_ref().map_or(0, |part| part.values)
    }

    /// Whether this is the only reference to the first part.
    pub(crate) fn is_unused(&self) -> bool {
        (self.0.as_ref()).is_none_or(|part| Arc::strong_count(part) == 1)
    }

    /// How Redis lists the first part. `list` is run by the first who asks.
    pub(crate) async fn listing(
        &self,
        list: impl Future<Output = Result<String, Refusal>>,
    ) -> Result<&str, Refusal> {
        let Some(part) = &self.0 else {
            return Ok("");
        };
        let listing = part.listing.get_or_init(|| list).await;
        listing.as_deref().map_err(|refusal| *refusal)
    }
}
