//! Invalidation in Redis: delete, and then tell the fleet.

use std::sync::Arc;

use futures_util::future::{join_all, try_join};

use super::format::{hex, notice_fields};
use super::net::{Deadline, Fault, Lane, Node, Request, parse};
use super::{Fleet, scripts};
use crate::base::sync::sleep;
use crate::tier::{Forget, Notice};

/// Deletions that are sent at once.
pub(super) const PIPELINE: usize = 128;

impl Fleet {
    /// Says whether there was anything to tell: only a [`Notice::Value`] can be gone already.
    pub(super) async fn erase(&self, notice: &Notice, forget: Forget<'_>) -> Result<bool, Fault> {
        let mut deadline = self.router.deadline();
        let (removed, killed) = try_join(
            self.remove(notice, &deadline),
            self.kill(notice, &[], &deadline),
        )
        .await?;
        if notice.is_wide() {
            deadline = self.router.deadline();
        } else if !removed {
            return Ok(false);
        }
        self.spread(notice, killed, forget, &deadline).await?;
        Ok(true)
    }

    /// The same for a function that is not distributed here. The fleet is told first, since the scan
    /// is only for processes in which it is, and told again if there turn out to be such.
    pub(super) async fn erase_unshared(
        &self,
        notice: &Notice,
        forget: Forget<'_>,
    ) -> Result<(), Fault> {
        self.tell(notice, forget, &self.router.deadline()).await?;
        if self.remove(notice, &self.router.deadline()).await? {
            self.tell(notice, forget, &self.router.deadline()).await?;
        }
        Ok(())
    }

    /// What follows once Redis no longer has what the notice names.
    pub(super) async fn tell(
        &self,
        notice: &Notice,
        forget: Forget<'_>,
        deadline: &Deadline,
    ) -> Result<(), Fault> {
        let killed = self.kill(notice, &[], deadline).await?;
        self.spread(notice, killed, forget, deadline).await
    }

    /// Deletes what the notice names. A wide one takes as long as its scan, whatever the deadline, and
    /// says whether that found anything.
    pub(super) async fn remove(&self, notice: &Notice, deadline: &Deadline) -> Result<bool, Fault> {
        let names = &self.names;
        match notice {
            Notice::Key(key) | Notice::Set(key, _) | Notice::Refreshed(key) => {
                self.delete(&names.hash(key), None, deadline).await
            }
            Notice::Value(key, id) => self.delete(&names.hash(key), *id, deadline).await,
            Notice::Tag(tag) => self.delete(&names.tag(tag), None, deadline).await,
            Notice::Function(name) => self.remove_all(&names.function_pattern(name)).await,
            Notice::AllTags => self.remove_all(&names.tag_pattern()).await,
        }
    }

    /// A scan that slots moved under may have missed keys, and is repeated.
    async fn remove_all(&self, pattern: &str) -> Result<bool, Fault> {
        let mut found = false;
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

    async fn delete(&self, key: &str, id: Option<u64>, deadline: &Deadline) -> Result<bool, Fault> {
        let arguments = ("", id.map(hex).unwrap_or_default());
        self.router
            .run(Lane::Change, &scripts::ERASE, key, arguments, deadline)
            .await
    }

    async fn delete_all(&self, pattern: &str) -> Result<bool, Fault> {
        let (mut scan, mut found) = (self.scan(pattern)?, false);
        while let Some(keys) = scan.next().await? {
            found |= !keys.is_empty();
            for keys in keys.chunks(PIPELINE) {
                let deadline = self.router.deadline();
                let deletions: Vec<_> = keys
                    .iter()
                    .map(|key| self.delete(key, None, &deadline))
                    .collect();
                join_all(deletions)
                    .await
                    .into_iter()
                    .try_for_each(|deleted| deleted.map(drop))?;
            }
        }
        Ok(found)
    }

    pub(super) async fn announce(&self, notice: &Notice, deadline: &Deadline) -> Result<(), Fault> {
        let (op, what, id) = notice_fields(notice);
        let arguments = ("op", op, "what", what, "id", &id, "from", &self.member);
        let key = &self.names.log();
        self.router
            .run(Lane::Change, &scripts::LOG, key, arguments, deadline)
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
