//! `stampede`: looks inside a fleet's cache, and invalidates it. `docs/reference/cli.md` is its manual.
#![forbid(unsafe_code)]

mod admin;
mod arguments;
mod commands;
mod database;
mod doctor;
mod failure;
mod hints;
mod output;
mod overrides;
mod watch;

use std::io::{self, Write};
use std::process::ExitCode;

use cached_runtime::__protocol::settings;
use clap::Parser;

use admin::Admin;
use arguments::{Arguments, Command, PostgresCommand};
use failure::Failure;
use output::Output;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

async fn run() -> Result<(), Failure> {
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(mistake) if mistake.use_stderr() => return Err(Failure::Arguments(mistake)),
        Err(help) => return Ok(help.print()?),
    };
    let (config, out) = (arguments.config()?, &mut Output::new(arguments.json));
    let admin = async || Admin::connect(settings(&config), drop).await;
    match arguments.command {
        Command::Ls { function: None } => commands::functions(&admin().await?, out).await,
        Command::Ls {
            function: Some(name),
        } => commands::keys(&admin().await?, &name, out).await,
        Command::Get { key } => commands::get(&admin().await?, key, out).await,
        Command::Leases { function } => {
            commands::leases(&admin().await?, function.as_deref(), out).await
        }
        Command::Invalidate { what, force } => {
            commands::invalidate(&admin().await?, &what.into(), force, out).await
        }
        Command::Override(what) => overrides::run(&what, admin, out).await,
        Command::Watch => watch::run(settings(&config), out).await,
        Command::Doctor { database } => {
            let database = database.or_else(|| std::env::var("STAMPEDE_DATABASE_URL").ok());
            let database = database.filter(|url| !url.is_empty());
            doctor::run(settings(&config), database.as_deref(), out).await
        }
        Command::Postgres(PostgresCommand::Schema) => {
            Ok(io::stdout().write_all(cached_postgres::SCHEMA.as_bytes())?)
        }
    }?;
    Ok(out.flush()?)
}
