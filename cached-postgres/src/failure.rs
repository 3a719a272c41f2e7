//! Turns the client's errors into ours: [`Error::Config`], with the fix, for what will not pass by
//! itself, and [`Error::Postgres`] for the rest.

use std::error::Error as _;
use std::io;

use cached_runtime::Error;

/// The error with its cause, which its own text leaves out.
pub(crate) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

pub(crate) fn classify(error: &tokio_postgres::Error, user: Option<&str>) -> Error {
    const LOGIN: &str = "check the URL's user, password and `sslmode`, and pg_hba.conf";
    const NAME: &str = "check the name of the database in the URL";
    let cause = describe(error);
    let io_error = (error.source()).and_then(|cause| cause.downcast_ref::<io::Error>());
    let is_tls = (io_error.and_then(io::Error::get_ref)).is_some_and(|it| it.is::<rustls::Error>());
    let fix = match error.code().map(|code| code.code()) {
        Some("28000" | "28P01") => LOGIN,
        Some("3D000") => NAME,
        // PgBouncer has one code for everything.
        Some("08P01") if cause.contains("authentication failed") => LOGIN,
        Some("08P01") if cause.contains("no such database") => NAME,
        Some("3F000" | "42883" | "42P01") => {
            "run `postgres::SCHEMA`, which `stampede postgres schema` prints, in a migration"
        }
        Some("42501") if cause.contains("stampede") => {
            let role = user.unwrap_or("the role").replace('"', "\"\"");
            &format!("run GRANT USAGE ON SCHEMA stampede TO \"{role}\"")
        }
        Some("42501") => "grant that to the URL's user",
        Some("25006") => "give the feed a user whose transactions may write, on the primary",
        // Raised by the schema, with its own fix.
        Some("P0001") => return Error::Config(format!("PostgreSQL cannot be followed: {cause}")),
        None if is_tls => {
            "check `sslmode`, and that `sslrootcert` names the authority of a version 3 certificate for the URL's host"
        }
        // Such as a server without TLS, or a missing password.
        None if io_error.is_none() && error.source().is_some() => LOGIN,
        _ => return Error::Postgres(cause),
    };
    Error::Config(format!("PostgreSQL cannot be followed: {cause}; {fix}"))
}
