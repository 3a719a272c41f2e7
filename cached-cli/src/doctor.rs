//! `stampede doctor`: tries all that the library needs of a server.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cached_redis::{Dialer, Fault, Link, Node, Request, Router, Supervisor, Value};
use cached_runtime::__protocol::{Settings, Trial};
use cached_runtime::Error;
use serde::Serialize;
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::failure::Failure;
use crate::output::Output;

/// One line of the report.
#[derive(Serialize)]
pub struct Finding {
    pub verdict: &'static str,
    pub check: &'static str,
    /// The master that it was tried on.
    pub server: Option<String>,
    /// What was found, and for a failure the fix.
    pub detail: String,
}

pub const OK: &str = "ok";
/// It works, but probably not as was meant.
pub const WARN: &str = "warn";
/// The library needs it, and it does not work.
pub const FAIL: &str = "fail";

pub async fn run(
    settings: &Settings,
    database: Option<&str>,
    out: &mut Output,
) -> Result<(), Failure> {
    let mut findings = Vec::new();
    // A feed needs no Redis.
    if database.is_none() || settings.connection.url.is_some() {
        findings = examine(settings).await?;
    }
    if let Some(url) = database {
        findings.extend(crate::database::examine(url, settings).await);
    }
    let printed = out.list(
        &findings,
        ["RESULT", "CHECK", "SERVER", "DETAIL"],
        |found| {
            let server = found.server.as_deref().unwrap_or("-");
            [[found.verdict, found.check, server, &found.detail].map(String::from)]
        },
    );
    let printed = printed.and_then(|()| out.flush());
    // A closed pipe must not turn a failure into success.
    let failed = findings.iter().filter(|found| found.verdict == FAIL);
    match Vec::from_iter(failed.map(|found| found.check)).join(", ") {
        checks if checks.is_empty() => Ok(printed?),
        checks => Err(Failure::Redis(format!("these checks failed: {checks}"))),
    }
}

/// Runs every check that can be run. It writes only probe keys, and the log if there is none.
async fn examine(settings: &Settings) -> Result<Vec<Finding>, Error> {
    crate::admin::check(settings)?;
    let router = Router::new(Dialer::new(&settings.connection)?, Handle::current());
    let mut doctor = Doctor {
        trial: Trial::new(&settings.prefix),
        router: &router,
        server: None,
        findings: Vec::new(),
    };
    match settings.prefix_warning() {
        Some(warning) => doctor.add(WARN, "prefix", warning),
        None => doctor.add(OK, "prefix", settings.prefix.clone()),
    }
    let round = Supervisor::new(&router, &doctor.trial.base, doctor.trial.probe)
        .round()
        .await;
    let nodes = router.nodes();
    // Once the masters are known, each one's own lines tell its faults.
    match nodes.len() {
        0 => doctor.note("connect", round.map(|()| "none".into())),
        count if router.is_cluster() => doctor.add(OK, "masters", format!("a Cluster of {count}")),
        _ => doctor.add(OK, "masters", "one".into()),
    }
    for node in &nodes {
        doctor.examine(node).await;
    }
    Ok(doctor.findings)
}

struct Doctor<'a> {
    trial: Trial,
    router: &'a Router,
    server: Option<String>,
    findings: Vec<Finding>,
}

