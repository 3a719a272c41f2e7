//! Measures stampede-cached beside its peers, and prints the tables of `docs/performance.md`.

mod child;
mod hit_timer;
mod keys;
mod report;
mod sample;
mod sections;
mod subjects;
mod traces;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use report::Report;
use sections::{allocations, hit_ratio, hits, memory, misses, options, rebuild, redis, waiters};

/// Measures stampede-cached beside its peers, and prints Markdown.
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
struct Args {
    /// What to measure [default: everything]
    sections: Vec<Section>,
    /// A folder of access traces for `hit-ratio`: `.txt` or `.txt.xz`, one integer key a line
    #[arg(long, value_name = "FOLDER")]
    traces: Option<PathBuf>,
    /// Samples behind each median
    #[arg(long, default_value_t = 11, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Take one measurement for a parent process
    #[arg(long, hide = true, num_args = 1..)]
    child: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// The cost of a hit, by key type, workload and threads
    Hits,
    /// What each option adds to a hit (starts a redis-server)
    Options,
    /// Allocations on a hit
    Allocations,
    /// The cost of a miss in a full cache
    Misses,
    /// Hit ratios on synthetic traces and on those of --traces
    HitRatio,
    /// Bytes per entry
    Memory,
    /// The time to release a herd
    Waiters,
    /// The time to rebuild a crate of cached functions
    Rebuild,
    /// Redis hits, and what each operation asks of Redis (starts a redis-server)
    Redis,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if !args.child.is_empty() {
        return child::serve(&args.child);
    }
    // Read first, so that a bad file fails now and not minutes into the run.
    let traces = match &args.traces {
        Some(folder) => traces::read_folder(folder)?,
        None => Vec::new(),
    };
    let rounds = args.rounds.into();
    let mut report = Report::default();
    // Always in this order: `redis` installs a configuration that lasts as long as the process.
    for section in Section::value_variants() {
        if !args.sections.is_empty() && !args.sections.contains(section) {
            continue;
        }
        match section {
            Section::Hits => hits::run(&mut report, rounds),
            Section::Options => options::run(&mut report, rounds),
            Section::Allocations => allocations::run(&mut report),
            Section::Misses => misses::run(&mut report, rounds),
            Section::HitRatio => hit_ratio::run(&mut report, &traces),
            Section::Memory => memory::run(&mut report),
            Section::Waiters => waiters::run(&mut report, rounds),
            Section::Rebuild => rebuild::run(&mut report, rounds),
            Section::Redis => redis::run(&mut report, rounds),
        }?;
    }
    report.print_targets();
    Ok(())
}
