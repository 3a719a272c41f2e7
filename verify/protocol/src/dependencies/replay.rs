//! Runs the model's traces through the library's scripts on a real Redis. After each request it
//! compares the reply, every token, and each value's dependencies with the model's.
//!
//! The model only knows whether an id is still current. The player keeps the real ids, as a process
//! does, so the scripts must agree with that too.

use std::collections::HashMap;
use std::fmt;

use harness::Redis;
use harness::redis::{self, Connection, FromRedisValue, ToRedisArgs};

use super::fleet::{Fleet, Step};
use super::scenario::{Id, Level, Name, Names, Scenario};
use super::store::{Event, Expected, Reply, Store, Stored, Token, Value};
use crate::{Mismatch, Scripts};

const LOG: &str = "model:v1:#log";
const FIELDS: &str = "v0:";
/// Every lease and ttl. A token's own lives are checked and then extended to this.
const HOUR: u64 = 3_600_000;

impl Scenario {
    /// Replays each trace from an empty Redis, and gives the number of requests that were compared.
    pub fn replay(&self, traces: &[Vec<Step>], scripts: &Scripts) -> Result<usize, Mismatch> {
        let server = Redis::start();
        let mut connection = server.connect().expect("cannot connect");
        let (digests, mut compared) = (scripts.load(&server), 0);
        for trace in traces {
            let mut player = Player::new(&mut connection, &digests);
            let (mut fleet, mut events, mut difference) = (Fleet::default(), Vec::new(), Ok(()));
            for &step in trace {
                let call = match step {
                    Step::Advance(id) | Step::TimeOut(id) => id,
                    _ => 0,
                };
                fleet.take(step, self, &mut |before, event| {
                    if difference.is_ok() {
                        events.push(event);
                        difference = player.compare(call, before, event, self);
                    }
                });
            }
            compared += events.len();
            difference.map_err(|difference| Mismatch::new(events, difference))?;
        }
        Ok(compared)
    }
}

type Checked<T> = Result<T, String>;
/// The verdict, the time, damage, a start number, a span, a token, and `meta`, `value` and `deps`.
type Look = (
    String,
    u64,
    bool,
    u64,
    u64,
    String,
    Text,
    Option<u8>,
    Text,
    Text,
    Vec<String>,
);
type Text = Option<String>;

fn same<T: PartialEq + fmt::Debug>(what: &str, model: T, redis: T) -> Checked<()> {
    let differ = || format!("{what}: the model has {model:?}, and Redis {redis:?}");
    (model == redis).then_some(()).ok_or_else(differ)
}

fn hash(level: Level) -> String {
    format!("model:v1:{level:?}()")
}

fn token(name: Name) -> String {
    format!("model:v1:#dep:{name:?}")
}

struct Player<'a> {
    connection: &'a mut Connection,
    digests: &'a HashMap<&'static str, String>,
    ids_made: u64,
    /// What each call was last given for a name, by a take or a kill.
    given: HashMap<(Id, Name), String>,
    /// Each load's fence and its lease's owner.
    grants: HashMap<(Id, Level), (String, u64, String)>,
    /// The log's first id without its count, and how many notices it has ever had.
    log: (String, u8),
}

impl<'a> Player<'a> {
    fn new(connection: &'a mut Connection, digests: &'a HashMap<&'static str, String>) -> Self {
        let mut player = Self {
            connection,
            digests,
            ids_made: 0,
            given: HashMap::new(),
            grants: HashMap::new(),
            log: Default::default(),
        };
        player.ask::<()>("FLUSHALL").expect("cannot reset");
        let (start, _): (String, u64) = player.run("log", LOG, None::<u8>).expect("no log");
        player.log.0 = start.trim_end_matches("-1").into();
        player
    }

    fn ask<T: FromRedisValue>(&mut self, command: impl ToRedisArgs) -> Checked<T> {
        let reply = redis::Cmd::new().arg(command).query(self.connection);
        reply.map_err(|error| error.to_string())
    }

    fn run<T: FromRedisValue>(
        &mut self,
        script: &str,
        key: &str,
        arguments: impl ToRedisArgs,
    ) -> Checked<T> {
        self.ask(("EVALSHA", &self.digests[script], 1, key, arguments))
    }

    fn new_id(&mut self) -> String {
        self.ids_made += 1;
        format!("{:016x}", self.ids_made)
    }

