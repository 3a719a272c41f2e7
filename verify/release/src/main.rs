//! One process of a fleet. It is built against the release too, so it uses only the released API,
//! except under the feature `today`.
//!
//! It takes Redis's URL as its argument, and an order on each line of its input. An answer is a line
//! that starts with `= `. Any other line is a warning from the library.

mod functions;
mod origin;

use std::fmt::Debug;
use std::time::Duration;

use stampede_cached::{Call, Config, Load};
use tracing_subscriber::filter::LevelFilter;

use functions::Answer;

fn answer(text: &str) {
    println!("= {text}");
}

fn told(result: Result<impl Sized, impl Debug>) -> String {
    result.map_or_else(|error| format!("{error:?}"), |_| "ok".into())
}

async fn apply(call: Call<impl Load<Output = Answer>>, method: &[&str]) -> String {
    let text = |answer: Answer| answer.map_or_else(|error| error, |value| value.text);
    match *method {
        ["call"] => {
            let (answer, outcome) = call.detailed().await;
            format!("{} from {:?}", text(answer), outcome.source)
        }
        ["refresh"] => text(call.refresh().await),
        ["set", text] => told(call.set(text.into()).await),
        ["invalidate"] => told(call.invalidate().await),
        ["invalidate_if"] => told(call.invalidate_if(|_| true).await),
        ["invalidate_all"] => told(call.invalidate_all().await),
        _ => panic!("there is no method {method:?}"),
    }
}

async fn obey(order: &[&str]) -> String {
    use functions::{brief, guarded, list, local, page, price, prices, search};
    match *order {
        ["loads"] => origin::loads().to_string(),
        ["bad_entries"] => {
            let stats = stampede_cached::stats();
            stats.iter().map(|s| s.bad_entries).sum::<u64>().to_string()
        }
        ["invalidate_tag", tag] => told(stampede_cached::invalidate_tag(tag).await),
        #[cfg(feature = "today")]
        ["invalidate_prices", by, count] => {
            let keys = (0..count.parse::<u32>().unwrap()).map(|key| key.to_string());
            let bulk = stampede_cached::Invalidation::new();
            told(match by {
                "keys" => bulk.keys(keys.map(price)).await,
                "tags" => bulk.tags(keys.map(|key| format!("price:{key}"))).await,
                _ => panic!("there is no invalidation by {by}"),
            })
        }
        ["prices", ref keys @ ..] => {
            let keys: Vec<String> = keys.iter().map(|&key| key.into()).collect();
            let found = prices(&keys).await;
            let text = |key| found.get(key).map_or("absent", |value| &value.text);
            keys.iter().map(text).collect::<Vec<_>>().join(" ")
        }
        ["price", key, ref method @ ..] => apply(price(key.into()), method).await,
        ["list", key, ref method @ ..] => apply(list(key.into()), method).await,
        ["page", key, ref method @ ..] => apply(page(key.into()), method).await,
        ["local", key, ref method @ ..] => apply(local(key.into()), method).await,
        ["brief", key, ref method @ ..] => apply(brief(key.into()), method).await,
        ["guarded", key, ref method @ ..] => apply(guarded(key.into()), method).await,
        ["search", key, ref method @ ..] => apply(search(key.into(), key.into()), method).await,
        _ => panic!("there is no order {order:?}"),
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    tracing_subscriber::fmt()
        .with_max_level(LevelFilter::WARN)
        .init();
    let url = std::env::args().nth(1).expect("give the URL of a Redis");
    // So long that a busy machine does not pass for an outage.
    let config = Config::new().redis(&url).timeout(Duration::from_secs(10));
    config.install().await.expect("cannot join the fleet");
    answer("ready");

    // Blocking is harmless here: this thread is not one of the runtime's workers.
    for line in std::io::stdin().lines() {
        let line = line.expect("cannot read an order");
        match *line.split(' ').collect::<Vec<_>>() {
            ["origin", text] => origin::set(text),
            ["hold"] => origin::hold(),
            ["finish"] => origin::finish(),
            _ => {
                tokio::spawn(async move {
                    answer(&obey(&line.split(' ').collect::<Vec<_>>()).await);
                });
            }
        }
    }
}
