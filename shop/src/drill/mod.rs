//! Plays incidents against the shop, reports what happened, and checks it.

mod bounds;
mod chart;
mod client;
mod incidents;
mod prices;
mod query_log;
mod record;
mod stage;
mod table;
mod traffic;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::value_parser;

use incidents::{Incident, Scale};
use record::Played;
use stage::{CATALOGUE, Stage};

#[derive(clap::Args)]
pub struct Options {
    /// The incidents to play [default: all]
    ///
    /// 1: a hot key expires. 2: products expire together. 3: a deploy on an empty cache.
    /// 4: the database is down. 5: Redis is killed. 6: the database is slow.
    /// 7: prices are changed by plain SQL.
    #[arg(value_name = "INCIDENT", value_parser = value_parser!(u8).range(1..=7))]
    incidents: Vec<u8>,
    /// Requests a second, over all instances
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u32).range(10..=100_000))]
    rate: u32,
    /// Products on sale in incidents 4 and 5, which get nearly all the requests
    #[arg(long, default_value_t = 500, value_parser = value_parser!(i32).range(1..=i64::from(CATALOGUE)))]
    products: i32,
    /// Products that are asked for. In incidents 2, 3 and 6 all of them are on sale
    #[arg(long, default_value_t = CATALOGUE, value_parser = value_parser!(i32).range(1..=i64::from(CATALOGUE)))]
    catalogue: i32,
    /// The ttl. An incident lasts up to five of them
    #[arg(long, value_name = "SECONDS", default_value_t = 10, value_parser = value_parser!(u64).range(2..=1800))]
    ttl: u64,
    /// When clients give up, in incident 6
    #[arg(long, value_name = "SECONDS", default_value_t = 3, value_parser = value_parser!(u64).range(1..=30))]
    client_timeout: u64,
    /// Leaves out the bounds on latency, which a busy machine or a debug build cannot keep
    #[arg(long)]
    untimed: bool,
    /// Draws queries and p99 latency over time into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    if let Some(folder) = options.svg.as_deref().and_then(|file| file.parent()) {
        ensure!(
            folder.as_os_str().is_empty() || folder.is_dir(),
            "--svg: there is no folder {}; make it, or name another",
            folder.display()
        );
    }
    ensure!(
        options.products <= options.catalogue,
        "--products is more than --catalogue; use {} or fewer",
        options.catalogue
    );
    let scale = Scale {
        rate: options.rate,
        products: options.products,
        catalogue: options.catalogue,
        ttl: Duration::from_secs(options.ttl),
        client_timeout: Duration::from_secs(options.client_timeout),
    };
    let is_chosen = |number| options.incidents.is_empty() || options.incidents.contains(&number);

    eprintln!("Starting PostgreSQL and Redis");
    let stage = Stage::start()?;
    let mut played = Vec::new();
    for incident in Incident::ALL
        .into_iter()
        .filter(|it| is_chosen(it.number()))
    {
        let scale = incident.scale(scale);
        let mut records = Vec::new();
        for &variant in incident.variants() {
            eprintln!("{incident}: {variant}");
            records.push(incident.play(&stage, variant, scale)?);
        }
        played.push(Played {
            incident,
            scale,
            records,
        });
    }
    let prices = is_chosen(prices::NUMBER).then(|| prices::play(&stage, scale, !options.untimed));
    let prices = prices.transpose()?;
    drop(stage);

    if !played.is_empty() {
        println!("\n{}", table::render(&played));
    }
    let check = |played| bounds::check(played, !options.untimed);
    let bounds: Vec<_> = played.iter().flat_map(check).collect();
    for bound in &bounds {
        println!("{bound}");
    }
    if let Some((report, _)) = &prices {
        println!("\n{report}");
    }
    if let Some(file) = &options.svg {
        fs::write(file, chart::render(&played))
            .with_context(|| format!("cannot write {}", file.display()))?;
    }
    let all_hold = bounds.iter().all(|bound| bound.holds) && prices.is_none_or(|(_, hold)| hold);
    Ok(if all_hold {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
