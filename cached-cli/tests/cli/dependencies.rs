//! What `get` says of a value that was made from others.

use harness::Redis;
use serde_json::json;
use stampede_cached::{Source, depends_on, stampede_cached};

use crate::support::{Cli, Member};

#[stampede_cached(name = "exchange", ttl = "1h")]
async fn rate(currency: &str) -> u32 {
    currency.len() as u32
}

#[stampede_cached(name = "page", ttl = "1h", distributed, capacity = 0)]
async fn page() -> u32 {
    depends_on("sale\n\u{1b}[2J");
    rate("EUR").await
}

#[test]
fn get_lists_a_values_dependencies_and_says_which_is_dead() {
    let redis = Redis::start();
    let (cli, member) = (Cli::on(&redis), Member::of(&redis));
    member.run(page);
    let listed = |dead: bool| {
        json!([
            {"kind": "all tags", "name": "", "dead": false},
            {"kind": "function", "name": "exchange", "dead": false},
            {"kind": "key", "name": "exchange('EUR')", "dead": dead},
            {"kind": "tag", "name": "sale\n\u{1b}[2J", "dead": false},
        ])
    };
    let shown = || cli.json(&["get", "page()"])[0]["values"][0]["dependencies"].clone();
    assert_eq!(shown(), listed(false));
    let text = cli.text(&["get", "page()"]);
    assert!(!text.contains("dead") && !text.contains('\u{1b}'), "{text}");

    cli.text(&["invalidate", "key", "exchange('EUR')"]);
    assert_eq!(shown(), listed(true));
    let text = cli.text(&["get", "page()"]);
    assert!(text.contains("state      dead"), "{text}");
    assert!(
        text.contains("depends on key exchange('EUR') (dead)\n"),
        "{text}"
    );
    assert_eq!(member.run(|| page().detailed()).1.source, Source::Loaded);
}
