//! Four causes of a low hit ratio, which `stats()` and the dashboard must tell apart. The dashboard's
//! own queries run on real scrapes. Needs `promtool`.
#![cfg(feature = "metrics")]

use std::process::Command;

use exporters::Exporter;
use harness::Scratch;
use serde_json::{Value, json};
use stampede_cached::{Stats, depends_on, invalidate_tag, stampede_cached, stats};

/// It is as full as `small`, and evicts as much.
#[stampede_cached(name = "stamped", ttl = "1h", capacity = 10)]
async fn stamped(_id: u32, _now: u32) {}

#[stampede_cached(name = "small", ttl = "1h", capacity = 10)]
async fn small(_id: u32) {}

#[stampede_cached(name = "tagged", ttl = "1h", tags = ["busy"])]
async fn tagged(_id: u32) {}

#[stampede_cached(name = "wide", ttl = "1h")]
async fn wide() {
    (0..11_000).for_each(|row| depends_on(format!("row:{row}")));
}

/// The query of the dashboard's panel with this title, with its variables filled in.
fn query(title: &str) -> String {
    let dashboard: Value =
        serde_json::from_str(include_str!("../../../monitoring/dashboard.json")).unwrap();
    let mut panels = dashboard["panels"].as_array().unwrap().iter();
    let panel = panels.find(|panel| panel["title"] == title).expect(title);
    let query = panel["targets"][0]["expr"].as_str().unwrap();
    let query = query.replace("$job", ".*").replace("$function", ".*");
    query.replace("$__rate_interval", "2m")
}

/// Has Prometheus check that each query gives just these series, from scrapes a minute apart.
fn assert_series(scrapes: [String; 2], expected: &[(String, &[&str])]) {
    let samples = |scrape: &str| -> Vec<(String, String)> {
        let lines = scrape.lines().filter(|line| line.starts_with("cache_"));
        let samples = lines.filter_map(|line| line.rsplit_once(' '));
        samples
            .map(|(series, value)| (series.into(), value.into()))
            .collect()
    };
    let [before, after] = scrapes.map(|scrape| samples(&scrape));
    let input = after.iter().map(|(series, value)| {
        let first = before.iter().find(|(name, _)| name == series);
        let first = first.map_or("_", |(_, value)| value);
        json!({"series": series, "values": format!("{first} {value}")})
    });
    let checks = expected.iter().map(|(query, series)| {
        let samples = Vec::from_iter(series.iter().map(|it| json!({"labels": it, "value": 0})));
        json!({"expr": format!("({query}) * 0"), "eval_time": "1m", "exp_samples": samples})
    });
    let test = json!({"tests": [{
        "interval": "1m",
        "input_series": Vec::from_iter(input),
        "promql_expr_test": Vec::from_iter(checks),
    }]});
    let scratch = Scratch::create();
    let file = scratch.join("test.yml");
    std::fs::write(&file, test.to_string()).unwrap();
    let status = Command::new("promtool")
        .args(["test", "rules"])
        .arg(&file)
        .status();
    assert!(status.expect("install Prometheus, for promtool").success());
}

/// The reasoning that the manual describes.
fn diagnose(stats: &Stats) -> &'static str {
    assert!(stats.misses > stats.hits, "{stats:?}");
    let commonest = stats
        .removed
        .by_cause()
        .into_iter()
        .max_by_key(|(_, count)| *count);
    match commonest.unwrap().0 {
        _ if 2 * stats.distinct_keys > stats.hits + stats.misses => "new keys",
        "dependency" if stats.widened > 0 => "widened",
        cause => cause,
    }
}

#[tokio::test]
async fn the_dashboard_and_stats_each_point_to_the_planted_cause() {
    let exporter = Exporter::metrics();
    let mut clock = 0..;
    let mut traffic = async |rounds| {
        for _ in 0..rounds {
            for (id, now) in (0..100).zip(&mut clock) {
                stamped(id, now).await;
                small(id).await;
                tagged(id).await;
            }
            wide().await;
            invalidate_tag("busy").await.unwrap();
        }
        (stats(), exporter.render())
    };
    let (_, before) = traffic(1).await;
    let (stats, after) = traffic(9).await;

    let found = Vec::from_iter(stats.iter().map(|it| (&*it.name, diagnose(it))));
    let planted = [
        ("small", "evicted"),
        ("stamped", "new keys"),
        ("tagged", "tag"),
        ("wide", "widened"),
    ];
    assert_eq!(found, planted);

    let highest_lines = [
        r#"{function="small", cause="evicted"}"#,
        r#"{function="stamped", cause="evicted"}"#,
        r#"{function="tagged", cause="tag"}"#,
        r#"{function="wide", cause="dependency"}"#,
    ];
    let (new_keys, removals) = (
        query("Calls with a new key"),
        query("Why values leave memory"),
    );
    assert_series(
        [before, after],
        &[
            (format!("{new_keys} > 0.5"), &[r#"{function="stamped"}"#]),
            (
                format!("topk by (function) (1, {removals})"),
                &highest_lines,
            ),
            (query("Widened dependencies"), &[r#"{function="wide"}"#]),
        ],
    );
}
