//! Runs a script on many keys with few requests.

use std::sync::atomic::Ordering::Relaxed;

use cached_redis::{FromRedisValue, ToRedisArgs};
use futures_util::future::join_all;

use super::Fleet;
use super::net::{Deadline, Fault, Lane, Request, parse};
use super::scripts::BulkScript;

/// Fewer keys than this get a request each.
const FEWEST_KEYS: usize = 4;
/// Redis serves nobody else while a script runs. With this many keys that is about a millisecond.
const MOST_KEYS: usize = 128;

impl Fleet {
    /// Whether so many keys should share a request. In a Cluster each has a slot of its own.
    pub(super) fn may_group(&self, keys: usize) -> bool {
        keys >= FEWEST_KEYS && !self.router.is_cluster() && !self.refuses_groups.load(Relaxed)
    }

    /// Whether a request with several keys failed because it had several, and if so, sends no more of
    /// them. A proxy in front of shards passes for one server, yet refuses them.
    fn note_refusal(&self, fault: &Fault) -> bool {
        let is_refused = matches!(fault, Fault::Refused(reply) if reply.starts_with("ERR") || reply.starts_with("CROSSSLOT"));
        self.refuses_groups.fetch_or(is_refused, Relaxed);
        is_refused
    }

    /// Runs the script on each key with its arguments, and gives the results in the same order.
    pub(super) async fn run_each<T: FromRedisValue, A: ToRedisArgs + Sync>(
        &self,
        lane: Lane,
        script: &'static BulkScript,
        calls: &[(String, A)],
        deadline: &Deadline,
    ) -> Vec<Result<T, Fault>> {
        let groups = calls.chunks(MOST_KEYS).map(|calls| async move {
            if self.may_group(calls.len()) {
                match self.run_group(lane, script, calls, deadline).await {
                    Ok(replies) => return replies.into_iter().map(Ok).collect(),
                    Err(fault) if self.note_refusal(&fault) => {}
                    Err(fault) => return calls.iter().map(|_| Err(fault.clone())).collect(),
                }
            }
            let mut each = Vec::with_capacity(calls.len());
            for (key, arguments) in calls {
                each.push(self.router.run(lane, &script.one, key, arguments, deadline));
            }
            join_all(each).await
        });
        let groups: Vec<_> = groups.collect();
        join_all(groups).await.into_iter().flatten().collect()
    }

    async fn run_group<T: FromRedisValue, A: ToRedisArgs>(
        &self,
        lane: Lane,
        script: &'static BulkScript,
        calls: &[(String, A)],
        deadline: &Deadline,
    ) -> Result<Vec<T>, Fault> {
        let request = {
            let (keys, arguments): (Vec<_>, Vec<_>) =
                calls.iter().map(|(key, rest)| (&**key, rest)).unzip();
            Request::script(&script.many, &keys, arguments)
        };
        let reply = self.router.send(lane, &calls[0].0, request, deadline);
        let replies: Vec<T> = parse(reply.await?.value)?;
        let is_whole = replies.len() == calls.len();
        is_whole.then_some(replies).ok_or_else(Fault::unexpected)
    }
}
