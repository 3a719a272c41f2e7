//! Tables and JSON. Values and tags may be anybody's text, so none reaches a terminal unescaped.

use std::fmt::Display;
use std::io::{self, BufWriter, StdoutLock, Write};

use serde::Serialize;

pub struct Output {
    pub is_json: bool,
    stdout: BufWriter<StdoutLock<'static>>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        let stdout = BufWriter::new(io::stdout().lock());
        Self { is_json, stdout }
    }

    pub fn line(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.stdout, "{}", escape(text.trim_end_matches(' ')))
    }

    pub fn field(&mut self, name: &str, value: impl Display) -> io::Result<()> {
        self.line(&format!("{name:<11}{value}"))
    }

    /// One line.
    pub fn json(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.line(&serde_json::to_string(value)?)
    }

    pub fn indented_json(&mut self, value: &impl Serialize) -> io::Result<()> {
        let text = serde_json::to_string_pretty(value)?;
        text.lines().try_for_each(|line| self.line(line))
    }

    /// Prints items as JSON, or else as a table in which each has some `rows`.
    pub fn list<T: Serialize, R: IntoIterator<Item = [String; N]>, const N: usize>(
        &mut self,
        items: &[T],
        header: [&str; N],
        rows: impl Fn(&T) -> R,
    ) -> io::Result<()> {
        if self.is_json {
            return items.iter().try_for_each(|item| self.json(item));
        }
        // Made twice rather than kept, since there may be millions.
        let table = || {
            let rows =
                std::iter::once(header.map(String::from)).chain(items.iter().flat_map(&rows));
            rows.map(|row| row.map(|cell| escape(&cell)))
        };
        let widths = table().fold([0; N], |widths, row| {
            std::array::from_fn(|column| widths[column].max(row[column].chars().count()))
        });
        table().try_for_each(|row| {
            let pad = |(cell, width): (&String, usize)| {
                cell.clone() + &" ".repeat(width + 2 - cell.chars().count())
            };
            self.line(&row.iter().zip(widths).map(pad).collect::<String>())
        })
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// Writes a line to standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{}", escape(text));
}

/// Escapes what could steer a terminal or reorder its text, in JSON's way, so JSON stays valid.
fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(
            c,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        );
        if c.is_control() || reorders {
            escaped += &format!("\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Milliseconds, in the two largest units that matter.
pub fn span(ms: f64) -> String {
    let (sign, ms) = (if ms < 0.0 { "-" } else { "" }, ms.abs());
    let seconds = (ms / 1000.0) as u64;
    match seconds {
        0 if ms < 10.0 => format!("{sign}{}ms", (ms * 100.0).round() / 100.0),
        0 => format!("{sign}{}ms", ms.floor()),
        1..60 => format!("{sign}{:.1}s", (ms / 100.0).floor() / 10.0),
        60..3600 => format!("{sign}{}m{:02}s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{sign}{}h{:02}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{sign}{}d{:02}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

/// The time of day in UTC, from milliseconds since 1970.
pub fn time_of_day(ms: u64) -> String {
    let (hours, minutes, seconds) = (ms / 3_600_000 % 24, ms / 60_000 % 60, ms / 1000 % 60);
    format!("{hours:02}:{minutes:02}:{seconds:02}.{:03}Z", ms % 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_never_rounds_up_into_the_next_unit() {
        for (ms, text) in [
            (0.0, "0ms"),
            (0.254, "0.25ms"),
            (999.9, "999ms"),
            (59_999.0, "59.9s"),
            (-61_000.0, "-1m01s"),
            (86_399_999.0, "23h59m"),
            (90_000_000.0, "1d01h"),
        ] {
            assert_eq!(span(ms), text);
        }
    }

    #[test]
    fn the_time_of_day_is_utc() {
        assert_eq!(time_of_day(1_700_000_000_007), "22:13:20.007Z");
    }
}
