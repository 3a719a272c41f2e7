//! The Lua scripts. Each touches one key, so each works on a Cluster. A [`BulkScript`] has a second
//! form for many keys.
//!
//! A script that needs the time writes `redis.call('TIME')`, letter for letter: see [`Script`].

use std::sync::LazyLock;

use cached_redis::Script;

/// A script for one key, and the same for each of many keys, which gives an array of its replies.
pub(super) struct BulkScript {
    pub(super) one: Script,
    pub(super) many: Script,
}

impl BulkScript {
    fn new(source: &str) -> Self {
        // The flags must stay on the first line.
        let flags = source.find('\n').filter(|_| source.starts_with("#!"));
        let (flags, body) = source.split_at(flags.map_or(0, |end| end + 1));
        let each = include_str!("each.lua");
        // The clock is read once for all keys.
        const CLOCK: &str = "redis.call('TIME')";
        let clock = if body.contains(CLOCK) { CLOCK } else { "nil" };
        let body = body.replace(CLOCK, "clock");
        let many = format!(
            "{flags}local clock = {clock}\nlocal function one(KEYS, ARGV)\n{body}end\n{each}"
        );
        Self {
            one: Script::new(source),
            many: Script::new(&many),
        }
    }
}

macro_rules! scripts {
    ($($(#[$attribute:meta])* $name:ident: $kind:ident = $($file:literal),+;)*) => {$(
        $(#[$attribute])*
        pub(super) static $name: LazyLock<$kind> =
            LazyLock::new(|| $kind::new(concat!($(include_str!($file)),+)));
    )*};
}

scripts! {
    LOOK: Script = "hash.lua", "look.lua";
    RENEW: BulkScript = "hash.lua", "renew.lua";
    COMMIT: Script = "hash.lua", "commit.lua";
    RELEASE: Script = "hash.lua", "release.lua";
    ERASE: BulkScript = "erase.lua";
    ERASE_VALUE: Script = "hash.lua", "erase_value.lua";
    #[cfg(feature = "cli")]
    IS_EMPTIED: BulkScript = "is_emptied.lua";
    TAG: Script = "tag.lua";
    SHARE: Script = "share.lua";
    TAKE: BulkScript = "take.lua";
    KILL: BulkScript = "kill.lua";
    LOG: Script = "log.lua";
    OVERRIDE: Script = "override.lua";
    TURN: Script = "turn.lua";
    PROBE: Script = "probe.lua";
}
