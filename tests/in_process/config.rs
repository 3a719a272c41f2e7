//! `Config`, as far as it concerns one process.

use stampede_cached::Config;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_second_install_is_an_error() {
    let _guard = isolate();
    Config::new().install().await.unwrap();
    assert!(matches!(
        Config::new().install().await,
        Err(Error::Config(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn when_disabled_callers_share_a_running_load_and_no_value_is_kept() {
    cached!(get, ttl = "1m");
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    assert_eq!(get(origin, 1).await, Ok(1));
    Config::new().disabled(true).install().await.unwrap();
    assert_eq!(herd(3, |_| get(origin, 1)).await, [Ok(2), Ok(2), Ok(2)]);
    get(origin, 1).invalidate().await.unwrap();
    assert_eq!([get(origin, 1).await, get(origin, 1).await], [Ok(3), Ok(4)]);
}
