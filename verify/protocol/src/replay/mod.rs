//! Runs the model's traces through the library's scripts on a real Redis. After each step it
//! compares the reply, the hash, its expiry and the wake-ups with the model's.

mod text;

use std::collections::HashMap;

use harness::Redis;
use harness::redis::{self, Cmd, Connection};

use crate::Mismatch;
use crate::search::Trace;
use crate::store::{Claim, Event, Hash, How, Outcome, Store, Ticket, Token};
use text::{name, parse, read_hash, read_reply, token_text};

const KEY: &str = "model:v1:key()";
const LOG: &str = "model:v1:#log";
const FIELDS: &str = "v0:";

/// Every lease, ttl and back-off. Nothing runs out by itself, so a slow machine changes nothing.
const HOUR: u64 = 3_600_000;

/// Stands in for the passing of time: moves the times in one field into the past. The hash's own
/// expiry is then left to the library's `update_expiry`.
const BACKDATE: &str = "
local past = string.format('%d', now - 1)
put(ARGV[2], '%s', (string.gsub(get(ARGV[2]), '%f[%w]' .. string.rep('%d', 13) .. '%f[%W]', past)))
if ARGV[2] == 'meta' then redis.call('HDEL', key, 'all:invalidated') end
update_expiry()
return 1";

/// Gives the time, the hash's life and its fields, and marks the step's end on the channel.
const INSPECT: &str = "
redis.call('SPUBLISH', key, 'end of step')
return {now, redis.call('PTTL', key), redis.call('HGETALL', key)}";

macro_rules! script {
    ($name:literal) => {
        include_str!(concat!(
            "../../../../cached-runtime/src/redis/scripts/",
            $name
        ))
    };
}

/// The Lua under test.
pub struct Scripts(HashMap<&'static str, String>);

impl Scripts {
    /// The files that the library is built from.
    pub fn real() -> Self {
        let on_hash = |body| [script!("hash.lua"), body].concat();
        Self(HashMap::from([
            ("look", on_hash(script!("look.lua"))),
            ("renew", on_hash(script!("renew.lua"))),
            ("commit", on_hash(script!("commit.lua"))),
            ("release", on_hash(script!("release.lua"))),
            ("erase", script!("erase.lua").into()),
            ("log", script!("log.lua").into()),
            ("take", script!("take.lua").into()),
            ("kill", script!("kill.lua").into()),
            ("backdate", on_hash(BACKDATE)),
            ("inspect", on_hash(INSPECT)),
        ]))
    }

    /// Replaces some text in one script, such as `"commit"`, with `hash.lua` before it.
    pub fn edited(mut self, name: &str, old: &str, new: &str) -> Self {
        let source = self.0.get_mut(name).expect("there is no such script");
        assert!(source.contains(old), "{name} no longer holds `{old}`");
        *source = source.replace(old, new);
        self
    }

    /// Gives each one's digest.
    pub(crate) fn load(&self, server: &Redis) -> HashMap<&'static str, String> {
        let load = |(&name, lua): (_, &String)| (name, server.query(&["SCRIPT", "LOAD", lua]));
        self.0.iter().map(load).collect()
    }
}

type Observation = (Outcome, Option<Hash>);

/// Replays each trace from an empty Redis, and gives the number of steps that were compared.
pub fn replay(traces: &[Trace], scripts: &Scripts) -> Result<usize, Mismatch> {
    let server = Redis::start();
    let mut player = Player::new(&server, scripts);
    for trace in traces {
        for (place, redis) in player.play(trace).into_iter().enumerate() {
            let (_, outcome, Store { hash, .. }) = trace.0[place];
            if redis != Ok((outcome, hash)) {
                let steps = trace.0[..=place].iter().map(|step| step.0);
                let difference = format!("model: {:?}\nRedis: {redis:?}", (outcome, hash));
                return Err(Mismatch::new(steps, difference));
            }
        }
    }
    Ok(traces.iter().map(|trace| trace.0.len()).sum())
}

struct Player {
    commands: Connection,
    listener: Connection,
    digests: HashMap<&'static str, String>,
}

