//! The time to rebuild a program of 100 cached functions, in the dev profile.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::report::{Report, row};
use crate::sample::interleave;
use crate::subjects::OURS;

const FUNCTIONS: usize = 100;

struct Program {
    name: &'static str,
    binary: &'static str,
    attribute: &'static str,
}

const PROGRAMS: [Program; 3] = [
    Program {
        name: OURS,
        binary: "ours",
        attribute: r#"#[stampede_cached::stampede_cached(ttl = "60s", capacity = 1000)]"#,
    },
    Program {
        name: "cached, by key",
        binary: "peer",
        attribute: r#"#[cached::macros::cached(ttl_secs = 60, max_size = 1000, sync_writes = "by_key")]"#,
    },
    Program {
        name: "no attribute",
        binary: "bare",
        attribute: "",
    },
];

pub fn run(report: &mut Report, rounds: usize) -> Result<()> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/rebuild");
    write_package(&folder)?;
    eprintln!("Building the dependencies of the programs to rebuild...");
    for program in &PROGRAMS {
        program.build(&folder, 0)?;
    }
    let mut edit = 0;
    // Each takes seconds, and they vary little.
    let results = interleave(rounds.div_ceil(4), &PROGRAMS, |program| {
        edit += 2;
        fs::remove_dir_all(folder.join("target/debug/incremental"))?;
        Ok([
            program.build(&folder, edit - 1)?,
            program.build(&folder, edit)?,
        ])
    })?;
    let columns = ["from scratch", "after an edit"];
    let rows = PROGRAMS.iter().zip(&results);
    report.table(
        "Seconds to rebuild a program of 100 cached functions",
        &row("attribute", columns),
        &Vec::from_iter(rows.map(|(program, cells)| row(program.name, cells))),
    );
    Ok(())
}

fn write_package(folder: &Path) -> Result<()> {
    fs::create_dir_all(folder.join("src/bin"))?;
    let manifest = r#"
        [package]
        name = "rebuild"
        edition = "2024"

        [dependencies]
        cached = { version = "*", features = ["async"] }
        stampede-cached = { path = "../../.." }
        tokio = { version = "*", features = ["rt", "time"] }

        [workspace]
    "#;
    fs::write(folder.join("Cargo.toml"), manifest)?;
    // So that the versions are the ones that the other sections measure.
    fs::copy(folder.join("../../Cargo.lock"), folder.join("Cargo.lock"))?;
    Ok(())
}

impl Program {
    /// Seconds to build, after setting a constant in one function's body to `edit`.
    fn build(&self, folder: &Path, edit: usize) -> Result<f64> {
        let source = folder.join(format!("src/bin/{}.rs", self.binary));
        fs::write(source, self.source(edit)?)?;
        let start = Instant::now();
        let status = Command::new(env!("CARGO"))
            .args([
                "build",
                "--quiet",
                "--target-dir=target",
                "--bin",
                self.binary,
            ])
            .env("CARGO_INCREMENTAL", "1")
            .current_dir(folder)
            .status()?;
        ensure!(status.success(), "cannot build {}", folder.display());
        Ok(start.elapsed().as_secs_f64())
    }

    /// Each function returns a type of its own, as in a real program, so generic code is not shared.
    fn source(&self, edit: usize) -> Result<String> {
        let (mut functions, mut calls) = (String::new(), String::new());
        for n in 0..FUNCTIONS {
            let constant = if n == 0 { edit } else { n };
            writeln!(
                functions,
                "#[derive(Clone)]
                 struct Row{n}(String);
                 {}
                 async fn row{n}(id: u64, name: String) -> Result<Row{n}, String> {{
                     Ok(Row{n}(name.repeat(id as usize + {constant})))
                 }}",
                self.attribute
            )?;
            writeln!(
                calls,
                "total += row{n}(1, String::new()).await.unwrap().0.len();"
            )?;
        }
        Ok(format!(
            "{functions}
             fn main() {{
                 let mut runtime = tokio::runtime::Builder::new_current_thread();
                 runtime.enable_all().build().unwrap().block_on(async {{
                     let mut total = 0;
                     {calls}
                     assert_eq!(total, 0);
                 }});
             }}"
        ))
    }
}