    fn compare(
        &mut self,
        call: Id,
        before: &Store,
        event: Event,
        scenario: &Scenario,
    ) -> Checked<()> {
        let mut after = *before;
        let reply = match after.apply(event, scenario).reply {
            // With a gap, the rest of the log is of no use.
            Reply::Log { has_gap: true, .. } => GAP,
            reply => reply,
        };
        same("the reply", reply, self.play(call, before, event)?)?;
        for name in Name::ALL {
            same("a token", after.tokens[name as usize], self.token(name)?.0)?;
        }
        // The model forgets a value that can no longer matter.
        for level in Level::ALL {
            if let Some(stored) = after.hashes[level as usize].stored {
                let found = self.look(level, 0, "peek", "")?;
                same("a value", Reply::Value(stored), found)?;
            }
        }
        Ok(())
    }

    fn play(&mut self, call: Id, before: &Store, event: Event) -> Checked<Reply> {
        match event {
            Event::Look(level, id) => return self.look(level, id, "free", ""),
            Event::Claim(level, id) => {
                let meta: Text = self.ask(("HGET", hash(level), "v0:meta"))?;
                let refused = meta.as_ref().and_then(|meta| meta.split(' ').nth(1));
                return self.look(level, id, "free", refused.unwrap_or_default());
            }
            Event::Commit(level, id, stored) => return self.commit(level, id, stored.value),
            Event::Release(level, id) => {
                let (.., owner) = self.grants.remove(&(id, level)).unwrap_or_default();
                self.run("release", &hash(level), (FIELDS, "dropped", owner))?
            }
            Event::Erase(level) => self.run("erase", &hash(level), "hash")?,
            Event::Take(name) | Event::Kill(name, _) => return self.touch(call, name, event),
            Event::Check(name) => return Ok(Reply::Found(self.token(name)?.0)),
            Event::Append(notice) => {
                let hits: Vec<_> = notice.hits.iter().map(token).collect();
                let fields = ("what", hits.join(" "), "from", notice.from);
                let (id, _): (String, u64) = self.run("log", LOG, fields)?;
                self.log.1 += 1;
                same("the notice's id", self.position(self.log.1), id)?
            }
            Event::ReadLog { after, by } => {
                return self.read_log(self.log.1 - before.logged + after, by);
            }
            Event::EvictHash(level) => self.ask(("DEL", hash(level)))?,
            Event::EvictToken(name) => {
                let (found, _) = self.token(name)?;
                self.ask::<()>(("DEL", token(name)))?;
                return Ok(Reply::Found(found));
            }
            Event::TrimLog => self.ask(("XTRIM", LOG, "MAXLEN", 1))?,
        }
        Ok(Reply::Done)
    }

    /// A token's state and its id.
    fn token(&mut self, name: Name) -> Checked<(Token, String)> {
        let text: Text = self.ask(("GET", token(name)))?;
        let text = text.unwrap_or_default();
        let state = match text.chars().next() {
            None => Token::Missing,
            Some('-') => Token::Dead,
            Some('!') => Token::Held,
            Some(_) => Token::Live,
        };
        Ok((state, text.trim_start_matches(['-', '!']).into()))
    }

    fn touch(&mut self, call: Id, name: Name, event: Event) -> Checked<Reply> {
        let ((found, old_id), fresh, key) = (self.token(name)?, self.new_id(), token(name));
        let last = self.given.get(&(call, name)).cloned().unwrap_or_default();
        let (script, argument) = match event {
            Event::Kill(_, Expected::Nothing) => ("kill", String::new()),
            Event::Kill(_, expected) => {
                same("the same id", expected == Expected::Same, last == old_id)?;
                ("kill", last)
            }
            _ => ("take", HOUR.to_string()),
        };
        // As one step, since a held token would run out on a slow machine.
        let (given, life): (Text, i64) = redis::pipe()
            .atomic()
            .cmd("EVALSHA")
            .arg((&self.digests[script], 1, &key, fresh, argument))
            .pttl(&key)
            .pexpire(&key, 2 * HOUR as i64)
            .ignore()
            .query(self.connection)
            .map_err(|error| error.to_string())?;
        let (left, id) = self.token(name)?;
        let least = if left == Token::Live { HOUR as i64 } else { 0 };
        same("a long enough expiry", true, life >= least)?;
        let keeps_id = found != Token::Missing && (script, found) != ("take", Token::Dead);
        same("whether it keeps its id", keeps_id, id == old_id)?;
        let is_refused = script == "take" && found == Token::Held;
        same("the id", (!is_refused).then_some(&id), given.as_ref())?;
        self.given.insert((call, name), id);
        Ok(Reply::Found(found))
    }

