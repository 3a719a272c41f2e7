//! Invalidation in Redis: delete, and then tell the fleet.
//!
//! Values that were made from others hold tokens, which an invalidation kills. A load may take a new
//! token at any moment, so a notice is logged again until it stands between two kills with no token
//! made in between. `verify/protocol/dependencies.md` has the proof.

use std::collections::HashMap;
use std::slice;
use std::sync::Arc;

use futures_util::future::join;

use super::backlog::{Change, Stage};
use super::format::{hex, notice_fields};
use super::net::{Deadline, Fault, Lane, Node, Request, parse};
use super::{Fleet, scripts};
use crate::base::sync::sleep;
use crate::model::tokens::Name;
use crate::tier::{Forget, Notice};

/// How many changes take each step together. One batch is under way at a time, so that a single
/// invalidation never queues behind more.
pub(super) const BATCH: usize = 256;
/// A change whose notice has been logged so often fails, and is replayed.
const MOST_ROUNDS: usize = 6;

/// The id that each name's token had when it was killed.
type Killed = HashMap<Name, Result<String, Fault>>;

/// Splits changes for [`Fleet::send`]. Those that need a scan come last, and alone.
pub(super) fn batches(changes: &mut [Change]) -> Vec<&mut [Change]> {
    if changes.iter().any(|change| change.notice.is_wide()) {
        changes.sort_by_key(|change| change.notice.is_wide());
    }
    let first_wide = changes.partition_point(|change| !change.notice.is_wide());
    let (narrow, wide) = changes.split_at_mut(first_wide);
    narrow.chunks_mut(BATCH).chain(wide.chunks_mut(1)).collect()
}

impl Fleet {
    /// Takes each change of a batch as far as Redis lets it, and gives the first fault. A master that
    /// is down stops only the changes that need it.
    pub(super) async fn send(
        &self,
        batch: &mut [Change],
        forget: Forget<'_>,
        deadline: &Deadline,
    ) -> Result<(), Fault> {
        if let [change] = batch
            && change.stage == Stage::Owed
            && change.notice.is_wide()
        {
            self.remove_all(&change.notice).await?;
            change.stage = Stage::Removed;
        }
        let mut open: Vec<_> = batch.iter_mut().collect();
        let (none, names) = (Killed::new(), names_hit_by(&open));
        let (mut result, mut killed) = join(
            self.remove(&mut open, deadline),
            self.kill(names, &none, deadline),
        )
        .await;
        open.retain(|change| change.stage == Stage::Removed);
        for round in 0.. {
            if let Some(fault) = killed.values().find_map(|id| id.as_ref().err()) {
                result = result.and(Err(fault.clone()));
                open.retain(|change| change.notice.hits().all(|name| killed[&name].is_ok()));
            }
            if open.is_empty() {
                break;
            }
            if round == MOST_ROUNDS {
                let cause = "that it keeps losing the tokens of dependencies";
                return Err(Fault::Refused(cause.into()));
            }
            let notices: Vec<_> = open.iter().map(|change| &change.notice).collect();
            self.announce(&notices, deadline).await?;
            // Before the next kill: a load of ours that takes a token after that must see it.
            notices.into_iter().for_each(forget);
            let again = self.kill(names_hit_by(&open), &killed, deadline).await;
            for change in &mut open {
                if (change.notice.hits()).all(|name| again[&name] == killed[&name]) {
                    change.stage = Stage::Done;
                }
            }
            open.retain(|change| change.stage != Stage::Done);
            killed = again;
        }
        result
    }

    /// Invalidates a function that is not distributed here. The fleet is told first, since the scan is
    /// only for processes in which it is, and told again if there turn out to be such.
    pub(super) async fn send_unshared(
        &self,
        change: &mut Change,
        forget: Forget<'_>,
    ) -> Result<(), Fault> {
        // No read can bring its values back from Redis, so nothing need wait for that.
        forget(&change.notice);
        self.tell(&change.notice, forget).await?;
        if self.remove_all(&change.notice).await? {
            self.tell(&change.notice, forget).await?;
        }
        change.stage = Stage::Done;
        Ok(())
    }

    /// The steps that follow the deletion.
    async fn tell(&self, notice: &Notice, forget: Forget<'_>) -> Result<(), Fault> {
        let (notice, stage) = (notice.clone(), Stage::Removed);
        let batch = &mut [Change { notice, stage }];
        self.send(batch, forget, &self.router.deadline()).await
    }

    /// Sends one notice, and says whether there was anything to tell: only a [`Notice::Value`] can be
    /// gone already.
    pub(super) async fn erase(&self, notice: &Notice) -> Result<bool, Fault> {
        let (mut change, deadline) = (Change::new(notice.clone()), self.router.deadline());
        if let Notice::Value(key, Some(id)) = notice {
            let (hash, script) = (self.names.hash(key), &scripts::ERASE_VALUE);
            let erase =
                (self.router).run::<bool>(Lane::Change, script, &hash, ("", hex(*id)), &deadline);
            if !erase.await? {
                return Ok(false);
            }
            change.stage = Stage::Removed;
        }
        let batch = slice::from_mut(&mut change);
        self.send(batch, &|_| (), &deadline).await.map(|()| true)
    }

