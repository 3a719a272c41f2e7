//! The results as an SVG: a row for each incident, with queries and p99 latency over time.
//!
//! All rows share their vertical scales. The picture brings its own background, so that it reads
//! the same on a light page and a dark one.

use std::ops::Range;
use std::time::Duration;

use super::incidents::{HERD, Incident, Variant};
use super::record::{Played, Record};
use super::stage::INSTANCES;
use super::table::count;

const WIDTH: f64 = 880.0;
const MARGIN: f64 = 20.0;
const HEADER: f64 = 66.0;
const ROW: f64 = 180.0;
/// A legend has this many entries on a line, and each further line adds this height.
const LEGEND: (usize, f64) = (3, 18.0);
const FOOTER: f64 = 46.0;
const PLOT_WIDTH: f64 = 360.0;
const PLOT_HEIGHT: f64 = 92.0;
/// The left edges of the two plots.
const COLUMNS: [f64; 2] = [62.0, 494.0];

const INK: &str = "#1f2328";
const MUTED: &str = "#59636e";
const GRID: &str = "#d8dee4";
const BOLD: &str = r#"font-weight="bold""#;
const CENTRE: &str = r#"text-anchor="middle""#;
const RIGHT: &str = r#"text-anchor="end""#;

/// Colours that colour-blind readers can tell apart.
fn colour(variant: Variant) -> &'static str {
    match variant {
        Variant::NoCache => "#6e7781",
        Variant::Plain => "#c84e00",
        Variant::Defaults => "#b0478f",
        Variant::Limited => "#9a7b00",
        Variant::Attribute | Variant::Followed => "#0067b1",
        Variant::Warmed => "#00835f",
    }
}

pub fn render(incidents: &[Played]) -> String {
    let records = || incidents.iter().flat_map(|played| &played.records);
    let busiest = records().map(Record::busiest_second).max().unwrap_or(0);
    let slowest = records().flat_map(|record| record.p99_by_second().into_values());
    let slowest = slowest.max().unwrap_or_default().as_secs_f64() * 1e3;
    let axes = [Axis::queries(busiest), Axis::millis(slowest)];

    let mut svg = Svg::default();
    let title = format!("{INSTANCES} instances of a shop on PostgreSQL and Redis");
    svg.text((MARGIN, 28.0), 17, INK, BOLD, &title);
    let headings = ["Database queries a second", "p99 latency (log scale)"];
    for (left, heading) in COLUMNS.into_iter().zip(headings) {
        svg.text((left + PLOT_WIDTH / 2.0, 55.0), 14, INK, CENTRE, heading);
    }
    let mut top = HEADER;
    for played in incidents {
        row(&mut svg, played, top, &axes);
        top += ROW + legend_offset(played.records.len() - 1);
    }
    for (line, note) in [
        "Time is in seconds. Queries are counted by PostgreSQL. Latency counts from a request's scheduled start, and includes failed requests.",
        "Plain ttl is GET from Redis, else query and SET. Attribute is #[stampede_cached].",
    ]
    .into_iter()
    .enumerate()
    {
        svg.text((MARGIN, top + 16.0 + 17.0 * line as f64), 12, MUTED, "", note);
    }

    let height = top + FOOTER;
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="Helvetica, Arial, sans-serif" role="img">
<title>Database queries and p99 latency over time, with a plain ttl cache and with the attribute</title>
<rect width="{WIDTH}" height="{height}" rx="8" fill="#fff"/>
{}</svg>
"##,
        svg.0
    )
}

fn row(svg: &mut Svg, played: &Played, top: f64, axes: &[Axis; 2]) {
    svg.line(&[(MARGIN, top), (WIDTH - MARGIN, top)], GRID, 1.0);
    let title = played.incident.to_string();
    svg.text((MARGIN, top + 21.0), 15, INK, BOLD, &title);
    svg.text(
        (WIDTH - MARGIN, top + 21.0),
        12,
        MUTED,
        RIGHT,
        &setting(played),
    );

    // Warming comes before the traffic, and a backlog's queries after it.
    let mut seconds = 0..played.incident.length(played.scale).as_secs_f64().ceil() as i64;
    for query in played.records.iter().flat_map(|record| &record.queries) {
        let second = query.at.floor() as i64;
        seconds = seconds.start.min(second)..seconds.end.max(second + 1);
    }
    let [queries, latency] = [0, 1].map(|column| Plot {
        left: COLUMNS[column],
        top: top + 63.0 + legend_offset(played.records.len() - 1),
        seconds: seconds.clone(),
        axis: &axes[column],
    });
    queries.frame(svg, event(played));
    latency.frame(svg, event(played));

    for (index, record) in played.records.iter().enumerate() {
        let (colour, total) = (colour(record.variant), record.queries.len());
        let noun = if total == 1 { "query" } else { "queries" };
        let (total, failed) = (count(total), count(record.failed()));
        let legend = format!("{}: {total} {noun}, {failed} failed", record.variant);
        let x = MARGIN + 276.0 * (index % LEGEND.0) as f64;
        let y = top + 41.0 + legend_offset(index);
        svg.line(&[(x, y - 4.0), (x + 14.0, y - 4.0)], colour, 3.0);
        svg.text((x + 19.0, y), 12, colour, "", &legend);

        let in_second = |s: i64| record.queries_within(s as f64..(s + 1) as f64).len() as f64;
        queries.steps(svg, colour, seconds.clone().map(|s| (s, in_second(s))));
        let p99 = record.p99_by_second().into_iter();
        latency.steps(svg, colour, p99.map(|(s, t)| (s, t.as_secs_f64() * 1e3)));
    }
}

