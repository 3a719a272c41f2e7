//! What `stampede doctor` checks of a database that a feed follows.

use cached_postgres::{Diagnosis, diagnose};
use cached_runtime::__protocol::Settings;
use cached_runtime::Error;

use crate::admin::Admin;
use crate::doctor::{FAIL, Finding, OK, WARN};

/// A feed that runs has read each change long before so many seconds, and prunes it after a minute.
const MOST_UNREAD: f64 = 10.0;
const MOST_UNPRUNED: f64 = 120.0;

pub async fn examine(url: &str, settings: &Settings) -> Vec<Finding> {
    let finding = |verdict, check, detail| Finding {
        verdict,
        check,
        server: Some("PostgreSQL".into()),
        detail,
    };
    let found = match diagnose(url, None).await {
        Ok(found) => found,
        Err(Error::Config(fix)) => return vec![finding(FAIL, "schema", fix)],
        Err(error) => return vec![finding(FAIL, "schema", error.to_string())],
    };
    let mut findings = vec![finding(OK, "schema", format!("version {}", found.version))];
    for table in &found.tables {
        let columns = table.columns.join(", ");
        findings.push(match &table.problem {
            Some(problem) => finding(FAIL, "table", problem.clone()),
            None => finding(OK, "table", format!("{} ({columns})", table.name)),
        });
    }
    if found.tables.is_empty() {
        let fix = "none is watched; run SELECT stampede.watch('TABLE', 'COLUMN')";
        findings.push(finding(WARN, "table", fix.into()));
    }
    let (verdict, detail) = match lag(url, &found, settings).await {
        Ok(judged) => judged,
        Err(error) => (FAIL, error.to_string()),
    };
    findings.push(finding(verdict, "feed", detail));
    findings
}

/// How far behind the feed is. Only a fleet keeps its cursor where that can be seen.
async fn lag(
    url: &str,
    found: &Diagnosis,
    settings: &Settings,
) -> Result<(&'static str, String), Error> {
    const FIX: &str = "see that a process calls `Feed::start`, and what its `health()` says";
    let Some(epoch) = &found.epoch else {
        return Ok((
            WARN,
            format!("none has run since the schema was made or the server recovered; {FIX}"),
        ));
    };
    if settings.connection.url.is_none() {
        return Ok(match found.waiting {
            Some(age) if age > MOST_UNPRUNED => {
                (FAIL, format!("none has pruned for {age:.0} s; {FIX}"))
            }
            _ => (
                OK,
                "the outbox is being pruned; without Redis, only `health()` shows the lag".into(),
            ),
        });
    }
    let Some(cursor) = Admin::connect(settings, drop)
        .await?
        .feed_cursor(epoch)
        .await?
    else {
        return Ok((
            WARN,
            format!("this Redis and prefix have no cursor for it; {FIX}"),
        ));
    };
    Ok(match diagnose(url, Some(&cursor)).await?.waiting {
        Some(age) if age > MOST_UNREAD => (FAIL, format!("the fleet is {age:.0} s behind; {FIX}")),
        age => (
            OK,
            format!("the fleet is {:.1} s behind", age.unwrap_or(0.0)),
        ),
    })
}
