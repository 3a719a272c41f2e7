//! Each build honours the other's invalidations.

use crate::fleet::{Build, both_ways};

/// The orders that take a key away and overrule its load. Each has a key of its own.
fn removals(function: &str) -> [(&'static str, String); 3] {
    [
        ("a", format!("{function} a invalidate")),
        ("b", format!("invalidate_tag {function}:b")),
        ("c", format!("{function} c invalidate_all")),
    ]
}

#[test]
fn an_invalidation_removes_the_other_builds_value_from_its_memory_and_from_redis() {
    both_ways(|_, sender, holder| {
        for function in ["price", "local"] {
            for (key, removal) in removals(function) {
                let call = format!("{function} {key} call");
                assert_eq!(holder.ask(&call), "v1 from Loaded");
                assert_eq!(holder.ask(&call), "v1 from Memory");
                sender.tell(&removal);
                holder.hear_from(sender);
                assert_eq!(holder.ask(&call), "v1 from Loaded", "{removal}");
            }
        }
    });
}

#[test]
fn invalidate_if_removes_the_other_builds_value() {
    both_ways(|_, sender, holder| {
        assert_eq!(holder.ask("price k call"), "v1 from Loaded");
        sender.tell("price k invalidate_if");
        holder.hear_from(sender);
        assert_eq!(holder.ask("price k call"), "v1 from Loaded");
    });
}

#[test]
fn an_invalidation_overrules_the_other_builds_running_load() {
    both_ways(|_, sender, loader| {
        sender.send("origin v2");
        for (key, removal) in removals("price") {
            let call = format!("price {key} call");
            loader.hold(&call);
            sender.tell(&removal);
            loader.finish();
            assert_eq!(sender.ask(&call), "v2 from Loaded", "{removal}");
            loader.hear_from(sender);
            assert_eq!(loader.ask(&call), "v2 from Redis", "{removal}");
        }
    });
}

#[test]
fn an_invalidation_leaves_the_other_builds_other_keys_alone() {
    both_ways(|_, sender, holder| {
        assert_eq!(holder.ask("price kept call"), "v1 from Loaded");
        sender.tell("price other invalidate");
        sender.tell("invalidate_tag price:other");
        sender.tell("list other invalidate_all");
        holder.hear_from(sender);
        assert_eq!(holder.ask("price kept call"), "v1 from Memory");
        assert_eq!(sender.ask("price kept call"), "v1 from Redis");
    });
}

#[test]
fn twenty_thousand_keys_or_tags_leave_the_releases_other_values_alone() {
    // In the first, a middle and the last request of the bulk, whose keys are sorted as text.
    let removed = ["price 0 call", "price 19999 call", "price 9999 call"];
    let kept = ["price kept call", "page kept call", "local kept call"];
    both_ways(|_, sender, holder| {
        // The releases cannot send a bulk.
        if sender.build != Build::Today {
            return;
        }
        for call in removed.iter().chain(&kept) {
            assert!(holder.ask(call).ends_with("from Loaded"), "{call}");
        }
        for bulk in [
            "invalidate_prices keys 20000",
            "invalidate_prices tags 20000",
        ] {
            sender.tell(bulk);
            holder.hear_from(sender);
            for call in kept {
                let answer = holder.ask(call);
                assert!(answer.ends_with("from Memory"), "{bulk}, {call}: {answer}");
            }
            for call in removed {
                assert_eq!(holder.ask(call), "v1 from Loaded", "{bulk}, {call}");
            }
        }
        assert_eq!(sender.ask("price kept call"), "v1 from Redis");
    });
}
