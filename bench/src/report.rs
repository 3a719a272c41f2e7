//! Markdown output, in the form that `docs/benchmarks.md` holds.

use std::ops::Range;

use anyhow::{Context, Result};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/benchmarks.md");
const TARGETS: &str = "The main figures, and the bounds that they are held to";

/// What a main figure is held to.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Default)]
pub struct Report {
    /// Each table's title, and its lines.
    tables: Vec<(String, String)>,
    targets: Vec<Vec<String>>,
}

impl Report {
    pub fn table(&mut self, title: &str, header: &[impl AsRef<str>], rows: &[Vec<String>]) {
        let lines = markdown(header, rows);
        println!("{title}:\n\n{lines}");
        self.tables.push((title.into(), lines));
    }

    /// Adds a row to the table that ends the report.
    pub fn target(&mut self, measure: &str, figure: f64, target: Target) {
        let (bound, holds) = match target {
            Target::AtMost(most) => (format!("at most {most}"), figure <= most),
            Target::AtLeast(least) => (format!("at least {least}"), figure >= least),
        };
        let verdict = if holds { "yes" } else { "**no**" };
        (self.targets).push(row(measure, [&digits(figure), &bound, verdict]));
    }

    pub fn print_targets(&self) {
        if !self.targets.is_empty() {
            let header = ["measure", "figure", "bound", "holds"];
            println!("{TARGETS}:\n\n{}", markdown(&header, &self.targets));
        }
    }

    pub fn update_page(&self) -> Result<()> {
        let page = std::fs::read_to_string(PAGE).with_context(|| format!("cannot read {PAGE}"))?;
        Ok(std::fs::write(PAGE, self.update(page)?)?)
    }

    /// Replaces the tables and the main figures that were measured, and leaves the others.
    fn update(&self, mut page: String) -> Result<String> {
        for (title, lines) in &self.tables {
            page.replace_range(table_under(title, &page)?, lines);
        }
        for target in &self.targets {
            let (table, start) = (table_under(TARGETS, &page)?, format!("| {} |", target[0]));
            let old = page[table.clone()].find(&start).map(|at| table.start + at);
            let place = old.map_or(table.end..table.end, |at| at..end_of_line(&page, at));
            page.replace_range(place, &line(target));
        }
        Ok(page)
    }
}

fn end_of_line(page: &str, at: usize) -> usize {
    page[at..].find('\n').map_or(page.len(), |end| at + end + 1)
}

fn table_under(title: &str, page: &str) -> Result<Range<usize>> {
    let heading = format!("\n{title}:\n\n");
    let missing = || format!("{PAGE} has no line `{title}:` with a blank one after it; add them");
    let start = page.find(&heading).with_context(missing)? + heading.len();
    let mut end = start;
    while page[end..].starts_with('|') {
        end = end_of_line(page, end);
    }
    Ok(start..end)
}

fn line(cells: &[impl AsRef<str>]) -> String {
    let cells = Vec::from_iter(cells.iter().map(AsRef::as_ref));
    format!("| {} |\n", cells.join(" | "))
}

fn markdown(header: &[impl AsRef<str>], rows: &[Vec<String>]) -> String {
    let rule = format!("|---|{}\n", "--:|".repeat(header.len() - 1));
    line(header) + &rule + &String::from_iter(rows.iter().map(|row| line(row)))
}

pub fn row(name: &str, cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let cells = cells.into_iter().map(|cell| cell.to_string());
    std::iter::once(name.to_owned()).chain(cells).collect()
}

/// Three digits of a figure, or two decimals of a small one.
pub fn digits(figure: f64) -> String {
    let decimals = (2.0 - figure.abs().log10().floor()).clamp(0.0, 2.0) as usize;
    format!("{figure:.decimals$}")
}

/// A number with commas between its thousands.
pub fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::{Report, TARGETS, Target, row};

    #[test]
    fn an_update_replaces_what_was_measured_and_nothing_else() {
        let page = |table: &str, targets: &str| {
            format!("\n{TARGETS}:\n\n{targets}\nOther:\n\n| x |\n\nHits:\n\n{table}\nText.\n")
        };
        let mut report = Report::default();
        report.table("Hits", &["cache", "ns"], &[row("ours", [7])]);
        report.target("b", 2.0, Target::AtMost(2.0));
        report.target("c", 3.0, Target::AtLeast(4.0));
        assert_eq!(
            report
                .update(page("| old |\n", "| b | 9× |\n| a | 1× |\n"))
                .unwrap(),
            page(
                "| cache | ns |\n|---|--:|\n| ours | 7 |\n",
                "| b | 2.00 | at most 2 | yes |\n| a | 1× |\n| c | 3.00 | at least 4 | **no** |\n"
            )
        );
        assert!(report.update(String::new()).is_err());
    }
}
