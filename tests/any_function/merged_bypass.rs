//! `merge` limits a run of the body also when the cache is bypassed.

use std::collections::BTreeMap;

use stampede_cached::Config;

use crate::support::*;

#[stampede_cached(ttl = "1m", batch = ids, merge = 10, skip(origin))]
async fn sizes(origin: Origin, ids: &[u32]) -> Result<BTreeMap<u32, usize>, Failure> {
    origin.read().await?;
    Ok(ids.iter().map(|id| (*id, ids.len())).collect())
}

#[tokio::test(start_paused = true)]
async fn a_bypass_and_a_disabled_cache_take_several_runs_and_a_bypass_stops_at_an_error() {
    let _guard = isolate();
    let (origin, ids) = (Origin::taking(ms(50)), Vec::from_iter(0..25));
    let expected = BTreeMap::from_iter(ids.iter().map(|id| (*id, if *id < 20 { 10 } else { 5 })));
    assert_eq!(sizes(origin, &ids).bypass().await.unwrap(), expected);
    origin.fail(Failure::Down);
    assert_eq!(sizes(origin, &ids).bypass().await, Err(Failure::Down));
    assert_eq!((origin.loads(), origin.peak()), (4, 1));

    let origin = Origin::taking(ms(50));
    Config::new().disabled(true).install().await.unwrap();
    assert_eq!(sizes(origin, &ids).await.unwrap(), expected);
}
