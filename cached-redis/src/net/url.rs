//! Parses a Redis URL. An error never quotes it: any part of a mistyped one may be a password.

use std::fmt;

use percent_encoding::percent_decode_str;

use super::Fault;
use crate::Credentials;

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Address {
    /// The address of a node that this Cluster node has named. No host means this node's own.
    pub(super) fn sibling(&self, host: &str, port: u16) -> Result<Self, Fault> {
        let host = match host {
            "?" => return Err(Fault::Unfit(
                "a node of the Cluster has no known address; give each a cluster-announce-hostname, or set cluster-preferred-endpoint-type to ip".into(),
            )),
            "" => self.host.clone(),
            host => host.into(),
        };
        Ok(Self { host, port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Default)]
pub(super) struct Login {
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) database: u16,
}

impl Login {
    pub(super) fn credentials(&self) -> Option<Credentials> {
        let user = self.username.as_deref().unwrap_or_default();
        Some(Credentials::new(user, self.password.as_ref()?))
    }
}

pub(super) struct Url {
    /// The server, some nodes of a Cluster, or the sentinels.
    pub(super) seeds: Vec<Address>,
    pub(super) login: Login,
    pub(super) tls: bool,
    /// The master's name, and the login of the sentinels themselves.
    pub(super) sentinel: Option<(String, Login)>,
}

type Parsed<T> = Result<T, &'static str>;

impl Url {
    /// The error completes "the Redis URL ..". `has_other_login` says that the password comes from
    /// elsewhere.
    pub(super) fn parse(url: &str, has_other_login: bool) -> Parsed<Self> {
        const SCHEMES: &str =
            "must start with redis://, rediss://, redis+sentinel:// or rediss+sentinel://";
        let (scheme, rest) = url.trim().split_once("://").ok_or(SCHEMES)?;
        let (tls, sentinel) = match &*scheme.to_ascii_lowercase() {
            "redis" | "valkey" | "redis+cluster" => (false, false),
            "rediss" | "valkeys" | "rediss+cluster" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            _ => return Err(SCHEMES),
        };
        // A password before the host may hold a `?`, and one among the parameters an `@`.
        let starts = ["?sentinel_username=", "?sentinel_password=", "?protocol="];
        let query = starts.iter().filter_map(|start| rest.find(start)).min();
        let (user, rest) = match rest[..query.unwrap_or(rest.len())].rfind('@') {
            Some(at) => (&rest[..at], &rest[at + 1..]),
            None => ("", rest),
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (master, database) = match sentinel {
            true => path.split_once('/').unwrap_or((path, "")),
            false => ("", path),
        };
        let (username, password) = user.split_once(':').unwrap_or((user, ""));
        if !username.is_empty() && password.is_empty() && !has_other_login {
            return Err("has a user but no password; write user:password@host, or :password@host");
        }
        let default_port = if sentinel { 26379 } else { 6379 };
        let seeds = hosts.split(',').map(|host| address(host, default_port));
        let mut url = Self {
            seeds: seeds.collect::<Parsed<_>>()?,
            login: Login {
                username: decode(username)?,
                password: decode(password)?,
                database: match database.trim_end_matches('/') {
                    "" => 0,
                    number => number
                        .parse()
                        .map_err(|_| "has a database that is not a number; write host:6379/0")?,
                },
            },
            tls,
            sentinel: None,
        };
        if sentinel {
            let master = decode(master)?
                .ok_or("lacks the master's name; write redis+sentinel://host:26379/mymaster")?;
            url.sentinel = Some((master, Login::default()));
        }
        query
            .split('&')
            .try_for_each(|parameter| url.set(parameter))?;
        Ok(url)
    }

    fn set(&mut self, parameter: &str) -> Parsed<()> {
        match (
            parameter.split_once('=').unwrap_or((parameter, "")),
            &mut self.sentinel,
        ) {
            // Other clients' URLs often name a protocol. This one always speaks RESP3.
            (("" | "protocol", _), _) => {}
            (("sentinel_username", name), Some((_, login))) => login.username = decode(name)?,
            (("sentinel_password", word), Some((_, login))) => login.password = decode(word)?,
            _ => {
                return Err(
                    "has an unknown parameter; only redis+sentinel:// takes any: sentinel_username and sentinel_password",
                );
            }
        }
        Ok(())
    }
}

fn decode(text: &str) -> Parsed<Option<String>> {
    let text = percent_decode_str(text).decode_utf8();
    let text =
        text.map_err(|_| "has a percent escape that is not UTF-8; write a literal % as %25")?;
    Ok((!text.is_empty()).then(|| text.into()))
}

fn address(text: &str, default_port: u16) -> Parsed<Address> {
    let (host, port) = match text.strip_prefix('[').and_then(|v6| v6.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => text.split_once(':').unwrap_or((text, "")),
    };
    if host.is_empty()
        || !host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || ".-_:".contains(c))
    {
        return Err("has no valid host; write it like redis://127.0.0.1:6379");
    }
    let port = match port {
        "" => Some(default_port),
        port => port.parse().ok().filter(|port| *port > 0),
    };
    let port = port.ok_or("has a port that is not a number from 1 to 65535")?;
    Ok(Address {
        host: host.into(),
        port,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_read() {
        let url = "rediss+sentinel://ann:p%40/@ss@a,[::1]:7/main/3?sentinel_password=s%26";
        let Url {
            seeds,
            login,
            tls,
            sentinel,
        } = Url::parse(url, false).unwrap();
        let seeds: Vec<_> = seeds.iter().map(Address::to_string).collect();
        assert_eq!(seeds, ["a:26379", "::1:7"]);
        assert_eq!(login.username.as_deref(), Some("ann"));
        assert_eq!(login.password.as_deref(), Some("p@/@ss"));
        assert_eq!((login.database, tls), (3, true));
        let (master, login) = sentinel.unwrap();
        assert_eq!((&*master, login.password.as_deref()), ("main", Some("s&")));
    }

    #[test]
    fn an_at_sign_is_legal_in_a_parameter_and_a_question_mark_in_a_password() {
        for login in ["", ":a?b@c@"] {
            let url = format!("redis+sentinel://{login}host/main?sentinel_password=x@y/z?");
            let url = Url::parse(&url, false).unwrap();
            let (master, sentinels) = url.sentinel.unwrap();
            assert_eq!((&*url.seeds[0].host, &*master), ("host", "main"));
            assert_eq!(sentinels.password.as_deref(), Some("x@y/z?"));
            assert_eq!(url.login.password.as_deref(), login.get(1..6));
        }
    }

    #[test]
    fn an_error_names_the_part_at_fault() {
        for (url, part) in [
            ("localhost:6379", "must start with"),
            ("http://a", "must start with"),
            ("redis://", "host"),
            ("redis://a:99999", "port"),
            ("redis://a/x", "database"),
            ("redis://secret@a", "no password"),
            ("redis://a?db=1", "parameter"),
            ("redis+sentinel://a", "master"),
        ] {
            assert!(
                Url::parse(url, false).err().unwrap().contains(part),
                "{url}"
            );
        }
    }
}
