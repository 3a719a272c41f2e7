//! Invalidations that Redis has not acknowledged.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;

use super::threads::say;
use crate::model::tokens::Name;
use crate::tier::{Forget, Notice, without_variant};

/// Past this many notices, those of the function that has the most become one for all its keys. Tags
/// count as one function.
const LONGEST: usize = 50_000;

/// A notice on its way to the fleet.
pub(super) struct Change {
    pub(super) notice: Notice,
    pub(super) stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Owed,
    /// Redis holds nothing of it any more, and the fleet is still to be told.
    Removed,
    Done,
}

impl Change {
    pub(super) fn new(notice: Notice) -> Self {
        let stage = Stage::Owed;
        Self { notice, stage }
    }
}

#[derive(Default)]
pub(super) struct Backlog(Mutex<Pending>);

#[derive(Default)]
struct Pending {
    /// Each with its sequence number, so that finishing an old replay does not clear a newer
    /// invalidation of the same key.
    notices: HashMap<Notice, (Stage, u64)>,
    serial: u64,
    /// What they hit, and what those did that have been sent since this was last pruned.
    names: HashSet<Name>,
    prunings: u64,
    /// How many notices are on their first attempt.
    under_way: usize,
}

/// A first attempt. When it is dropped, each change that is not done is queued, and applied here.
pub(super) struct Attempt<'a> {
    backlog: &'a Backlog,
    pub(super) changes: Vec<Change>,
    forget: Forget<'a>,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        let unsent = || self.changes.iter().filter(|c| c.stage != Stage::Done);
        // Queued first, so that no read can bring a forgotten value back from Redis.
        unsent().for_each(|change| self.backlog.add(change.notice.clone()));
        self.backlog.0.lock().under_way -= self.changes.len();
        unsent().for_each(|change| (self.forget)(&change.notice));
    }
}

impl Pending {
    fn widen_largest_group(&mut self) {
        let mut sizes = HashMap::<_, usize>::new();
        for notice in self.notices.keys() {
            *sizes.entry(notice.widened()).or_default() += 1;
        }
        if let Some((wide, _)) = sizes.into_iter().max_by_key(|(_, size)| *size) {
            self.notices.retain(|notice, _| notice.widened() != wide);
            self.notices.insert(wide, (Stage::Owed, self.serial));
            self.prune_names();
        }
    }

    fn prune_names(&mut self) {
        self.names = self.notices.keys().flat_map(Notice::hits).collect();
        self.prunings += 1;
        self.notices.shrink_to_fit();
    }
}

impl Backlog {
    pub(super) fn attempt<'a>(&'a self, notices: Vec<Notice>, forget: Forget<'a>) -> Attempt<'a> {
        self.0.lock().under_way += notices.len();
        Attempt {
            backlog: self,
            changes: notices.into_iter().map(Change::new).collect(),
            forget,
        }
    }

    fn add(&self, notice: Notice) {
        let mut pending = self.0.lock();
        let notice = match (notice.widened(), notice) {
            (wide, _) if pending.notices.contains_key(&wide) => wide,
            (_, Notice::Value(key, _)) => Notice::Refreshed(without_variant(&key).into()),
            (_, notice) => notice,
        };
        pending.serial += 1;
        pending.names.extend(notice.hits());
        let progress = (Stage::Owed, pending.serial);
        pending.notices.insert(notice, progress);
        if pending.notices.len() > LONGEST {
            pending.widen_largest_group();
            drop(pending);
            say(|| {
                tracing::warn!(
                    "too many invalidations await Redis; a whole function, or every tag, will be invalidated instead"
                );
            });
        }
    }

    /// Whether Redis may still hold a value of this key that was invalidated here.
    pub(super) fn covers(&self, key: &str, tags: &[String]) -> bool {
        let notices = &self.0.lock().notices;
        let is_pending = |notice: Notice| {
            notices.contains_key(&notice) || notices.contains_key(&notice.widened())
        };
        !notices.is_empty()
            && (is_pending(Notice::Key(key.into()))
                || is_pending(Notice::Refreshed(key.into()))
                || tags.iter().cloned().map(Notice::Tag).any(is_pending))
    }

    /// Read this before a value is fetched, for [`Self::covers_any`].
    pub(super) fn prunings(&self) -> u64 {
        self.0.lock().prunings
    }

    /// Whether a value with these dependencies may have been invalidated here when it was fetched.
    pub(super) fn covers_any<'a>(
        &self,
        mut names: impl Iterator<Item = &'a Name>,
        prunings: u64,
    ) -> bool {
        let pending = self.0.lock();
        pending.prunings != prunings || names.any(|name| pending.names.contains(name))
    }

    /// What awaits replay, and the latest sequence number.
    pub(super) fn pending(&self) -> (Vec<Change>, u64) {
        let pending = self.0.lock();
        let changes = pending.notices.iter().map(|(notice, (stage, _))| Change {
            notice: notice.clone(),
            stage: *stage,
        });
        (changes.collect(), pending.serial)
    }

    /// Notes how far a replay has come with changes that were pending at `serial`.
    pub(super) fn note_progress(&self, changes: &[Change], serial: u64) {
        let mut pending = self.0.lock();
        let before = pending.notices.len();
        for Change { notice, stage } in changes {
            match pending.notices.get_mut(notice) {
                Some((_, added)) if *added > serial => {}
                Some(_) if *stage == Stage::Done => drop(pending.notices.remove(notice)),
                Some(progress) => progress.0 = *stage,
                None => {}
            }
        }
        // While one master stays down, the backlog is never empty, but other notices pass through it.
        let left = pending.notices.len();
        if left < before && (left == 0 || pending.names.len() > 4 * left + LONGEST) {
            pending.prune_names();
        }
    }

    /// Those that await replay, and those that may yet.
    pub(super) fn unfinished(&self) -> usize {
        let pending = self.0.lock();
        pending.notices.len() + pending.under_way
    }

    pub(super) fn len(&self) -> usize {
        self.0.lock().notices.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(function: &str, id: usize) -> Notice {
        Notice::Key(format!("{function}({id})"))
    }

    #[test]
    fn names_stay_bounded_while_one_notice_can_never_be_sent() {
        let backlog = Backlog::default();
        backlog.add(key("stuck", 0));
        for id in 0..3 * LONGEST {
            let (notice, stage) = (key("passing", id), Stage::Done);
            backlog.add(notice.clone());
            backlog.note_progress(&[Change { notice, stage }], u64::MAX);
        }
        assert!(backlog.0.lock().names.len() < LONGEST + 10);
        let stuck: Vec<_> = key("stuck", 0).hits().collect();
        assert!(backlog.covers_any(stuck[..1].iter(), backlog.prunings()));
    }

    #[test]
    fn only_the_function_with_the_most_notices_is_widened() {
        let backlog = Backlog::default();
        backlog.add(key("few", 1));
        backlog.add(Notice::Tag("shelf".into()));
        (0..2 * LONGEST).for_each(|id| backlog.add(key("many", id)));
        assert_eq!(backlog.len(), 3);
        assert!(backlog.covers("many(99999999)", &[]) && backlog.covers("few(1)", &[]));
        assert!(!backlog.covers("few(2)", &["other".into()]));
    }
}
