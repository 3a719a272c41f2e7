//! Loopback ports that stay free while their server is down.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A TCP port of 127.0.0.1 that no other user of this crate is given until it is dropped.
///
/// Binding port 0 and letting go would not do: an outgoing connection could take the number
/// before the server starts, or while it restarts.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is a lock that other processes see.
    _lock: UdpSocket,
}

impl Port {
    /// Reserves a port below the range that outgoing connections use.
    pub fn reserve() -> Self {
        let random = RandomState::new();
        (0..1000)
            .find_map(|attempt| {
                Self::try_reserve(12_000 + (random.hash_one(attempt) % 20_000) as u16)
            })
            .expect("no free port on 127.0.0.1 between 12000 and 32000")
    }

    fn try_reserve(number: u16) -> Option<Self> {
        let lock = UdpSocket::bind(loopback(number)).ok()?;
        // It never listens, so a copy in a child that is being spawned cannot block the server.
        let probe = Socket::new(Domain::IPV4, Type::STREAM, None).ok()?;
        probe.set_reuse_address(true).ok()?;
        probe.bind(&loopback(number).into()).ok()?;
        Some(Self {
            number,
            _lock: lock,
        })
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.number
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

pub(crate) fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
