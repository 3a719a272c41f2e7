//! Between the model's terms and the text that Redis holds.

use std::collections::HashMap;

use harness::redis::{self, FromRedisValue};

use super::{FIELDS, HOUR};
use crate::scenario::Id;
use crate::store::{Event, Hash, Lease, Name, Reply, Ticket, Token, Value};

/// Added to a call's number to make the id of its value, which a `set` also uses as the token.
const VALUE_ID: Id = 0x80;

pub(super) fn name(Name { call, attempt }: Name) -> String {
    format!("{attempt:014x}{call:02x}")
}

pub(super) fn token_text(token: Token) -> String {
    match token {
        Token::Look(owner) => name(owner),
        Token::Set(call) => format!("{:016x}", VALUE_ID + call),
    }
}

fn read_token(text: &str) -> Result<Token, String> {
    let name = read_name(text)?;
    Ok(name
        .call
        .checked_sub(VALUE_ID)
        .map_or(Token::Look(name), Token::Set))
}

fn read_name(text: &str) -> Result<Name, String> {
    let number = u16::from_str_radix(text, 16).map_err(|_| format!("{text:?} is no name"))?;
    let [attempt, call] = number.to_be_bytes();
    Ok(Name { call, attempt })
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("{text:?} is no number"))
}

pub(super) fn parse<T: FromRedisValue>(reply: &redis::Value) -> Result<T, String> {
    T::from_redis_value_ref(reply).map_err(|_| format!("unexpected: {reply:?}"))
}

fn words<const N: usize>(field: &str) -> Result<[&str; N], String> {
    let words: Vec<_> = field.split(' ').take(N).collect();
    (words.try_into()).map_err(|_| format!("{field:?} is too short"))
}

fn read_value(meta: &str, bytes: &str) -> Result<Value, String> {
    let [_, id] = words(meta)?;
    Ok(Value {
        by: read_name(id)?.call.wrapping_sub(VALUE_ID),
        version: number(bytes)?,
    })
}

pub(super) fn read_reply(event: Event, reply: &redis::Value) -> Result<Reply, String> {
    type Look = (
        String,
        u64,
        bool,
        u8,
        u64,
        String,
        Text,
        Text,
        Text,
        Text,
        Vec<String>,
    );
    type Text = Option<String>;
    match event {
        Event::Look(owner, _) => {
            let (verdict, _, damaged, start, _, token, meta, bytes, ..): Look = parse(reply)?;
            match (&*verdict, damaged, meta.zip(bytes)) {
                ("value", false, Some((meta, bytes))) => {
                    read_value(&meta, &bytes).map(Reply::Value)
                }
                ("held", false, None) => Ok(Reply::Held(start)),
                ("lease", false, None) => Ok(Reply::Granted(Ticket {
                    owner,
                    token: read_token(&token)?,
                    start,
                })),
                _ => Err(format!("unexpected: {reply:?}")),
            }
        }
        Event::Announce => {
            let (id, _): (String, u64) = parse(reply)?;
            // The stream's first entry marks its start.
            let count: u8 = number(id.split_once('-').unwrap_or_default().1)?;
            Ok(Reply::Logged(count.wrapping_sub(1)))
        }
        _ if parse(reply)? => Ok(Reply::Done),
        _ => Ok(Reply::Refused),
    }
}

pub(super) fn read_hash(inspection: &redis::Value) -> Result<Option<Hash>, String> {
    let (now, life, fields): (u64, i64, HashMap<String, String>) = parse(inspection)?;
    if fields.is_empty() {
        return Ok(None);
    }
    let life = u64::try_from(life).map_err(|_| "the hash has no expiry")?;
    let get = |name: &str| fields.get(&[FIELDS, name].concat());
    let is_live = |time: &str| match number::<u64>(time)? {
        // Each is set an hour ahead, but an extra lease doubles with each call that takes it.
        time if time > now + 16 * HOUR => Err("a field outlives its time".to_owned()),
        // The margin is for a server that stalls between reading the time and the life.
        time if time > now + life + HOUR / 2 => Err("the hash ends before a field".to_owned()),
        time => Ok(now < time),
    };
    let lease = |field: &String| {
        let [ends, start, owner] = words(field)?;
        Ok::<_, String>(Lease {
            owner: read_name(owner)?,
            start: number(start)?,
            live: is_live(ends)?,
        })
    };
    let value = match (get("meta"), get("value")) {
        (Some(meta), Some(bytes)) => {
            let [.., expires] = words::<4>(meta)?;
            is_live(expires)?.then_some(read_value(meta, bytes)?)
        }
        (None, None) => None,
        _ => return Err(format!("half a value: {fields:?}")),
    };
    Ok(Some(Hash {
        token: read_token(fields.get("token").ok_or("no token")?)?,
        starts: number(fields.get("starts").ok_or("no start count")?)?,
        landed: get("landed").map_or(Ok(0), |landed| number(landed))?,
        value,
        lease: get("lease").map(lease).transpose()?,
        extra: get("extra").map(lease).transpose()?,
        failed: get("failed").is_some(),
        marked: fields.contains_key("all:invalidated"),
    }))
}