    fn look(&mut self, level: Level, id: Id, claim: &str, spent: &str) -> Checked<Reply> {
        let (key, owner) = (hash(level), self.new_id());
        if claim != "peek" {
            // In the model any lease may have run out.
            self.ask::<()>(("HDEL", &key, "v0:lease"))?;
        }
        let accepts = (FIELDS, claim, 0, HOUR, 1 << 20, "", spent, 0, 0, 0, 0);
        let look: Look = self.run(
            "look",
            &key,
            (accepts, &owner, "model", "-", HOUR, HOUR, "", 0, 0),
        )?;
        match look {
            (verdict, now, false, start, _, token, None, None, None, ..) if verdict == "lease" => {
                // Another version's value keeps the hash, and so the fence, when no lease is left.
                self.ask::<()>(("HSET", &key, "v1:meta", format!("{} ", now + HOUR)))?;
                self.grants.insert((id, level), (token, start, owner));
                Ok(Reply::Granted)
            }
            (verdict, _, false, .., Some(meta), Some(predates), field, _, _)
                if verdict == "value" =>
            {
                let id = meta.split(' ').nth(1).unwrap_or_default();
                let (names, stamp) = self.read_dependencies(id, field)?;
                let value = Value { names, predates };
                Ok(Reply::Value(Stored { value, stamp }))
            }
            other => Err(format!("unexpected: {other:?}")),
        }
    }

    /// A `deps` field's names, and those whose token still has the id in it.
    fn read_dependencies(&mut self, id: &str, field: Text) -> Checked<(Names, Names)> {
        let (mut names, mut stamp) = (Names::NONE, Names::NONE);
        let Some(field) = field else {
            return Ok((names, stamp));
        };
        same(
            "the first line",
            Some(&*format!("{id} 0")),
            field.lines().next(),
        )?;
        for name in Name::ALL {
            let mut ids = field
                .lines()
                .filter_map(|line| line.strip_suffix(&token(name)));
            if let Some(id) = ids.next() {
                names |= name;
                if id.trim_end() == self.token(name)?.1 {
                    stamp |= name;
                }
            }
        }
        Ok((names, stamp))
    }

    fn commit(&mut self, level: Level, id: Id, value: Value) -> Checked<Reply> {
        let (key, fence) = (hash(level), self.grants.remove(&(id, level)));
        let line = |name| format!("\n{} {}", self.given[&(id, name)], token(name));
        let field = match value.names.iter().map(line).collect::<String>() {
            lines if lines.is_empty() => lines,
            lines => format!("0{lines}"),
        };
        // Start numbers are for the model of one key. Here an older load may land later.
        self.ask::<()>(("HDEL", &key, "v0:landed"))?;
        let (now, _): (u64, u64) = self.ask("TIME")?;
        let entry = (self.new_id(), now * 1000, HOUR, 0, 0, "-", value.predates);
        let arguments = (FIELDS, "load", fence.ok_or("no lease")?, "", entry, field);
        let landed = self.run("commit", &key, arguments)?;
        Ok(if landed { Reply::Done } else { Reply::Refused })
    }

    /// The id of the log's entry after so many notices.
    fn position(&self, notices: u8) -> String {
        format!("{}-{}", self.log.0, notices + 1)
    }

    fn read_log(&mut self, applied: u8, by: u8) -> Checked<Reply> {
        let applied = self.position(applied);
        let mut entries: Vec<(String, HashMap<String, String>)> =
            self.ask(("XREVRANGE", LOG, "+", &applied))?;
        if entries.pop().is_none_or(|(id, _)| id != applied) {
            return Ok(GAP);
        }
        entries.retain(|(_, fields)| fields["from"] != by.to_string());
        let is_hit = |&name: &Name| {
            entries
                .iter()
                .any(|(_, e)| e["what"].contains(&token(name)))
        };
        let hits = Name::ALL.into_iter().filter(is_hit);
        Ok(Reply::Log {
            hits: hits.fold(Names::NONE, |all, name| all | name),
            has_gap: false,
        })
    }
}

const GAP: Reply = Reply::Log {
    hits: Names::NONE,
    has_gap: true,
};
