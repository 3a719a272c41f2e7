//! Invalidations from before `install`, which the fleet is told of then.

use std::collections::HashSet;

use super::Notice;

/// A process that never installs a `Config` collects them for ever, so past this many they are
/// replaced by whole functions and all tags.
const MOST: usize = 10_000;

#[derive(Default)]
pub(crate) struct Unsent(HashSet<Notice>);

impl Unsent {
    pub(crate) fn add(&mut self, notice: &Notice) {
        if !self.0.contains(&notice.widened()) {
            self.0.insert(notice.clone());
        }
        if self.0.len() > MOST && !notice.is_wide() {
            self.0 = self.0.iter().map(Notice::widened).collect();
        }
    }

    pub(crate) fn take(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.0).into_iter().collect()
    }
}
