//! Measures stampede-cached beside its peers, and prints the tables of `docs/benchmarks.md`.

mod child;
mod gauges;
mod hit_timer;
mod keys;
mod report;
mod sample;
mod sections;
mod subjects;
mod traces;

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Parser, ValueEnum};

use report::Report;
use sections::{
    calls, dependencies, hit_ratio, hits, memory, misses, options, rebuild, redis, sizes, stalls,
    waiters, writes,
};

/// Measures stampede-cached beside its peers, and prints Markdown.
#[derive(Parser)]
#[command(bin_name = "cargo bench --")]
struct Args {
    /// What to measure [default: all but `rebuild`]
    sections: Vec<Section>,
    /// A folder of access traces for `hit-ratio`: `.txt` or `.txt.xz`, one integer key a line
    #[arg(long, value_name = "FOLDER")]
    traces: Option<PathBuf>,
    /// Samples behind each median
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Also write the tables into docs/benchmarks.md, in place of the old ones
    #[arg(long)]
    update: bool,
    /// Take one measurement for a parent process
    #[arg(long, hide = true, num_args = 1..)]
    child: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// The cost of a hit, by key type, workload and threads
    Hits,
    /// Other kinds of hit beside a plain one
    Calls,
    /// What each option adds to a hit (starts a redis-server)
    Options,
    /// The cost of a miss in a full cache
    Misses,
    /// Hit ratios on synthetic traces and on those of --traces
    HitRatio,
    /// Bytes per entry
    Memory,
    /// The longest call while a large cache grows, is cleared or is swept
    Stalls,
    /// A slow `Clone`, many caches, a large batch and a change of workload
    Sizes,
    /// Deep and wide loads that read other cached values
    Dependencies,
    /// The time to release a herd
    Waiters,
    /// The time to rebuild a crate of cached functions (builds for minutes)
    Rebuild,
    /// One `Invalidation` of many keys or tags (starts a redis-server)
    Writes,
    /// Redis hits, and what each operation asks of Redis (starts a redis-server)
    Redis,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if !args.child.is_empty() {
        return serve(&args.child);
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
        let is_default = args.sections.is_empty() && *section != Section::Rebuild;
        if !is_default && !args.sections.contains(section) {
            continue;
        }
        match section {
            Section::Hits => hits::run(&mut report, rounds),
            Section::Calls => calls::run(&mut report, rounds),
            Section::Options => options::run(&mut report, rounds),
            Section::Misses => misses::run(&mut report, rounds),
            Section::HitRatio => hit_ratio::run(&mut report, &traces),
            Section::Memory => memory::run(&mut report),
            Section::Stalls => stalls::run(&mut report),
            Section::Sizes => sizes::run(&mut report),
            Section::Dependencies => dependencies::run(&mut report, rounds),
            Section::Waiters => waiters::run(&mut report, rounds),
            Section::Rebuild => rebuild::run(&mut report, rounds),
            Section::Writes => writes::run(&mut report, rounds),
            Section::Redis => redis::run(&mut report, rounds),
        }?;
    }
    report.print_targets();
    if args.update {
        report.update_page()?;
    }
    Ok(())
}

/// The other end of [`child::measure`].
fn serve(args: &[String]) -> Result<()> {
    let figures = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["dependencies", shape, size] => dependencies::measure(shape, size.parse()?),
        ["memory", subject] => memory::measure(subject),
        ["options", option, redis_url] => options::measure(option, redis_url),
        ["sizes", case, divisor] => sizes::measure(case, divisor.parse()?),
        ["stalls", entries] => stalls::measure(entries.parse()?),
        ["tags", entries] => stalls::measure_tags(entries.parse()?),
        ["writes", case, count, url] => writes::measure(case, count.parse()?, url),
        _ => bail!("there is no measurement {args:?}"),
    };
    figures?.iter().for_each(|figure| println!("{figure}"));
    Ok(())
}
