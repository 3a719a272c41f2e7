//! Markdown output, and the targets that the figures are held against.

/// The least or the most that a figure may be.
#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Default)]
pub struct Report {
    targets: Vec<Vec<String>>,
}

impl Report {
    /// Holds a figure against its target; `unit` follows both.
    pub fn target(&mut self, measure: &str, figure: f64, target: Target, unit: &str) {
        let (target, met) = match target {
            Target::AtLeast(least) => (format!("≥ {least}{unit}"), figure >= least),
            Target::AtMost(most) => (format!("≤ {most}{unit}"), figure <= most),
        };
        let verdict = if met { "met" } else { "**missed**" };
        let figure = format!("{figure:.2}{unit}");
        self.targets
            .push(vec![measure.into(), target, figure, verdict.into()]);
    }

    pub fn print_targets(&self) {
        let header = ["measure", "target", "measured", "verdict"];
        table("Targets", &header, &self.targets);
    }
}

pub fn table(title: &str, header: &[impl AsRef<str>], rows: &[Vec<String>]) {
    let header: Vec<_> = header.iter().map(AsRef::as_ref).collect();
    println!("{title}:\n\n| {} |", header.join(" | "));
    println!("|---|{}", "--:|".repeat(header.len() - 1));
    for row in rows {
        println!("| {} |", row.join(" | "));
    }
    println!();
}

pub fn row(name: &str, cells: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let cells = cells.into_iter().map(|cell| cell.to_string());
    std::iter::once(name.to_owned()).chain(cells).collect()
}
