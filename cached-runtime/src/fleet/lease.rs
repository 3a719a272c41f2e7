//! A lease from the moment it is asked for.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::AbortHandle;

use super::format::{hex, millis};

use super::{Fleet, scripts};

/// Unless it is [`forget`](Self::forget)ten, dropping it gives the lease up in the background. That
/// covers a cancelled load, and a request that timed out and yet ran.
pub(super) struct Lease {
    held: Option<Held>,
    pub(super) owner: String,
    renewal: Option<AbortHandle>,
}

#[derive(Clone)]
struct Held {
    fleet: Arc<Fleet>,
    hash: String,
    fields: String,
}

impl Lease {
    pub(super) fn new(fleet: &Arc<Fleet>, hash: &str, fields: &str) -> Self {
        let held = Held {
            fleet: fleet.clone(),
            hash: hash.into(),
            fields: fields.into(),
        };
        Self {
            held: Some(held),
            owner: hex(rand::random()),
            renewal: None,
        }
    }

    /// Renews on the fleet's own thread, so that a body which blocks its thread keeps its lease.
    pub(super) fn keep_alive(&mut self, life: Duration) {
        let (Some(held), owner) = (self.held.clone(), self.owner.clone()) else {
            return;
        };
        let renewal = held.fleet.router.thread.clone().spawn(async move {
            let Held {
                fleet,
                hash: key,
                fields,
            } = &held;
            loop {
                tokio::time::sleep(life / 3).await;
                let arguments = (fields, &owner, millis(life).max(1));

                if fleet
                    .router
                    .run(&scripts::RENEW, key, arguments, &fleet.router.deadline())
                    .await
                    == Ok(false)
                {
                    return;
                }
            }
        });
        self.renewal = Some(renewal.abort_handle());
    }

    /// Redis has ended the lease, or never granted it.
    pub(super) fn forget(mut self) {
        self.held = None;
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.renewal.iter().for_each(AbortHandle::abort);
        let Some(held) = self.held.take() else { return };
        let owner = std::mem::take(&mut self.owner);
        held.fleet.router.thread.clone().spawn(async move {
            let Held {
                fleet,
                hash: key,
                fields,
            } = &held;
            let arguments = (fields, "dropped", owner);

            // If this fails too, the lease runs out by itself.
            let _ = fleet
                .router
                .run::<()>(&scripts::RELEASE, key, arguments, &fleet.router.deadline())
                .await;
        });
    }
}