impl Player {
    fn new(server: &Redis, scripts: &Scripts) -> Self {
        let [commands, mut listener] = [(); 2].map(|()| server.connect().expect("cannot connect"));
        let subscribed = redis::cmd("SSUBSCRIBE").arg(KEY).exec(&mut listener);
        subscribed.expect("cannot subscribe");
        Self {
            commands,
            listener,
            digests: scripts.load(server),
        }
    }

    /// The arguments come from the model, so a whole trace goes in one pipeline.
    fn play(&mut self, trace: &Trace) -> Vec<Result<Observation, String>> {
        let mut reset = redis::pipe();
        reset.del([KEY, LOG].as_slice()).ignore().cmd("TIME");
        let ((seconds, _),): ((u64, u64),) = reset.query(&mut self.commands).expect("cannot reset");
        let mut pipeline = redis::pipe();
        for &(event, ..) in &trace.0 {
            pipeline.add_command(self.command(event, seconds * 1000));
            pipeline.add_command(self.script("inspect"));
        }
        let replies: Vec<redis::Value> = (pipeline.ignore_errors())
            .query(&mut self.commands)
            .expect("cannot replay");
        let observe = |(&(event, ..), replies): (&(Event, _, _), &[redis::Value])| {
            let wakes = self.heard_wake_up();
            let reply = read_reply(event, &replies[0])?;
            Ok((Outcome { reply, wakes }, read_hash(&replies[1])?))
        };
        trace.0.iter().zip(replies.chunks(2)).map(observe).collect()
    }

    fn heard_wake_up(&mut self) -> bool {
        let mut heard = false;
        loop {
            let message = self
                .listener
                .recv_response()
                .expect("the channel is silent");
            let (_, _, text): (String, String, String) = parse(&message).expect("not a message");
            if text == "end of step" {
                return heard;
            }
            heard = true;
        }
    }

    fn script(&self, name: &str) -> Cmd {
        let mut command = redis::cmd("EVALSHA");
        command.arg(&self.digests[name]).arg(1);
        match name {
            "log" => command.arg(LOG),
            "erase" => command.arg(KEY),
            _ => command.arg(KEY).arg(FIELDS),
        };
        command
    }

    fn call(&self, name: &str, arguments: impl redis::ToRedisArgs) -> Cmd {
        self.script(name).arg(arguments).take()
    }

    /// The arguments are those of `redis/session/`, for an untagged function.
    fn command(&self, event: Event, now: u64) -> Cmd {
        let release = |why, ticket: Ticket| {
            let fence = (token_text(ticket.token), ticket.start);
            self.call("release", (why, name(ticket.owner), fence, HOUR, HOUR))
        };
        match event {
            Event::Look(owner, claim) => {
                let claim = match claim {
                    Claim::Free => "free",
                    Claim::Extra => "extra",
                    Claim::Force => "force",
                };
                let accepts = (claim, 0, HOUR, 1 << 20, "", "", 0, 0, 0, 0);
                self.call(
                    "look",
                    (accepts, name(owner), "model", "-", HOUR, HOUR, "", 0, 0),
                )
            }
            Event::Renew(owner) => self.call("renew", (name(owner), HOUR)),
            Event::Commit(how, ticket, version) => {
                let how = match how {
                    How::Load => "load",
                    How::Refresh => "refresh",
                    How::Set => "set",
                };
                let fence = (token_text(ticket.token), ticket.start, name(ticket.owner));
                let id = token_text(Token::Set(ticket.owner.call));
                let value = (id, now, HOUR, 0, 0, "-", version);
                self.call("commit", (how, fence, "", value))
            }
            Event::ReleaseFailed(ticket) => release("failed", ticket),
            Event::ReleaseRevoked(ticket) => release("revoked", ticket),
            Event::ReleaseDropped(owner) => self.call("release", ("dropped", name(owner))),
            // With no mark, which would only keep the hash for longer.
            Event::Erase => self.call("erase", ""),
            Event::Announce => self.call("log", ("op", "key", "what", "key()")),
            Event::LeaseRunsOut => self.call("backdate", "lease"),
            Event::ExtraRunsOut => self.call("backdate", "extra"),
            Event::ValueExpires => self.call("backdate", "meta"),
            Event::Evict => redis::cmd("DEL").arg(KEY).take(),
        }
    }
}
