//! Finds the address at which a host answers.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::lookup_host;
use tokio::time::{sleep, timeout};

use super::{Address, Fault};

/// How long a name may take to look up. A resolver tries its second server only after five seconds.
const LONGEST_LOOKUP: Duration = Duration::from_secs(10);
/// How long one of a host's addresses may stay silent before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);

/// A server, at one of its host's addresses.
#[derive(Clone)]
pub(super) struct Peer {
    #[cfg_attr(not(feature = "tls"), allow(dead_code))]
    pub(super) host: String,
    pub(super) socket: SocketAddr,
}

/// The outcome of `greet` at the first of the host's addresses that answers. `greet` limits its own time.
pub(super) async fn reach<T, F: Future<Output = Result<T, Fault>>>(
    Address { host, port }: &Address,
    greet: impl Fn(Peer) -> F,
) -> Result<T, Fault> {
    let peer = |socket| Peer {
        host: host.clone(),
        socket,
    };
    race(lookup_host((&**host, *port)), |socket| greet(peer(socket))).await
}

async fn race<T, F: Future<Output = Result<T, Fault>>>(
    lookup: impl Future<Output = io::Result<impl Iterator<Item = SocketAddr>>>,
    greet: impl Fn(SocketAddr) -> F,
) -> Result<T, Fault> {
    let mut fault = Fault::Connection("no address was found for its host".into());
    let Ok(sockets) = timeout(LONGEST_LOOKUP, lookup).await else {
        return Err(fault);
    };
    let (mut sockets, mut attempts) = (sockets?, FuturesUnordered::new());
    loop {
        let next = sockets.next();
        attempts.extend(next.map(&greet));
        tokio::select! {
            ended = attempts.next() => match ended {
                Some(Err(unanswered @ (Fault::Connection(_) | Fault::Timeout))) => fault = unanswered,
                Some(answered) => return answered,
                None => return Err(fault),
            },
            () = sleep(HEAD_START), if next.is_some() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    /// Port 1 is silent for a second, 2 is closed, 3 answers with a refusal, and 4 works.
    async fn outcome(lookup: Duration, ports: &[u16]) -> (Result<u16, Fault>, Duration) {
        let start = Instant::now();
        let lookup = async {
            sleep(lookup).await;
            Ok(ports.iter().map(|port| ([127, 0, 0, 1], *port).into()))
        };
        let greet = async |socket: SocketAddr| match socket.port() {
            1 => {
                sleep(Duration::from_secs(1)).await;
                Err(Fault::Timeout)
            }
            2 => Err(Fault::Connection("refused".into())),
            3 => Err(Fault::Full),
            port => Ok(port),
        };
        (race(lookup, greet).await, start.elapsed())
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_delays_the_next_a_little_and_a_closed_one_not_at_all() {
        let ports = [1, 2, 1, 4];
        assert_eq!(
            outcome(Duration::ZERO, &ports).await,
            (Ok(4), 2 * HEAD_START)
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_lookup_is_waited_for_but_not_for_ever() {
        for slow in [1200, 5100].map(Duration::from_millis) {
            assert_eq!(outcome(slow, &[4]).await, (Ok(4), slow));
        }
        let (never, waited) = outcome(2 * LONGEST_LOOKUP, &[4]).await;
        assert!(never.is_err() && waited == LONGEST_LOOKUP);
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_final_and_silence_everywhere_is_a_timeout() {
        assert_eq!(outcome(Duration::ZERO, &[3, 2]).await.0, Err(Fault::Full));
        assert_eq!(
            outcome(Duration::ZERO, &[1, 2]).await.0,
            Err(Fault::Timeout)
        );
    }
}
