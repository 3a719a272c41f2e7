//! Measurements that need a process of their own, because they change or read its global state.

use std::process::{Command, Stdio};

use anyhow::{Result, bail, ensure};

use crate::sections::{memory, options};

/// Runs one measurement in a new process, and returns its figures.
pub fn measure(args: &[&str]) -> Result<Vec<f64>> {
    let output = Command::new(std::env::current_exe()?)
        .arg("--child")
        .args(args)
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "measuring {args:?} failed");
    let figures = String::from_utf8(output.stdout)?;
    Ok(figures.lines().map(str::parse).collect::<Result<_, _>>()?)
}

/// The other end of [`measure`].
pub fn serve(args: &[String]) -> Result<()> {
    let figures = match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["memory", subject] => memory::measure(subject)?,
        ["options", option, redis_url] => options::measure(option, redis_url)?,
        _ => bail!("there is no measurement {args:?}"),
    };
    for figure in figures {
        println!("{figure}");
    }
    Ok(())
}
