//! Invalidations from before `install`, which the fleet is told of then.

use std::collections::{HashMap, HashSet};

use super::Notice;

/// A process that never installs a `Config` collects them for ever, so past this many the largest
/// group is replaced by its whole function, or by all tags.
const MOST: usize = 10_000;

#[derive(Default)]
pub(crate) struct Unsent(HashSet<Notice>);

impl Unsent {
    pub(crate) fn add(&mut self, notice: &Notice) {
        if !self.0.contains(&notice.widened()) {
            self.0.insert(notice.clone());
        }
        if self.0.len() > MOST && !notice.is_wide() {
            let mut sizes = HashMap::<_, usize>::new();
            for narrow in self.0.iter().filter(|it| !it.is_wide()) {
                *sizes.entry(narrow.widened()).or_default() += 1;
            }
            if let Some((largest, _)) = sizes.into_iter().max_by_key(|(_, size)| *size) {
                self.0.retain(|it| it.widened() != largest);
                self.0.insert(largest);
            }
        }
    }

    pub(crate) fn take(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.0).into_iter().collect()
    }
}
