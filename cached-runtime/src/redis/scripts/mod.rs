//! The Lua scripts. Each but `RENEW_LOT` touches one key, so each works on a Cluster.
//!
//! A script that needs the time writes `redis.call('TIME')`, letter for letter: see [`Script`].

use std::sync::LazyLock;

use cached_redis::Script;

macro_rules! scripts {
    ($($name:ident = $($file:literal),+;)*) => {$(
        pub(super) static $name: LazyLock<Script> =
            LazyLock::new(|| Script::new(concat!($(include_str!($file)),+)));
    )*};
}

scripts! {
    LOOK = "hash.lua", "look.lua";
    RENEW = "hash.lua", "renew.lua";
    COMMIT = "hash.lua", "commit.lua";
    RELEASE = "hash.lua", "release.lua";
    ERASE = "hash.lua", "erase.lua";
    TAG = "tag.lua";
    SHARE = "share.lua";
    TAKE = "take.lua";
    KILL = "kill.lua";
    LOG = "log.lua";
    PROBE = "probe.lua";
}

pub(super) static RENEW_LOT: LazyLock<Script> = LazyLock::new(|| {
    let (one, each) = (RENEW.source(), include_str!("renew_lot.lua"));
    Script::new(&format!(
        "local function renew(KEYS, ARGV)\n{one}end\n{each}"
    ))
});
