//! What the callers saw, counted in the same way for every cache, and its table.

use std::task::Poll;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Tally {
    latencies: Vec<Duration>,
    waited: usize,
    failed: usize,
}

impl Tally {
    /// Makes a request. It has waited if its first poll did not answer it.
    pub async fn record<T, E>(&mut self, request: impl Future<Output = Result<T, E>>) {
        let began = Instant::now();
        let mut request = std::pin::pin!(request);
        let answer = match futures_util::poll!(&mut request) {
            Poll::Ready(answer) => answer,
            Poll::Pending => {
                self.waited += 1;
                request.await
            }
        };
        self.latencies.push(began.elapsed());
        self.failed += usize::from(answer.is_err());
    }

    pub fn print_row(mut self, cache: &str, queries: u64, with_hit_ratio: bool) {
        self.latencies.sort_unstable();
        let Self {
            latencies,
            waited,
            failed,
        } = self;
        let requests = latencies.len();
        let [p50, p99, worst] =
            [50, 99, 100].map(|percent| latencies[(requests * percent).div_ceil(100) - 1]);
        print!(
            "{cache:<12} {requests:>9} {queries:>8} {waited:>7} {failed:>7} {p50:>9.1?} {p99:>9.1?} {worst:>9.1?}"
        );
        if with_hit_ratio {
            print!(
                " {:>9.2}%",
                100.0 * (requests - waited) as f64 / requests as f64
            );
        }
        println!();
    }
}

pub fn print_heading(with_hit_ratio: bool) {
    let last = if with_hit_ratio { "  hit ratio" } else { "" };
    println!("cache         requests  queries  waited  failed       p50       p99     worst{last}");
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |mut total, tally| {
            total.latencies.extend(tally.latencies);
            total.waited += tally.waited;
            total.failed += tally.failed;
            total
        })
    }
}