fn legend_offset(entry: usize) -> f64 {
    (entry / LEGEND.0) as f64 * LEGEND.1
}

fn setting(played: &Played) -> String {
    let keys = match played.incident {
        Incident::HotKey => format!("1 key, {} requests at once, and", count(HERD)),
        _ => format!("{} products,", count(played.scale.products as usize)),
    };
    let (rate, ttl) = (
        count(played.scale.rate as usize),
        played.scale.ttl.as_secs(),
    );
    format!("{keys} {rate} requests a second, ttl {ttl} s")
}

/// What to mark on the time axis: a moment, or a span.
fn event(played: &Played) -> (Range<f64>, &'static str) {
    let seconds = |span: Range<Duration>| span.start.as_secs_f64()..span.end.as_secs_f64();
    let (ttl, outage) = (
        played.scale.ttl.as_secs_f64(),
        seconds(played.scale.outage()),
    );
    match played.incident {
        Incident::HotKey | Incident::MassExpiry => (ttl..ttl, "ttl ends"),
        Incident::Deploy => (0.0..0.0, "traffic starts"),
        Incident::DatabaseDown => (outage, "database down"),
        Incident::RedisDown => (outage, "Redis down"),
        Incident::SlowDatabase => (seconds(played.scale.slowdown()), "ten times slower"),
    }
}

/// A vertical scale, whose last tick is its top.
struct Axis {
    ticks: Vec<(f64, String)>,
    spacing: fn(f64) -> f64,
}

impl Axis {
    fn queries(most: usize) -> Self {
        let step = round_step(most as f64 / 4.0);
        let ticks = (0..=most.max(1).next_multiple_of(step)).step_by(step);
        Self {
            ticks: ticks.map(|n| (n as f64, count(n))).collect(),
            spacing: |queries| queries,
        }
    }

    fn millis(most: f64) -> Self {
        let tick = |power| match power {
            ..3 => (10f64.powi(power), format!("{} ms", 10f64.powi(power))),
            _ => (10f64.powi(power), format!("{} s", 10f64.powi(power - 3))),
        };
        let top = most.max(10.0).log10().ceil() as i32;
        Self {
            ticks: (0..=top).map(tick).collect(),
            spacing: |millis| millis.max(1.0).log10(),
        }
    }

    /// From 0 at the bottom to 1 at the top.
    fn share(&self, value: f64) -> f64 {
        let (top, _) = self.ticks.last().expect("an axis has ticks");
        (self.spacing)(value) / (self.spacing)(*top)
    }
}

/// The least of 1, 2, 5, 10, 20 and so on that reaches `least`.
fn round_step(least: f64) -> usize {
    let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10usize.pow(power)));
    let step = steps.find(|step| *step as f64 >= least);
    step.expect("the steps never end")
}

struct Plot<'a> {
    left: f64,
    top: f64,
    seconds: Range<i64>,
    axis: &'a Axis,
}

impl Plot<'_> {
    fn x(&self, second: f64) -> f64 {
        let Range { start, end } = self.seconds;
        self.left + PLOT_WIDTH * (second - start as f64) / (end - start) as f64
    }

    fn y(&self, value: f64) -> f64 {
        self.top + PLOT_HEIGHT * (1.0 - self.axis.share(value))
    }

    fn frame(&self, svg: &mut Svg, (event, name): (Range<f64>, &str)) {
        let (from, to) = (self.x(event.start), self.x(event.end));
        let (top, bottom) = (self.top, self.top + PLOT_HEIGHT);
        if event.is_empty() {
            svg.line(&[(from, top), (from, bottom)], MUTED, 0.7);
        } else {
            let width = to - from;
            svg.0 += &format!(
                "<rect x=\"{from:.1}\" y=\"{top}\" width=\"{width:.1}\" height=\"{PLOT_HEIGHT}\" fill=\"#eef1f4\"/>\n"
            );
        }
        for (value, label) in &self.axis.ticks {
            let y = self.y(*value);
            svg.line(&[(self.left, y), (self.left + PLOT_WIDTH, y)], GRID, 0.7);
            svg.text((self.left - 6.0, y + 4.0), 12, MUTED, RIGHT, label);
        }
        svg.text(((from + to) / 2.0, top - 4.0), 12, MUTED, CENTRE, name);
        let Range { start, end } = self.seconds;
        let step = round_step((end - start) as f64 / 7.0) as i64;
        for second in (start..=end).filter(|second| second % step == 0) {
            let at = (self.x(second as f64), bottom + 16.0);
            svg.text(at, 12, MUTED, CENTRE, &second.to_string());
        }
    }

    /// Draws each value across its whole second.
    fn steps(&self, svg: &mut Svg, colour: &str, values: impl Iterator<Item = (i64, f64)>) {
        let across = |(second, value): (i64, f64)| {
            [second, second + 1].map(|edge| (self.x(edge as f64), self.y(value)))
        };
        svg.line(&values.flat_map(across).collect::<Vec<_>>(), colour, 2.0);
    }
}

#[derive(Default)]
struct Svg(String);

impl Svg {
    fn text(&mut self, (x, y): (f64, f64), size: u8, colour: &str, style: &str, text: &str) {
        self.0 += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" font-size=\"{size}\" fill=\"{colour}\" {style}>{text}</text>\n"
        );
    }

    fn line(&mut self, points: &[(f64, f64)], colour: &str, width: f64) {
        let points: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        self.0 += &format!(
            "<polyline points=\"{}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n",
            points.join(" ")
        );
    }
}
