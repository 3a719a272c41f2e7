//! The first commands on a connection. A server may quote a command that it refuses, so its words
//! about one that holds a password are never shown.

use std::collections::HashMap;

use redis::{ServerError, Value};

use super::wire::Wire;
use super::{Fault, Request, parse};
use crate::Credentials;

/// What a server says of itself.
#[derive(Clone)]
pub struct Hello {
    /// Such as `redis` or `valkey`.
    pub server: String,
    /// Such as `7.2.4`.
    pub version: String,
    pub(super) is_cluster: bool,
    is_replica: bool,
}

impl Hello {
    /// It needs no right, so it also serves as a ping. Without the version, some servers would switch
    /// the connection to RESP2.
    pub(super) fn request() -> Request {
        Request::new(("HELLO", 3))
    }

    pub(super) fn read(reply: Value) -> Result<Self, Fault> {
        let mut fields: HashMap<String, Value> = parse(reply)?;
        let mut text = |name| {
            let text = fields.remove(name).map(parse::<String>);
            text.and_then(Result::ok).unwrap_or_default()
        };
        Ok(Self {
            server: text("server"),
            version: text("version"),
            is_cluster: text("mode") == "cluster",
            is_replica: !matches!(&*text("role"), "master" | ""),
        })
    }

    /// A master that is made a replica keeps its clients, and would serve them its old data.
    pub(super) fn of_a_master(self) -> Result<Self, Fault> {
        match self.is_replica {
            true => Err(Fault::Replica),
            false => Ok(self),
        }
    }

    /// Fails for a server that is too old to hold data. A sentinel may be of any age.
    pub(super) fn check(&self) -> Result<(), Fault> {
        let Self {
            server, version, ..
        } = self;
        match version.split('.').next().map(str::parse::<u32>) {
            Some(Ok(..7)) if server == "redis" => Err(Fault::Unfit(format!(
                "it is Redis {version}, which lacks shard channels and script flags; use Redis 7.0 or later, or Valkey"
            ))),
            _ => Ok(()),
        }
    }
}

pub(super) async fn greet(wire: &mut Wire, login: Option<&Credentials>) -> Result<Hello, Fault> {
    let auth = login.map(|login| ("AUTH", login.user(), login.password()));
    match wire.call(Request::new(("HELLO", 3, auth))).await? {
        Value::ServerError(error) => Err(refusal(&error)),
        reply => Hello::read(reply),
    }
}

/// Why `HELLO` or `AUTH` was refused.
pub(super) fn refusal(error: &ServerError) -> Fault {
    let says = |words| {
        let details = error.details().unwrap_or_default();
        details.to_lowercase().contains(words)
    };
    let wrong_login = "the login has a wrong user or password; if the password changes, give it through `credentials` or STAMPEDE_REDIS_PASSWORD_FILE";
    match error.code() {
        "WRONGPASS" => Fault::Denied(wrong_login.into()),
        "NOAUTH" => Fault::Denied("it wants a login with a password, and none is set".into()),
        code if code == "NOPROTO" || says("unknown") || says("unsupported") => Fault::Unfit(
            "it has no HELLO 3, so it is older than Redis 6 or a proxy without RESP3; connect straight to Redis 7.0 or later, or Valkey".into(),
        ),
        _ if says("max number of clients") => Fault::Refused("that it has too many clients".into()),
        "ERR" if says("password") => Fault::Denied(wrong_login.into()),
        "DENIED" => Fault::Unfit("it is in protected mode; give it a password".into()),
        code => Fault::Refused(format!("{code} to HELLO")),
    }
}

pub(super) async fn select(wire: &mut Wire, database: u16, hello: &Hello) -> Result<(), Fault> {
    if database == 0 {
        return Ok(());
    }
    let Value::ServerError(error) = wire.call(Request::new(("SELECT", database))).await? else {
        return Ok(());
    };
    let is_missing = error.details().is_some_and(|d| d.contains("out of range"));
    Err(match error.code() {
        "ERR" if hello.is_cluster => Fault::Denied(
            "it is a Cluster, which has no database but 0; take the number out of the URL".into(),
        ),
        _ if is_missing => Fault::Denied("it has no database of the number in the URL".into()),
        _ => Fault::in_full(&error),
    })
}