impl Doctor<'_> {
    fn add(&mut self, verdict: &'static str, check: &'static str, detail: String) {
        let server = self.server.clone();
        self.findings.push(Finding {
            verdict,
            check,
            server,
            detail,
        });
    }

    fn note(&mut self, check: &'static str, result: Result<String, Fault>) {
        match result {
            Ok(detail) => self.add(OK, check, detail),
            Err(fault) => self.add(FAIL, check, fault.to_string()),
        }
    }

    async fn examine(&mut self, node: &Arc<Node>) {
        self.server = Some(node.address.to_string());
        let link = match Link::open(&self.router.dialer, &node.address, &Arc::default()).await {
            Ok((link, hello)) => {
                self.note("connect", Ok(format!("{} {}", hello.server, hello.version)));
                link
            }
            Err(fault) => return self.note("connect", Err(fault)),
        };
        let key = self.router.probe_key(&self.trial.base, node);
        let clock = link.heartbeat(|| key.clone()).await;
        self.note("clock", clock.map(|_| "can be read".into()));
        let scripts = link.probe(self.trial.probe, &key).await.map(|()| {
            match link.clock.is_hidden_from_scripts() {
                true => "may run all that they need but TIME, so they are told the time",
                false => "may run all that they need",
            }
            .into()
        });
        self.note("scripts", scripts);
        self.note("wake-ups", self.try_wake_up(&link, &key).await);
        let scan = Request::new(("SCAN", 0, "MATCH", &key, "COUNT", 1));
        let scan = ask(&link, "SCAN", scan).await;
        self.note("scan", scan.map(|()| "SCAN works".into()));
        let log = self.router.node_for(&self.trial.log);
        if log.is_ok_and(|holder| Arc::ptr_eq(&holder, node)) {
            self.note("log", self.try_log(&link).await);
        }
        let memory = link.commands.ask(Request::new(("INFO", "memory"))).await;
        let (verdict, detail) = eviction(memory.as_ref().map_or("", String::as_str));
        self.add(verdict, "eviction", detail);
        self.time_round_trip(&link).await;
    }

    async fn try_wake_up(&self, link: &Link, key: &str) -> Result<String, Fault> {
        let limit = self.router.dialer.timeout;
        let unfit = |what| {
            Fault::Unfit(format!(
                "{what}, so a process that waits for another's load may take a second longer; allow SSUBSCRIBE, SUNSUBSCRIBE and SPUBLISH"
            ))
        };
        let mut subscription = link.channels.subscribe(key);
        let refused = async {
            while link.channels.refusal.get().is_none() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::select! {
            () = subscription.next() => {}
            _ = timeout(limit, refused) => return Err(unfit("it refuses SSUBSCRIBE")),
        }
        let erase = self.trial.erase(key);
        ask(link, "a script with SPUBLISH", erase).await?;
        match timeout(limit, subscription.next()).await {
            Ok(()) => Ok("SPUBLISH reaches SSUBSCRIBE".into()),
            Err(_) => Err(unfit("what a script publishes does not arrive")),
        }
    }

    async fn try_log(&self, link: &Link) -> Result<String, Fault> {
        let (log, head) = (&self.trial.log, self.trial.open_log());
        ask(link, "a script with XADD and XREVRANGE", head).await?;
        let read = Request::new(("XREAD", "COUNT", 1, "BLOCK", 1, "STREAMS", log, 0));
        ask(link, "XREAD", read).await?;
        Ok("its stream can be written and read".into())
    }

    async fn time_round_trip(&mut self, link: &Link) {
        let mut fastest = Duration::MAX;
        for _ in 0..3 {
            let asked = Instant::now();
            if let Err(fault) = link.ping().await {
                return self.note("round trip", Err(fault));
            }
            fastest = fastest.min(asked.elapsed());
        }
        let detail = format!("{:.2} ms", fastest.as_secs_f64() * 1e3);
        if fastest * 3 < cached_redis::Settings::default().timeout {
            return self.note("round trip", Ok(detail));
        }
        let advice = "a load takes up to three, so raise `timeout` for services this far away";
        self.add(WARN, "round trip", format!("{detail}; {advice}"));
    }
}

/// What happens when the server is full, by its `INFO memory`. The library itself needs no `INFO`.
fn eviction(info: &str) -> (&'static str, String) {
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
    let policy = field("maxmemory_policy:").unwrap_or("unknown");
    let (verdict, effect) = match policy.split_once('-').map_or(policy, |(_, order)| order) {
        _ if field("maxmemory:") == Some("0") => {
            (OK, "there is no maxmemory, so nothing is evicted")
        }
        "ttl" => (OK, "values are evicted before the log of invalidations"),
        "lru" | "lfu" => (
            OK,
            "the log of invalidations is used each second, so only a very small server evicts it; under volatile-ttl it always goes last",
        ),
        "noeviction" => (
            WARN,
            "once the server is full, new values are not shared, though invalidations still work; use volatile-ttl",
        ),
        "random" | "lrm" => (
            WARN,
            "the log of invalidations may be evicted, and each time every process reloads its values within `gap_window`; use volatile-ttl",
        ),
        _ => (
            OK,
            "INFO does not tell what a full server evicts; volatile-ttl suits best",
        ),
    };
    (verdict, format!("{policy}: {effect}"))
}

async fn ask(link: &Link, what: &str, request: Request) -> Result<(), Fault> {
    let reply = link.commands.ask::<Value>(request).await;
    let named = |fault| Fault::Unfit(format!("{what} fails: {fault}"));
    reply.map(drop).map_err(named)
}
