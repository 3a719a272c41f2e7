//! What a managed service or another server lacks, as edits of the bytes that pass a proxy.

use crate::Direction;

/// A restriction that [`Proxy::imitate`](crate::Proxy::imitate) puts on a real server.
#[derive(Clone, Copy, Debug)]
pub enum Imitation {
    /// A script that calls `TIME` fails.
    NoTimeInScripts,
    /// Scripts have no `redis.acl_check_cmd`.
    NoAclCheck,
    /// `XADD` fails in a script that gives it a whole id.
    NoWholeStreamIds,
    /// The server says that it is Redis 6.2.
    Redis6,
    /// A script that starts with `#!lua` does not compile.
    NoScriptFlags,
    /// `HELLO` with no version switches the connection to RESP2.
    BareHelloIsResp2,
    /// A script's `string.format('%d', ..)` overflows, as it does for a time on a 32-bit server.
    Bits32,
    /// This command is unknown, in scripts too, since its last letter is changed.
    Lacks(&'static str),
}

impl Imitation {
    /// How Dragonfly differs, going by its source.
    pub const DRAGONFLY: &[Self] = &[
        Self::NoAclCheck,
        Self::NoScriptFlags,
        Self::BareHelloIsResp2,
    ];

    /// Edits a chunk. The messages that matter are small, and so are not split between two.
    pub(crate) fn apply(self, direction: Direction, bytes: Vec<u8>) -> Vec<u8> {
        match (self, direction) {
            (Self::NoTimeInScripts, Direction::ToServer) => replace(&bytes, "'TIME'", "'TIM_'"),
            (Self::NoAclCheck, Direction::ToServer) => {
                replace(&bytes, "acl_check_cmd", "acl_check_cm_")
            }
            (Self::NoWholeStreamIds, Direction::ToServer) => replace(&bytes, "-1', '", "-?', '"),
            (Self::NoScriptFlags, Direction::ToServer) => replace(&bytes, "#!lua", "#?lua"),
            (Self::BareHelloIsResp2, Direction::ToServer) => replace(
                &bytes,
                "*1\r\n$5\r\nHELLO\r\n",
                "*2\r\n$5\r\nHELLO\r\n$1\r\n2\r\n",
            ),
            (Self::Bits32, Direction::ToServer) => {
                replace(&bytes, "string.format('%d', ", "('%d'):format(-2^31,")
            }
            (Self::Lacks(command), Direction::ToServer) => replace(
                &bytes,
                command,
                &format!("{}_", &command[..command.len() - 1]),
            ),
            (Self::Redis6, Direction::ToClient) => {
                // The true fields are renamed, and two are put before them.
                let hello = "%7\r\n$6\r\nserver";
                let bytes = replace(&bytes, "$7\r\nversion", "$7\r\nversio_");
                let old = "%9\r\n$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$6\r\n6.2.14\r\n$6\r\nserve_";
                replace(&bytes, hello, old)
            }
            _ => bytes,
        }
    }
}

fn replace(mut bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let mut edited = Vec::new();
    while let Some(at) = bytes
        .windows(old.len())
        .position(|part| part == old.as_bytes())
    {
        edited.extend([&bytes[..at], new.as_bytes()].concat());
        bytes = &bytes[at + old.len()..];
    }
    edited.extend(bytes);
    edited
}
