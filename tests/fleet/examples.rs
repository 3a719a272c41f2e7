//! The examples that need servers run, and print what their pages say.

use std::process::Command;

use harness::Process;

/// Builds an example as `scripts/test` has, so that nothing is compiled again, and runs it.
fn run(example: &str) -> Vec<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args([
        "build",
        "--workspace",
        "--all-features",
        "--example",
        example,
    ]);
    cargo.arg("--message-format=json-render-diagnostics");
    // Build scripts watch the variables that cargo has set for this test, and would run again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_"))
    {
        cargo.env_remove(name);
    }
    let built = cargo.output().unwrap();
    let errors = String::from_utf8_lossy(&built.stderr);
    assert!(built.status.success(), "{errors}");
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter();
    let program = messages
        .flatten()
        .find_map(|message: serde_json::Value| message["executable"].as_str().map(String::from));
    let process = Process::spawn(&mut Command::new(program.unwrap()));
    let lines: Vec<_> =
        std::iter::from_fn(|| process.read_line_within(10 * harness::PATIENCE).ok()).collect();
    assert!(process.wait().success(), "{lines:#?}");
    lines
}

#[test]
fn the_fleet_example_counts_twenty_loads_against_one() {
    let lines = run("fleet");
    let loads = |title: &str| {
        let row = lines
            .iter()
            .find_map(|line| line.strip_prefix(title))
            .expect(title);
        row.split_whitespace().next().unwrap().to_owned()
    };
    assert_eq!(
        [loads("without `distributed`"), loads("with `distributed`")],
        ["20", "1"]
    );
}

#[test]
fn in_the_worker_example_servers_see_new_editions_and_load_nothing() {
    let lines = run("refresh_worker");
    let worker = lines[0].strip_prefix("the worker is ").unwrap();
    let count = |ending: &str| lines.iter().filter(|line| line.ends_with(ending)).count();
    assert_eq!(count(&format!("computed by {worker}")), 6, "{lines:#?}");
    assert_eq!(count("ran 0 loads"), 2, "{lines:#?}");
}
