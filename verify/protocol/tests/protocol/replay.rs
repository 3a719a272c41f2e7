//! The replay can fail: it notices a script that no longer does what the model's does.

use std::sync::LazyLock;

use protocol::Call::Get;
use protocol::{Scenario, Scripts, Trace, replay};

static TRACES: LazyLock<Vec<Trace>> = LazyLock::new(|| {
    let search = Scenario::new([&[Get], &[Get], &[Get]], 1).search();
    search.unwrap().traces
});

/// Edits a script, and expects the first difference at a step of this kind.
#[track_caller]
fn assert_noticed(script: &str, [old, new]: [&str; 2], step: &str) {
    let scripts = Scripts::real().edited(script, old, new);
    let mismatch = replay(&TRACES, &scripts).expect_err("the edit went unnoticed");
    println!("{script} with `{new}` for `{old}`:\n{mismatch:?}");
    assert!(mismatch.step().starts_with(step), "{mismatch:?}");
}

#[test]
fn a_commit_without_its_fence_is_noticed() {
    let edit = ["commits = may_commit(token, start)", "commits = true"];
    assert_noticed("commit", edit, "Commit");
}

#[test]
fn a_fence_that_ignores_the_token_is_noticed() {
    assert_noticed("commit", ["'token') == token", "'token')"], "Commit");
}

#[test]
fn a_fence_that_ignores_start_numbers_is_noticed() {
    assert_noticed("commit", ["or 0) < start", "or 0)"], "Commit");
}

#[test]
fn a_commit_that_wakes_nobody_is_noticed() {
    assert_noticed("commit", ["\nwake_waiters()", "\n"], "Commit");
}

#[test]
fn a_hash_without_an_expiry_is_noticed() {
    assert_noticed("look", ["\nupdate_expiry()", "\n"], "Look");
}

#[test]
fn a_lease_that_never_runs_out_is_noticed() {
    assert_noticed("look", ["now < lease.ends", "lease.owner"], "Look");
}

#[test]
fn renewing_anothers_lease_is_noticed() {
    let edit = ["lease.owner ~= owner", "not lease.owner"];
    assert_noticed("renew", edit, "Renew");
}
