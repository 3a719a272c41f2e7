//! A command, kept in the form in which it is sent.

use std::io::{self, Write};

use redis::{RedisWrite, ToRedisArgs};

use super::script::Script;

/// A request or a value over this size travels on [`Lane::Bulk`].
pub const LARGE: usize = 128 << 10;

/// Which queue a command waits in. The queues take turns, so a flood in one delays no other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Small commands that must not be late, such as heartbeats.
    Upkeep,
    /// Deletions and announcements.
    Change,
    /// Writes that are sent even if their caller has stopped waiting.
    Commit,
    /// Everything else.
    Read,
    /// Large values, on a connection of their own.
    Bulk,
}

impl Lane {
    pub(super) const COUNT: usize = 5;
}

/// A command, or a call of a script.
pub struct Request {
    /// The arguments, in RESP. Those of a script start with the number of its keys.
    body: Vec<u8>,
    count: usize,
    script: Option<&'static Script>,
    keys: usize,
    /// The size of a large request that the server may be busy with while this one waits.
    pub(super) beside: usize,
    is_spelled_out: bool,
    /// Whether `ASKING` goes before it.
    pub(super) is_asking: bool,
}

impl Request {
    /// A command, with its name as the first argument.
    pub fn new(arguments: impl ToRedisArgs) -> Self {
        let mut request = Self {
            body: Vec::with_capacity(128),
            count: 0,
            script: None,
            keys: 1,
            beside: 0,
            is_spelled_out: false,
            is_asking: false,
        };
        arguments.write_redis_args(&mut request);
        request
    }

    /// A call of a script. On a Cluster, its keys must be in one slot.
    pub fn script(script: &'static Script, keys: &[&str], arguments: impl ToRedisArgs) -> Self {
        Self {
            script: Some(script),
            keys: keys.len().max(1),
            ..Self::new((keys.len(), keys, arguments))
        }
    }

    /// Adds one argument, made of these parts.
    pub fn push(&mut self, parts: &[&[u8]]) {
        self.count += 1;
        write_bulk(&mut self.body, parts);
    }

    /// Roughly how much work it is for the server, where a plain `GET` is 1.
    pub(super) fn weight(&self) -> usize {
        let per_key = if self.script.is_some() { 4 } else { 1 };
        self.keys * per_key + self.size() / 4096
    }

    pub(super) fn size(&self) -> usize {
        self.body.len()
    }

    pub(super) fn is_large(&self) -> bool {
        self.size() > LARGE
    }

    /// Sends the script's source from now on, and says whether that is a change. `SCRIPT LOAD` would
    /// take one more round trip and right.
    pub(super) fn spell_out(&mut self) -> bool {
        self.script.is_some() && !std::mem::replace(&mut self.is_spelled_out, true)
    }

    /// `time` is for a server whose scripts cannot read the clock themselves.
    pub(super) fn write(&self, output: &mut Vec<u8>, time: Option<u64>) {
        if self.is_asking {
            output.extend_from_slice(b"*1\r\n$6\r\nASKING\r\n");
        }
        let Some(script) = self.script else {
            write_header(output, b'*', self.count);
            return output.extend_from_slice(&self.body);
        };
        let told = script.told_the_time.as_ref().zip(time);
        let text = told.map_or(&script.plain, |(text, _)| text);
        write_header(output, b'*', 2 + self.count + usize::from(told.is_some()));
        let head = match self.is_spelled_out {
            true => ["EVAL", &text.source],
            false => ["EVALSHA", &text.sha],
        };
        for word in head {
            write_bulk(output, &[word.as_bytes()]);
        }
        output.extend_from_slice(&self.body);
        if let Some((_, time)) = told {
            write_bulk(output, &[time.to_string().as_bytes()]);
        }
    }
}

fn write_header(output: &mut Vec<u8>, kind: u8, number: usize) {
    output.push(kind);
    output.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    output.extend_from_slice(b"\r\n");
}

fn write_bulk(output: &mut Vec<u8>, parts: &[&[u8]]) {
    let length = parts.iter().map(|part| part.len()).sum();
    if output.capacity() - output.len() < length + 16 {
        // Doubling would give a large value twice its room when the next argument follows it.
        output.reserve_exact(length + 128 + output.len() / 8);
    }
    write_header(output, b'$', length);
    parts.iter().for_each(|part| output.extend_from_slice(part));
    output.extend_from_slice(b"\r\n");
}

impl RedisWrite for Request {
    fn write_arg(&mut self, argument: &[u8]) {
        self.push(&[argument]);
    }

    fn writer_for_next_arg(&mut self) -> impl Write + '_ {
        Argument(self, Vec::new())
    }
}

/// An argument whose length is known only when it is dropped.
struct Argument<'a>(&'a mut Request, Vec<u8>);

impl Write for Argument<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Argument<'_> {
    fn drop(&mut self) {
        self.0.push(&[&self.1]);
    }
}