    /// Deletes the keys and tags that are still to be deleted.
    async fn remove(&self, batch: &mut [&mut Change], deadline: &Deadline) -> Result<(), Fault> {
        let (mut owed, mut calls) = (Vec::new(), Vec::new());
        for change in batch.iter_mut().filter(|c| c.stage == Stage::Owed) {
            let mark = match change.notice {
                Notice::Key(_) | Notice::Set(..) => "hash".into(),
                Notice::Tag(_) => hex(self.unique()),
                _ => String::new(),
            };
            calls.push((self.names.target(&change.notice), mark));
            owed.push(change);
        }
        let mut result = Ok(());
        for (change, deleted) in owed.into_iter().zip(self.delete(&calls, deadline).await) {
            if deleted.is_ok() {
                change.stage = Stage::Removed;
            }
            result = result.and(deleted.map(drop));
        }
        result
    }

    /// Kills the names' tokens. `before` is what that gave in the last round.
    async fn kill(&self, names: Vec<Name>, before: &Killed, deadline: &Deadline) -> Killed {
        let call = |name: &Name| {
            let expected = before.get(name).and_then(|id| id.as_deref().ok());
            let arguments = (hex(self.unique()), expected.unwrap_or_default());
            (self.names.dependency(name), arguments)
        };
        let calls: Vec<_> = names.iter().map(call).collect();
        let ids = self.run_each(Lane::Change, &scripts::KILL, &calls, deadline);
        names.into_iter().zip(ids.await).collect()
    }

    /// Deletes what a wide notice names, and says whether it found any. A scan that slots moved under
    /// may have missed keys, and is repeated.
    async fn remove_all(&self, notice: &Notice) -> Result<bool, Fault> {
        let (pattern, mut found) = (&self.names.target(notice), false);
        let mark = [(self.names.wide_mark(notice), hex(self.unique()))];
        self.delete(&mark, &self.router.deadline())
            .await
            .remove(0)?;
        for _ in 0..3 {
            if self.router.routes_hold().await? {
                // A key that migrates may slip past one scan, but is at rest for the next.
                for _ in 0..1 + u8::from(self.router.is_cluster()) {
                    found |= self.delete_all(pattern).await?;
                }
                if self.router.routes_hold().await? {
                    return Ok(found);
                }
            }
            sleep(self.router.dialer.timeout).await;
        }
        Err(Fault::Refused("that its slots keep moving".into()))
    }

    /// Each key comes with the mark to leave, as `erase.lua` takes it, and gives `false` if it held
    /// only a mark.
    async fn delete(
        &self,
        calls: &[(String, String)],
        deadline: &Deadline,
    ) -> Vec<Result<bool, Fault>> {
        self.run_each(Lane::Change, &scripts::ERASE, calls, deadline)
            .await
    }

    async fn delete_all(&self, pattern: &str) -> Result<bool, Fault> {
        let (mut scan, mut found) = (self.scan(pattern)?, false);
        while let Some(keys) = scan.next().await? {
            for keys in keys.chunks(BATCH) {
                let calls = Vec::from_iter(keys.iter().map(|key| (key.clone(), String::new())));
                let deleted = self.delete(&calls, &self.router.deadline()).await;
                for was_there in deleted {
                    found |= was_there?;
                }
            }
        }
        Ok(found)
    }

    /// Appends the notices to the log.
    pub(super) async fn announce(
        &self,
        notices: &[&Notice],
        deadline: &Deadline,
    ) -> Result<(), Fault> {
        let (mut entries, member) = (Vec::with_capacity(notices.len()), self.member());
        for notice in notices {
            let (op, what, id) = notice_fields(notice);
            entries.push(("op", op, "what", what, "id", id, "from", &member));
        }
        let key = &self.names.log();
        self.router
            .run(Lane::Change, &scripts::LOG, key, entries, deadline)
            .await
    }

    pub(super) fn scan(&self, pattern: &str) -> Result<Scan<'_>, Fault> {
        let nodes = self.router.nodes();
        if nodes.is_empty() {
            return Err(Fault::Down);
        }
        Ok(Scan {
            fleet: self,
            pattern: pattern.into(),
            nodes,
            cursor: 0,
        })
    }
}

/// Each once. The keys of a function have one in common, and so have tags.
fn names_hit_by(changes: &[&mut Change]) -> Vec<Name> {
    let hits = changes.iter().flat_map(|change| change.notice.hits());
    let mut names: Vec<_> = hits.collect();
    names.sort_unstable();
    names.dedup();
    names
}

/// A `SCAN` of every master.
pub(super) struct Scan<'a> {
    fleet: &'a Fleet,
    pattern: String,
    nodes: Vec<Arc<Node>>,
    cursor: u64,
}

impl Scan<'_> {
    /// The next few keys, which may be none or repeat earlier ones.
    pub(super) async fn next(&mut self) -> Result<Option<Vec<String>>, Fault> {
        let (router, Some(node)) = (&self.fleet.router, self.nodes.last()) else {
            return Ok(None);
        };
        let scan = Request::new(("SCAN", self.cursor, "MATCH", &self.pattern, "COUNT", 1000));
        let deadline = router.deadline();
        let reply = router.exchange(Lane::Change, node.clone(), scan, &deadline);
        let keys: Vec<Vec<u8>>;
        (self.cursor, keys) = parse(reply.await?.value)?;
        if self.cursor == 0 {
            self.nodes.pop();
        }
        // Every key of ours is ASCII.
        Ok(Some(
            keys.into_iter()
                .filter_map(|key| String::from_utf8(key).ok())
                .collect(),
        ))
    }
}
