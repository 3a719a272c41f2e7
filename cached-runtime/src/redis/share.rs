//! Divides an origin's fleet limit among the processes that use it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::format::{OUTLASTS_VALUES, millis};
use super::net::Lane;
use super::{Fleet, scripts};
use crate::tier::Sharer;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// A process that has been silent for this long counts as gone.
const SILENCE: Duration = Duration::from_secs(4);
/// A share shrinks at once, but grows only once this many heartbeats in a row allow it. The first process to
/// reach a Redis that is back would otherwise find itself alone, and take everything.
const COUNTS: usize = 4;

impl Fleet {
    pub(super) async fn share(self: Arc<Self>, origin: Arc<dyn Sharer>) {
        let (router, key) = (&self.router, self.names.origin(origin.name()));
        let mut places = VecDeque::<(usize, usize)>::new();
        let mut former = self.member();
        while !self.leases.is_closed() {
            let (member, deadline) = (self.member(), router.deadline());
            let arguments = (&member, millis(SILENCE), &former, OUTLASTS_VALUES);
            let counted = router.run(Lane::Upkeep, &scripts::SHARE, &key, arguments, &deadline);
            if let Ok((rank, processes)) = counted.await {
                former = member;
                places.truncate(COUNTS - 1);
                places.push_front((processes, rank));
                let (processes, rank) = places.iter().copied().max().unwrap_or((processes, rank));
                origin.set_place(rank, processes);
            }
            tokio::time::sleep(HEARTBEAT).await;
        }
    }
}
