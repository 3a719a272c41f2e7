//! A Lua script, in the forms in which it is sent.

use std::sync::LazyLock;

const READ_CLOCK: &str = "redis.call('TIME')";

/// A script that needs the time writes `redis.call('TIME')`, letter for letter. A server that forbids
/// that call is sent a second text, which takes the time from one more argument.
pub struct Script {
    pub(super) plain: Text,
    /// `None` for a script that does not need the time.
    pub(super) told_the_time: Option<Text>,
}

pub(super) struct Text {
    pub(super) source: String,
    pub(super) sha: String,
}

impl Text {
    fn new(source: String) -> Self {
        let sha = sha1_smol::Sha1::from(&source).digest().to_string();
        Self { source, sha }
    }
}

impl Script {
    /// The text, as it was given.
    pub fn source(&self) -> &str {
        &self.plain.source
    }

    /// A `#!` line, if there is one, must come first.
    pub fn new(source: &str) -> Self {
        const PRELUDE: &str = "local told_time = {0, table.remove(ARGV) * 1000}\n";
        // The flags must stay on the first line.
        let flags = source.find('\n').filter(|_| source.starts_with("#!"));
        let (flags, body) = source.split_at(flags.map_or(0, |end| end + 1));
        let told = || [flags, PRELUDE, &body.replace(READ_CLOCK, "told_time")].concat();
        Self {
            plain: Text::new(source.into()),
            told_the_time: body.contains(READ_CLOCK).then(told).map(Text::new),
        }
    }
}

/// Reads the clock of a server that has no `TIME`.
pub(super) static CLOCK: LazyLock<Script> =
    LazyLock::new(|| Script::new(include_str!("clock.lua")));

/// Fails on a server whose scripts cannot have flags.
pub(super) static FLAGS: LazyLock<Script> =
    LazyLock::new(|| Script::new("#!lua flags=allow-oom\nreturn 1"));

/// Fails on a server whose scripts may not read the clock.
pub(super) static TIME: LazyLock<Script> = LazyLock::new(|| Script {
    plain: Text::new(format!("return {READ_CLOCK}")),
    told_the_time: None,
});
