//! The marks that invalidations leave in Redis, for the replica lag.
//!
//! A load can begin after a key has been deleted and before its process gets the notice. Without a mark,
//! it would commit what a replica gave it for a whole ttl.
//!
//! | invalidated | its mark is | and is read |
//! |---|---|---|
//! | a key | a field of its hash | with the lease |
//! | a tag | its new token | with the stamp, before the lease |
//! | a function, or all tags | a key of its own, written before the scan | with the lease, or in a Cluster after it |

use std::time::Duration;

use futures_util::future::join_all;

use super::Session;
use crate::base::clock::Time;
use crate::redis::format::marked_at;
use crate::redis::net::Deadline;
use crate::tier::{self, Notice, without_variant};

impl Session {
    /// The wide notices whose marks matter to this key.
    fn wide_notices(&self) -> impl Iterator<Item = Notice> + use<> {
        let function = Notice::Function(self.spec.family().into());
        let all_tags = (!self.tags.is_empty()).then_some(Notice::AllTags);
        let all = [function].into_iter().chain(all_tags);
        all.take(if self.replica_lag.is_zero() { 0 } else { 2 })
    }

    pub(super) fn wide_mark_keys(&self) -> Vec<String> {
        let notices = self.wide_notices();
        notices.map(|it| self.fleet.names.wide_mark(&it)).collect()
    }

    /// Notes the time of each recent mark, as its notice will. `wide` has those of the
    /// [`Self::wide_mark_keys`] that the script could read. `granted` is Redis's clock when it granted
    /// the lease, and ours when we heard.
    pub(super) async fn note_marks(
        &self,
        mut wide: Vec<Vec<u8>>,
        granted: (u64, Time),
        deadline: &Deadline,
    ) {
        let keys = self.wide_mark_keys();
        let unread = keys.iter().skip(wide.len());
        let reads = Vec::from_iter(unread.map(|key| self.fleet.get(self.lane, key, deadline)));
        // A failure counts as no mark, or one master that is down would stop every commit.
        let read = join_all(reads).await.into_iter();
        wide.extend(read.map(|mark| mark.ok().flatten().unwrap_or_default()));

        let note = |notice: &dyn Fn() -> Notice, mark: Option<u64>| {
            let age = mark.map(|mark| Duration::from_millis(granted.0.saturating_sub(mark)));
            if let Some(age) = age.filter(|age| *age < self.replica_lag) {
                notice().note_write(&self.registry, granted.1 - age);
            }
        };
        let key = without_variant(tier::Session::key_text(self));
        note(&|| Notice::Key(key.into()), self.mark);
        let tag_marks = self.stamp.iter().flat_map(|stamp| &stamp.marks);
        for (tag, mark) in self.tags.iter().zip(tag_marks) {
            note(&|| Notice::Tag(tag.clone()), *mark);
        }
        for (notice, mark) in self.wide_notices().zip(wide) {
            note(&|| notice.clone(), marked_at(&mark));
        }
    }
}
