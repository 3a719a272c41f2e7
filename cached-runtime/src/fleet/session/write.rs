use std::time::Duration;

use tokio::time::Instant;

use super::{LONG_LOAD, Session};
use crate::fleet::format::{hex, millis};
use crate::fleet::net::{Fault, Invocation};
use crate::fleet::scripts;
use crate::memory::Entry;
use crate::policy::LONGEST_BACKOFF;
use crate::remote::{Commit, Release};

/// The fence of a commit, as `commit.lua` takes it.
struct Ticket<'a> {
    how: &'a str,
    token: &'a [u8],
    start: u64,
    owner: &'a str,
    born: u64,
}

impl Session {
    /// `None`, and counted, for a value that Redis cannot hold.
    pub(in crate::fleet) fn encode(&self, entry: &Entry) -> Option<Vec<u8>> {
        let bytes = self.codec().encode(entry, self.fleet.limits);
        if bytes.is_none() && self.counters.unstorable.add_one() {
            tracing::warn!(
                function = &*self.spec.name,
                "a value is not shared: it is over `max_value_size` or `max_value_depth`, or its `Serialize` failed"
            );
        }
        bytes
    }

    async fn store(
        &self,
        ticket: Ticket<'_>,
        entry: &mut Entry,
        bytes: &[u8],
        deadline: Instant,
    ) -> Result<bool, Fault> {
        let (life, id) = (entry.meta().life(), rand::random());
        let load_time = Duration::from_secs_f32(life.load_time);
        let Ticket {
            how,
            token,
            start,
            owner,
            born,
        } = ticket;
        let arguments = (
            (&self.fields, how, token, start, owner, &self.foreign),
            (
                hex(id),
                born,
                millis(life.expires - life.born),
                millis(self.spec.policy.grace()),
            ),
            (load_time.as_micros() as u64, self.stamp_text(), bytes),
        );
        let commit = Invocation {
            script: &scripts::COMMIT,
            key: &self.hash,
            arguments,
        };
        let stored = self.fleet.router.run(commit, deadline).await?;
        if stored {
            entry.meta_mut().set_remote_id(id);
        }
        if stored && load_time > LONG_LOAD {
            self.read_stamp(deadline).await?;
        }
        Ok(stored)
    }

    pub(super) async fn commit_load(&mut self, entry: &mut Entry) -> Commit {
        let Some(bytes) = self.encode(entry) else {
            self.release_lease(Release::Revoked).await;
            return Commit::Local;
        };
        let Some(grant) = self.grant.take() else {
            return Commit::Local;
        };
        // Counted from the grant, so that a commit which is slow to arrive gains no life.
        let (granted, heard) = grant.at;
        let ticket = Ticket {
            how: if grant.forced { "refresh" } else { "load" },
            token: &grant.token,
            start: grant.start,
            owner: &grant.lease.owner,
            born: granted + millis(entry.meta().life().born - heard),
        };
        let Ok(stored) = self
            .store(ticket, entry, &bytes, Instant::now() + self.budget)
            .await
        else {
            return Commit::Local;
        };
        grant.lease.forget();
        if stored {
            Commit::Stored
        } else {
            Commit::Refused
        }
    }

    pub(in crate::fleet) async fn overwrite(
        &mut self,
        entry: &mut Entry,
        bytes: &[u8],
        deadline: Instant,
    ) -> Result<(), Fault> {
        self.stamp = self.read_stamp(deadline).await?;
        let token = hex(rand::random());
        let ticket = Ticket {
            how: "set",
            token: token.as_bytes(),
            start: 0,
            owner: "",
            born: 0,
        };
        self.store(ticket, entry, bytes, deadline).await.map(drop)
    }

    pub(super) async fn release_lease(&mut self, why: Release) {
        let Some(grant) = self.grant.take() else {
            return;
        };
        let why = match why {
            Release::Failed => "failed",
            Release::Revoked => "revoked",
        };
        let shortest = self.spec.policy.backoff(0);
        let pauses = (millis(shortest), millis(shortest.max(LONGEST_BACKOFF)));
        let arguments = (
            &self.fields,
            why,
            &grant.lease.owner,
            &grant.token,
            grant.start,
            pauses,
        );
        let release = Invocation {
            script: &scripts::RELEASE,
            key: &self.hash,
            arguments,
        };
        if self
            .fleet
            .router
            .run::<()>(release, Instant::now() + self.budget)
            .await
            .is_ok()
        {
            grant.lease.forget();
        }
    }
}
