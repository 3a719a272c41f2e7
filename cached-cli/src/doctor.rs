//! Prints what was tried of a server.

use cached_runtime::__protocol::Settings;

use crate::admin::{Finding, Verdict, examine};
use crate::failure::Failure;
use crate::output::Output;

pub async fn run(settings: &Settings, out: &mut Output) -> Result<(), Failure> {
    let findings = examine(settings).await?;
    let header = ["RESULT", "CHECK", "SERVER", "DETAIL"];
    let printed = out.list(&findings, header, row).and_then(|()| out.flush());
    // A closed pipe must not turn a failure into success.
    let failed = findings.iter().filter(|f| f.verdict == Verdict::Fail);
    match Vec::from_iter(failed.map(|finding| finding.check)) {
        checks if checks.is_empty() => Ok(printed?),
        checks => Err(Failure::Redis(format!(
            "these checks failed: {}",
            checks.join(", ")
        ))),
    }
}

fn row(finding: &Finding) -> [[String; 4]; 1] {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Warn => "warn",
        Verdict::Fail => "fail",
    };
    let server = finding.server.as_deref().unwrap_or("-");
    [[verdict, finding.check, server, &finding.detail].map(String::from)]
}
