//! Times hits through the released API alone, so that it builds against any commit. The section
//! `release` runs it, and reads a figure from each line: nanoseconds per hit.

use std::hint::black_box;
use std::time::{Duration, Instant};

use stampede_cached::stampede_cached;

const KEYS: u64 = 100_000;
const BATCH: usize = 1024;
const SAMPLE: Duration = Duration::from_millis(10);
/// A figure is the fastest of so many samples, since a shared core is slow for many in a row.
const TURNS: u32 = 8;

#[stampede_cached(ttl = "1h")]
async fn plain(key: u64) -> u64 {
    !key
}

#[stampede_cached(ttl = "1h")]
async fn by_name(key: &str) -> u64 {
    key.len() as u64
}

#[stampede_cached(ttl = "1h")]
async fn dependent(key: u64) -> u64 {
    plain(key).await
}

#[stampede_cached(ttl = "1h")]
async fn within_a_body(is_dependent: bool, _turn: u32) -> f64 {
    match is_dependent {
        false => time(&[1; BATCH], plain).await,
        true => time(&[1; BATCH], dependent).await,
    }
}

#[inline(never)]
async fn time<K: Copy, F: Future>(keys: &[K], call: impl Fn(K) -> F) -> f64 {
    let pass = async |keys: &[K]| {
        for key in keys {
            black_box(call(black_box(*key)).await);
        }
    };
    // The first pass loads, and the second warms the processor's caches.
    pass(keys).await;
    pass(keys).await;
    let (start, mut hits) = (Instant::now(), 0);
    for batch in keys
        .chunks(BATCH)
        .cycle()
        .take_while(|_| start.elapsed() < SAMPLE)
    {
        pass(batch).await;
        hits += batch.len();
    }
    start.elapsed().as_nanos() as f64 / hits as f64
}

/// Keys whose ranks are log-uniform, which is Zipf with an exponent of 1, in a scattered order.
fn zipf() -> Vec<u64> {
    let mut state = 1_u64;
    let draw = |_| {
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
        let rank = (KEYS as f64).powf(state as f64 / u64::MAX as f64) as u64;
        rank * 61_803 % KEYS
    };
    (0..256 * BATCH).map(draw).collect()
}

fn main() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().expect("a runtime starts");
    runtime.block_on(async {
        for key in 0..KEYS {
            plain(key).await;
        }
        let zipf = zipf();
        let mut figures = [f64::INFINITY; 8];
        for turn in 0..TURNS {
            let samples = [
                time(&[1; BATCH], plain).await,
                time(&zipf, plain).await,
                time(&["product:0000000000000001"; BATCH], by_name).await,
                time(&["67e55044-10b1-426f-9247-bb680e5fe0c8"; BATCH], by_name).await,
                time(&[1; BATCH], dependent).await,
                time(&zipf, dependent).await,
                within_a_body(false, turn).await,
                within_a_body(true, turn).await,
            ];
            figures = std::array::from_fn(|nth| figures[nth].min(samples[nth]));
        }
        figures.iter().for_each(|figure| println!("{figure}"));
    });
}
