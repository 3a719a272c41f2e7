//! Invalidation in Redis: delete, and then tell the fleet.

use futures_util::future::join_all;

use super::format::{hex, notice_fields};
use super::net::{Deadline, Fault, parse};
use super::{Fleet, scripts};
use crate::remote::Notice;

/// Deletions that are sent at once.
const PIPELINE: usize = 128;

impl Fleet {
    /// Says whether there was anything to tell: only a [`Notice::Value`] can be gone already.
    pub(super) async fn erase(&self, notice: &Notice) -> Result<bool, Fault> {
        let (key, id) = match notice {
            Notice::Key(key) => (self.names.hash(key), None),
            Notice::Value(key, id) => (self.names.hash(key), *id),
            Notice::Tag(tag) => (self.names.tag(tag), None),
            Notice::Function(name) => {
                return self
                    .erase_all(&self.names.function_pattern(name), notice)
                    .await;
            }
            Notice::AllTags => return self.erase_all(&self.names.tag_pattern(), notice).await,
        };
        let deadline = self.router.deadline();
        let erased = self.delete(&key, id, &deadline).await?;
        if erased {
            self.announce(notice, &deadline).await?;
        }
        Ok(erased)
    }

    /// Takes as long as the scan does. One that slots moved under may have missed keys.
    async fn erase_all(&self, pattern: &str, notice: &Notice) -> Result<bool, Fault> {
        for _ in 0..3 {
            let held_before = self.router.routes_hold().await?;
            if held_before {
                // A key that migrates may slip past one scan, but is at rest for the next.
                for _ in 0..1 + u8::from(self.router.is_cluster()) {
                    self.delete_all(pattern).await?;
                }
            }
            if held_before && self.router.routes_hold().await? {
                self.announce(notice, &self.router.deadline()).await?;
                return Ok(true);
            }
            tokio::time::sleep(self.router.dialer.timeout).await;
        }
        Err(Fault::Refused("that its slots keep moving".into()))
    }

    async fn delete(&self, key: &str, id: Option<u64>, deadline: &Deadline) -> Result<bool, Fault> {
        let arguments = ("", id.map(hex).unwrap_or_default());
        self.router
            .run(&scripts::ERASE, key, arguments, deadline)
            .await
    }

    async fn delete_all(&self, pattern: &str) -> Result<(), Fault> {
        let mut scan = self.scan(pattern)?;
        while let Some(keys) = scan.next().await? {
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
        Ok(())
    }

    pub(super) async fn announce(&self, notice: &Notice, deadline: &Deadline) -> Result<(), Fault> {
        let (op, what, id) = notice_fields(notice);
        let arguments = ("op", op, "what", what, "id", &id, "from", &self.member);
        let key = &self.names.log();
        self.router
            .run(&scripts::LOG, key, arguments, deadline)
            .await
    }

    /// Sends what the backlog holds, as far as Redis takes it.
    pub(super) async fn replay(&self) {
        for pending in self.backlog.pending().chunks(PIPELINE) {
            join_all(pending.iter().map(|(notice, serial)| async move {
                if self.erase(notice).await.is_ok() {
                    self.backlog.replayed(notice, *serial);
                }
            }))
            .await;
        }
    }

    pub(super) fn scan<'a>(&'a self, pattern: &'a str) -> Result<Scan<'a>, Fault> {
        let nodes: Vec<_> = self
            .router
            .nodes()
            .into_iter()
            .map(|(_, node)| node)
            .collect();
        if nodes.is_empty() {
            return Err(Fault::Down);
        }
        Ok(Scan {
            fleet: self,
            pattern,
            nodes,
            cursor: 0,
        })
    }
}

/// A `SCAN` of every master.
pub(super) struct Scan<'a> {
    fleet: &'a Fleet,
    pattern: &'a str,
    nodes: Vec<std::sync::Arc<super::net::Node>>,
    cursor: u64,
}

impl Scan<'_> {
    /// The next few keys, which may be none or repeat earlier ones.
    pub(super) async fn next(&mut self) -> Result<Option<Vec<String>>, Fault> {
        let (router, Some(node)) = (&self.fleet.router, self.nodes.last()) else {
            return Ok(None);
        };
        let mut command = redis::cmd("SCAN");
        command.arg((self.cursor, "MATCH", self.pattern, "COUNT", 1000));
        let (reply, _) = router
            .exchange(node.clone(), command, &router.deadline())
            .await?;
        let keys: Vec<Vec<u8>>;
        (self.cursor, keys) = parse(reply)?;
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
