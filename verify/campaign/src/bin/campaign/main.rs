//! The fault campaign: real processes on real Redis under faults, and a check of their history.

mod check;
mod history;
mod login;
mod observer;
mod policy;
mod round;
mod servers;
mod worker;

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use check::{
    AT_THE_LIMIT, BEHIND, CALLS, COMMITS, DROPPED, MERGED, OVERLAPS, REFUSED, Report, STALE,
    UNEXCUSED,
};
use harness::Scratch;
use rand::SeedableRng;
use rand::rngs::StdRng;
use servers::{Kind, Servers};

const USAGE: &str = "usage: campaign [--long] [--seed N] [--round N]
       campaign --check FOLDER";

/// The size of a run, and what it must reach to count.
struct Plan {
    rounds: u64,
    waves: usize,
    least: [(&'static str, u64); 10],
}

const SHORT: Plan = Plan {
    rounds: 3,
    waves: 2,
    least: [
        (CALLS, 20_000),
        (COMMITS, 1000),
        (REFUSED, 20),
        (OVERLAPS, 10),
        (UNEXCUSED, 5000),
        (DROPPED, 500),
        (AT_THE_LIMIT, 20),
        (MERGED, 10),
        (BEHIND, 200),
        (STALE, 10),
    ],
};

const LONG: Plan = Plan {
    rounds: 8,
    waves: 6,
    least: [
        (CALLS, 1_000_000),
        (COMMITS, 50_000),
        (REFUSED, 500),
        (OVERLAPS, 200),
        (UNEXCUSED, 250_000),
        (DROPPED, 10_000),
        (AT_THE_LIMIT, 500),
        (MERGED, 200),
        (BEHIND, 4000),
        (STALE, 200),
    ],
};

fn main() -> ExitCode {
    match run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("{error}\n{USAGE}");
            ExitCode::from(2)
        }
    }
}

fn run() -> Result<bool, Box<dyn Error>> {
    let mut arguments = pico_args::Arguments::from_env();
    let plan = if arguments.contains("--long") {
        LONG
    } else {
        SHORT
    };
    let seed = arguments.opt_value_from_str("--seed")?.unwrap_or(1);
    let only: Option<u64> = arguments.opt_value_from_str("--round")?;
    let kept: Option<PathBuf> = arguments.opt_value_from_str("--check")?;
    let worker: Option<PathBuf> = arguments.opt_value_from_str("--worker")?;
    if let Some(unknown) = arguments.finish().first() {
        return Err(format!("unknown argument {}", unknown.display()).into());
    }
    if let Some(folder) = worker {
        return worker::run(&folder, seed).map(|()| true);
    }

    let (mut report, start) = (Report::default(), Instant::now());
    if let Some(folder) = &kept {
        let events =
            history::read(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
        print!("{}", report.check(&events));
    } else {
        for round in only.map_or(0..plan.rounds, |round| round..round + 1) {
            play(&plan, seed, round, &mut report)?;
        }
    }
    summarise(&report);
    let mut passed = report.violations.is_empty();
    // A single round may lack the rarer events, but it must not pass by being starved.
    let floors = match only {
        Some(_) => &[(UNEXCUSED, 1000)][..],
        None => &plan.least,
    };
    for (what, least) in floors.iter().filter(|_| kept.is_none()) {
        if report.counts.get(what).is_none_or(|count| count < least) {
            println!("too few {what}: the run needs {least}");
            passed = false;
        }
    }
    let verdict = if passed { "passed" } else { "FAILED" };
    println!("{verdict} in {} s", start.elapsed().as_secs());
    Ok(passed)
}

fn play(plan: &Plan, seed: u64, round: u64, report: &mut Report) -> Result<(), Box<dyn Error>> {
    let kind = Kind::of_round(round);
    let (folder, servers) = (Scratch::create(), Servers::start(kind));
    println!("seed {seed}, round {round}: {kind:?}");
    let mut rng = StdRng::seed_from_u64(seed.wrapping_mul(1_000_003).wrapping_add(round));
    // Each kind of servers goes on where its last round ended, so a long run meets every fault.
    let earlier = (0..round).filter(|earlier| Kind::of_round(*earlier) == kind);
    let first = earlier.count() * plan.waves;
    round::run(&servers, folder.path(), first..first + plan.waves, &mut rng);
    drop(servers);
    let journals = folder.join("journals");
    let findings = report.check(&history::read(&journals)?);
    if !findings.is_empty() {
        let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!(
            "target/histories/{seed}-{round}-{}",
            std::process::id()
        ));
        fs::create_dir_all(&kept)?;
        for journal in fs::read_dir(journals)? {
            let journal = journal?;
            fs::copy(journal.path(), kept.join(journal.file_name()))?;
        }
        println!("{findings}the history is in {}", kept.display());
    }
    Ok(())
}

fn summarise(report: &Report) {
    println!();
    for (what, count) in &report.counts {
        println!("{count:>9} {what}");
    }
    println!("\nfaults that overlapped a load: {:?}\n", report.faults);
    println!("{:<28}{:>9}{:>11}", "guarantee", "judged", "violations");
    for (rule, judged) in &report.judged {
        let violations = report.violations.iter().filter(|found| found.rule == *rule);
        println!("{:<28}{judged:>9}{:>11}", rule.name(), violations.count());
    }
    // Once more, since a log's end is often all that is kept of it.
    for found in report.violations.iter().take(5) {
        println!("{}: {}", found.rule.name(), found.text);
    }
}
