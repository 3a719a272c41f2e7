//! Measurements that need a process of their own, because they change or read its global state.

use std::process::{Command, Stdio};

use anyhow::{Result, anyhow, ensure};

/// Runs one measurement in a new process of this program, and returns its figures.
pub fn measure<const N: usize>(args: &[&str]) -> Result<[f64; N]> {
    let mut program = Command::new(std::env::current_exe()?);
    program.arg("--child").args(args);
    let output = program.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{program:?} failed");
    let text = String::from_utf8(output.stdout)?;
    let figures: Vec<f64> = text.lines().map(str::parse).collect::<Result<_, _>>()?;
    figures
        .try_into()
        .map_err(|_| anyhow!("{program:?} did not print {N} figures"))
}
