//! Interleaved sampling, and the runtimes that it runs on.

use std::fmt;

use anyhow::Result;
use tokio::runtime::{Builder, Runtime};

/// Repeated measurements of one thing, in the order of their rounds.
#[derive(Clone)]
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// Each sample divided by another contender's of the same round. The machine's speed changes
    /// more between rounds than within one.
    pub fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(a, b)| a / b).collect()
    }

    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let rank = share * (self.0.len() - 1) as f64;
        let (below, above) = (sorted[rank as usize], sorted[rank.ceil() as usize]);
        below + (above - below) * rank.fract()
    }
}

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(samples: I) -> Self {
        Self(Vec::from_iter(samples))
    }
}

/// The median to three digits, and half the interquartile range as a share of it.
impl fmt::Display for Samples {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let median = self.median();
        let decimals = (2.0 - median.log10().floor()).clamp(0.0, 3.0) as usize;
        let spread = (self.quantile(0.75) - self.quantile(0.25)) / 2.0 / median;
        write!(f, "{median:.decimals$} ±{:.0}%", spread * 100.0)
    }
}

/// Measures every contender once a round, so that a drift of the machine falls on all alike.
/// A measurement gives `N` figures, and so does each contender's result.
pub fn interleave<C, const N: usize>(
    rounds: usize,
    contenders: &[C],
    mut measure: impl FnMut(&C) -> Result<[f64; N]>,
) -> Result<Vec<[Samples; N]>> {
    let mut figures = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            figures[index].push(measure(&contenders[index])?);
        }
    }
    let columns = |rows: &Vec<[f64; N]>| {
        std::array::from_fn(|column| rows.iter().map(|row| row[column]).collect())
    };
    Ok(figures.iter().map(columns).collect())
}

pub fn one_thread() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

pub fn all_cores() -> Result<Runtime> {
    Ok(Builder::new_multi_thread().enable_all().build()?)
}
