//! A shop on PostgreSQL and Redis (`service`), and seven incidents played against it (`drill`).

mod drill;
mod service;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Starts PostgreSQL, Redis and four instances of a shop, and plays incidents against them.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    drill: drill::Options,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Runs one instance of the shop. The drill starts these itself.
    #[command(hide = true)]
    Serve(service::Options),
}

fn main() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    match arguments.command {
        Some(Command::Serve(options)) => service::run(options).map(|()| ExitCode::SUCCESS),
        None => drill::run(&arguments.drill),
    }
}
