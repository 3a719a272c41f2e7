//! How an invalidation reaches the values of one process.
//!
//! Whatever can be invalidated has a [`Name`]. A load holds a *token* for each of its tags and for
//! each name that it was made from, and its value keeps them. An invalidation kills the tokens of the
//! names that it hits, which costs the same however many values hold them.

mod dependencies;
mod history;
mod name;
mod registry;

use std::sync::Arc;

use crate::base::clock::Time;
#[cfg(feature = "redis")]
pub(crate) use dependencies::Refusal;
pub(crate) use dependencies::{Dependencies, EarlyEnd, Marks};
pub(crate) use history::Moment;
pub(crate) use name::{Kind, Name};
pub(crate) use registry::{Token, TokenRegistry, epoch};

/// The tokens that a load took for its `tags`, before it began.
#[derive(Clone, Default)]
pub(crate) struct Tags(Option<Arc<[Arc<Token>]>>);

/// The tag that comes with one that has U+001F three times: its part up to and including the third.
/// So all the rows of a database's table can be invalidated at once, without being named.
pub(crate) fn cover_of(tag: &str) -> Option<&str> {
    let (third, _) = tag.match_indices('\x1f').nth(2)?;
    Some(&tag[..=third])
}

impl TokenRegistry {
    #[inline]
    pub(crate) fn take(&self, tags: Vec<String>) -> Tags {
        Tags((!tags.is_empty()).then(|| self.tokens_of(tags)))
    }

    fn tokens_of(&self, mut tags: Vec<String>) -> Arc<[Arc<Token>]> {
        let covers = tags.iter().filter_map(|tag| cover_of(tag));
        tags.extend(Vec::from_iter(covers.map(String::from)));
        tags.sort_unstable();
        tags.dedup();
        let names = tags.iter().map(|tag| Name::new(Kind::Tag, &[tag]));
        let names = names.chain(std::iter::once_with(|| Name::all_of("")));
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

    /// Whether none of them has been invalidated.
    pub(crate) fn are_valid(&self) -> bool {
        self.tokens().iter().all(|token| token.is_alive())
    }

    /// The earliest [`Token::invalidated_at`].
    pub(crate) fn invalidated_at(&self) -> Option<Time> {
        let tokens = self.tokens().iter();
        tokens.filter_map(|token| token.invalidated_at()).min()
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
