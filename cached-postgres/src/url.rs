//! Reads a database's URL as libpq and sqlx do. `tokio-postgres` alone knows neither their
//! environment variables nor their settings for certificates.
//!
//! No error quotes the URL, since a password with a stray character may end up in any part of it.

use std::collections::BTreeMap;
use std::env;

use cached_runtime::Error;
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::failure::describe;
use crate::tls;

type Parameters = BTreeMap<String, String>;

/// Each applies where the URL is silent.
const VARIABLES: [(&str, &str); 10] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

const DEFAULTS: [(&str, &str); 3] = [
    ("host", "localhost"),
    ("application_name", "stampede-feed"),
    ("connect_timeout", "2"),
];

fn bad(fault: &str) -> Error {
    Error::Config(format!(
        "the database's URL {fault}; write it like postgres://user:password@host:5432/database?sslmode=require, with special characters percent-encoded"
    ))
}

pub(crate) fn parse(url: &str) -> Result<(Config, MakeRustlsConnect), Error> {
    let mut parameters = split(url.trim())?;
    let set = VARIABLES.map(|(name, variable)| (name, env::var(variable).unwrap_or_default()));
    let defaults = DEFAULTS.map(|(name, value)| (name, value.to_owned()));
    for (name, value) in set.into_iter().chain(defaults) {
        if !value.is_empty() {
            parameters.entry(name.into()).or_insert(value);
        }
    }
    if parameters["host"].contains(',') {
        parameters.insert("target_session_attrs".into(), "read-write".into());
    }

    let [roots, certificate, key] =
        ["sslrootcert", "sslcert", "sslkey"].map(|name| parameters.remove(name));
    // Anyone can get a certificate from one of the system's authorities, for some other name.
    let trusts_system = roots.as_deref() == Some("system");
    let default = if trusts_system {
        "verify-full"
    } else {
        "prefer"
    };
    let mode = parameters.get("sslmode").map_or(default, String::as_str);
    let (wire, check) = match &*mode.to_lowercase() {
        "verify-full" => ("require", tls::Check::AuthorityAndName),
        _ if trusts_system => {
            let fix = "`sslrootcert=system` is safe only with `sslmode=verify-full`; give that";
            return Err(Error::Config(fix.into()));
        }
        "disable" => ("disable", tls::Check::Nothing),
        "allow" | "prefer" => ("prefer", tls::Check::Nothing),
        "require" if roots.is_none() => ("require", tls::Check::Nothing),
        "require" | "verify-ca" => ("require", tls::Check::Authority),
        _ => return Err(bad("has an unknown `sslmode`")),
    };
    parameters.insert("sslmode".into(), wire.into());
    let tls = tls::connector(check, roots, certificate, key).map_err(Error::Config)?;

    let quote = |text: &str| text.replace('\\', r"\\").replace('\'', r"\'");
    let pair = |(name, value): (&String, &String)| format!("{name}='{}' ", quote(value));
    let pairs: String = parameters.iter().map(pair).collect();
    match pairs.parse().map_err(|error| describe(&error)) {
        Ok(config) => Ok((config, tls)),
        // This quotes the name of a known parameter, and no value.
        Err(fault) if fault.contains("invalid value") => Err(bad(&format!("is an {fault}"))),
        Err(_) => Err(bad("has a parameter that the feed does not know")),
    }
}

fn split(url: &str) -> Result<Parameters, Error> {
    let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
        return Err(bad("does not start with postgres://"));
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(bad("has an `@` after a `/`"));
    }
    let (login, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(split_address).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let query = query.split_terminator('&');
    let query = query.map(|pair| pair.split_once('=').unwrap_or((pair, "")));

    let mut parameters = Parameters::new();
    for (name, value) in parts.into_iter().chain(query) {
        let value = percent_decode_str(value).decode_utf8();
        let value = value.map_err(|_| bad("is not UTF-8"))?;
        let name = match name {
            // sqlx's spellings.
            "ssl-mode" => "sslmode",
            "ssl-root-cert" | "ssl-ca" => "sslrootcert",
            "ssl-cert" => "sslcert",
            "ssl-key" => "sslkey",
            // These concern only the application's own queries.
            "statement-cache-capacity" | "pgbouncer" | "schema" => continue,
            _ if name.starts_with("options[") || name.starts_with("options%5B") => continue,
            _ => name,
        };
        if !value.is_empty() {
            parameters.insert(name.into(), value.into());
        }
    }
    Ok(parameters)
}

/// A host, perhaps an IPv6 address in brackets, and its port or "".
fn split_address(address: &str) -> (&str, &str) {
    let split = address.rsplit_once(':').filter(|_| !address.ends_with(']'));
    let (host, port) = split.unwrap_or((address, ""));
    (host.trim_matches(['[', ']']), port)
}
