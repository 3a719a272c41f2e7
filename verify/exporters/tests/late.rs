use exporters::Exporter;
use stampede_cached::{stampede_cached, stats};

#[stampede_cached(name = "answer", ttl = "1h")]
fn answer(_question: u32) {}

#[test]
fn a_recorder_that_comes_late_gets_every_series_and_the_counts_from_then_on() {
    answer(1);
    stats();
    let late = Exporter::all();
    answer(2);
    stats();
    for exporter in late.iter().filter(|exporter| exporter.is_on) {
        let scrape = exporter.scrape();
        for (series, value) in [
            ("cache_entries function=answer", 2.0),
            ("cache_evictions_total function=answer", 0.0),
            ("cache_requests_total function=answer result=miss", 1.0),
            ("cache_load_duration_seconds_count function=answer", 1.0),
        ] {
            assert_eq!(scrape.get(series), Some(&value), "{}", exporter.feature);
        }
    }
}
