//! What tells this process from the others: its name, and the ids that it draws.
//!
//! Clones of one memory snapshot have the same host, process id and random generator, but cannot
//! share a connection. So each new connection to the log's server brings a new seed from the system.

use std::sync::{Arc, Weak};

use fastrand::Rng;
use parking_lot::MutexGuard;

use super::Fleet;
use super::net::Link;
use crate::base::key::text;

pub(super) struct Identity {
    name: String,
    ids: Rng,
    /// The connection that it was drawn for.
    link: Weak<Link>,
}

impl Identity {
    pub(super) fn draw(link: Weak<Link>) -> Self {
        let host = text::name(&gethostname::gethostname().to_string_lossy()).replace(' ', "%20");
        let mut ids = getrandom::u64().map_or_else(|_| Rng::new(), Rng::with_seed);
        let name = format!("{host}/{}/{:08x}", std::process::id(), ids.u32(..));
        Self { name, ids, link }
    }
}

impl Fleet {
    fn identity(&self) -> MutexGuard<'_, Identity> {
        let server = self.router.node_for(&self.names.log());
        let link = server.and_then(|node| node.link()).ok();
        let mut identity = self.identity.lock();
        if let Some(link) = link.filter(|link| Arc::as_ptr(link) != identity.link.as_ptr()) {
            *identity = Identity::draw(Arc::downgrade(&link));
        }
        identity
    }

    /// For the log's reader, whose own connection may be back before the other is known to be lost.
    pub(super) fn renew_identity(&self) {
        self.identity.lock().link = Weak::new();
    }

    /// This process in leases and in the log: host, process id and a random number.
    pub(super) fn member(&self) -> String {
        self.identity().name.clone()
    }

    /// A token or an id that no other process draws.
    pub(super) fn unique(&self) -> u64 {
        self.identity().ids.u64(..)
    }
}
