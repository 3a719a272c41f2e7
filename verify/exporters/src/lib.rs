//! The real exporters. A recorder is the process's, so each test is a program of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use harness::Scratch;
use opentelemetry_sdk::metrics::SdkMeterProvider;

/// An installed recorder, and the feature that reports to it.
pub struct Exporter {
    pub feature: &'static str,
    pub is_on: bool,
    render: Box<dyn Fn() -> String>,
}

impl Exporter {
    pub fn metrics() -> Self {
        let builder = prometheus_025::PrometheusBuilder::new().set_buckets(&[1.0]);
        let handle = builder.unwrap().install_recorder().unwrap();
        Self {
            feature: "metrics",
            is_on: cfg!(feature = "metrics"),
            render: Box::new(move || handle.render()),
        }
    }

    pub fn metrics_024() -> Self {
        let builder = prometheus_024::PrometheusBuilder::new().set_buckets(&[1.0]);
        let handle = builder.unwrap().install_recorder().unwrap();
        Self {
            feature: "metrics-024",
            is_on: cfg!(feature = "metrics-024"),
            render: Box::new(move || handle.render()),
        }
    }

    pub fn opentelemetry() -> Self {
        let registry = prometheus::Registry::new();
        let reader = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .scope_info_enabled(false);
        let provider = SdkMeterProvider::builder().with_reader(reader.build().unwrap());
        opentelemetry::global::set_meter_provider(provider.build());
        let encoder = prometheus::TextEncoder::new();
        Self {
            feature: "opentelemetry",
            is_on: cfg!(feature = "opentelemetry"),
            render: Box::new(move || encoder.encode_to_string(&registry.gather()).unwrap()),
        }
    }

    pub fn all() -> [Self; 3] {
        [Self::metrics(), Self::metrics_024(), Self::opentelemetry()]
    }

    /// What Prometheus would be sent.
    pub fn render(&self) -> String {
        (self.render)()
    }

    /// The library's `HELP` and `TYPE` lines, sorted.
    pub fn headings(&self) -> Vec<String> {
        let text = (self.render)();
        let ours = |line: &&str| line.starts_with('#') && line.contains(" cache_");
        let mut lines: Vec<_> = text.lines().filter(ours).map(String::from).collect();
        lines.sort();
        lines
    }

    /// The library's samples, each under its name and its sorted labels: `name a=1 b=2`. Of a
    /// histogram's buckets, which are the exporter's choice, it keeps the one for a second.
    pub fn scrape(&self) -> BTreeMap<String, f64> {
        let text = (self.render)();
        let is_kept = |line: &&str| !line.contains("le=\"") || line.contains("le=\"1\"");
        let sample = |line: &str| {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let series = series.replace(['"', '}'], "");
            let mut words: Vec<_> = series.split(['{', ',']).collect();
            words[1..].sort();
            (words.join(" "), value.parse().unwrap())
        };
        let ours = text.lines().filter(|line| line.starts_with("cache_"));
        ours.filter(is_kept).map(sample).collect()
    }
}

/// Collects the process's log, and gives a way to read its warnings.
pub fn warnings() -> impl Fn() -> Vec<String> {
    let scratch = Scratch::create();
    let file = std::fs::File::create(scratch.join("log")).unwrap();
    tracing_subscriber::fmt().with_writer(Arc::new(file)).init();
    move || {
        let log = std::fs::read_to_string(scratch.join("log")).unwrap();
        let warnings = log.lines().filter(|line| line.contains("WARN"));
        warnings.map(String::from).collect()
    }
}
