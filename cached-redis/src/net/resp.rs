//! Reads RESP3 from a buffer that may end anywhere.
//!
//! The `redis` crate's parser cannot say how much of a reply is still to come, which is what tells a
//! large transfer from a slow server. It still reads the rare one-line types.

use redis::{PushKind, Value};

/// Deeper than any reply that is asked for.
const DEEPEST: usize = 16;
const LONGEST_LINE: usize = 1 << 16;

#[derive(Debug, PartialEq)]
pub(super) enum Stop {
    /// It is no use to try again with fewer bytes than this.
    Needs(usize),
    Garbage,
}

/// The first reply, and how many bytes it took.
pub(super) fn read(input: &[u8]) -> Result<(Value, usize), Stop> {
    let mut reader = Reader { input, at: 0 };
    Ok((reader.value(0)?, reader.at))
}

struct Reader<'a> {
    input: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Result<Value, Stop> {
        let line = self.line()?;
        let [kind, text @ .., b'\r', b'\n'] = line else {
            return Err(Stop::Garbage);
        };
        Ok(match kind {
            _ if depth > DEEPEST => return Err(Stop::Garbage),
            b'_' => Value::Nil,
            b'$' | b'*' if text == b"-1" => Value::Nil,
            b':' => Value::Int(number(text)?),
            b'$' | b'=' => Value::BulkString(self.bytes(number(text)?)?.to_vec()),
            b'*' | b'~' => Value::Array(self.values(number(text)?, depth)?),
            b'%' => {
                let pair = |_| Ok((self.value(depth + 1)?, self.value(depth + 1)?));
                let pairs = (0..number::<u32>(text)?).map(pair);
                Value::Map(pairs.collect::<Result<_, _>>()?)
            }
            b'>' => {
                let mut data = self.values(number(text)?, depth)?;
                let kind = match (!data.is_empty()).then(|| data.remove(0)) {
                    Some(Value::BulkString(kind)) => String::from_utf8_lossy(&kind).into(),
                    _ => return Err(Stop::Garbage),
                };
                let kind = PushKind::Other(kind);
                Value::Push { kind, data }
            }
            _ => redis::parse_redis_value(line).map_err(|_| Stop::Garbage)?,
        })
    }

    fn values(&mut self, count: usize, depth: usize) -> Result<Vec<Value>, Stop> {
        let mut values = Vec::with_capacity(count.min(1024));
        for _ in 0..count {
            values.push(self.value(depth + 1)?);
        }
        Ok(values)
    }

    fn line(&mut self) -> Result<&'a [u8], Stop> {
        let rest = &self.input[self.at..];
        match rest.iter().position(|byte| *byte == b'\n') {
            Some(end) => {
                self.at += end + 1;
                Ok(&rest[..=end])
            }
            None if rest.len() > LONGEST_LINE => Err(Stop::Garbage),
            None => Err(Stop::Needs(self.input.len() + 1)),
        }
    }

    fn bytes(&mut self, length: u32) -> Result<&'a [u8], Stop> {
        let end = self.at.saturating_add(length as usize).saturating_add(2);
        let bytes = self.input.get(self.at..end).ok_or(Stop::Needs(end))?;
        self.at = end;
        bytes.strip_suffix(b"\r\n").ok_or(Stop::Garbage)
    }
}

fn number<T: std::str::FromStr>(text: &[u8]) -> Result<T, Stop> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or(Stop::Garbage)
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY: &[u8] =
        b"*7\r\n$4\r\na\r\nb\r\n:-7\r\n_\r\n%1\r\n+k\r\n*0\r\n-ERR no\r\n+OK\r\n$0\r\n\r\n";

    #[test]
    fn a_reply_reads_as_the_redis_crate_reads_it() {
        let expected = redis::parse_redis_value(REPLY).unwrap();
        let followed = [REPLY, b":1\r\n"].concat();
        assert_eq!(read(&followed), Ok((expected, REPLY.len())));
    }

    #[test]
    fn a_reply_that_is_cut_anywhere_asks_for_more_but_never_for_too_much() {
        for cut in 0..REPLY.len() {
            let Err(Stop::Needs(bytes)) = read(&REPLY[..cut]) else {
                panic!("cut at {cut}");
            };
            assert!((cut + 1..=REPLY.len()).contains(&bytes), "cut at {cut}");
        }
    }

    #[test]
    fn another_protocol_is_refused() {
        let deep = "*1\r\n".repeat(100);
        for input in ["HTTP/1.1 400\r\n", "\n", "$1\r\nabc\r\n", "*x\r\n", &deep] {
            assert_eq!(read(input.as_bytes()), Err(Stop::Garbage), "{input:?}");
        }
    }
}
