//! A page is made from a list, and the list from a price. The first release knows nothing of that,
//! so beside it each value need only honour its own key, tags and function.

use harness::Deployment;

use crate::fleet::{both_ways, wait_for_listener};

#[test]
fn every_level_that_one_build_loads_is_a_hit_in_the_other() {
    both_ways(|redis, loader, reader| {
        assert_eq!(loader.ask("page k call"), "v1(v1(v1)) from Loaded");
        // Or the release would not be reading values that have dependencies.
        let expected = loader.build.has_dependencies();
        let has_field = redis.query::<bool>(&["HEXISTS", "stampede:v1:page('k')", "v0:deps"]);
        let has_tokens = !redis.keys("stampede:v1:#dep:*").is_empty();
        assert_eq!((has_field, has_tokens), (expected, expected));
        assert_eq!(reader.ask("page k call"), "v1(v1(v1)) from Redis");
        assert_eq!(reader.ask("list k call"), "v1(v1) from Redis");
        assert_eq!(reader.ask("price k call"), "v1 from Redis");
    });
}

#[test]
fn an_invalidated_price_reloads_the_page_where_both_builds_have_dependencies() {
    both_ways(|_, sender, holder| {
        let both = sender.build.has_dependencies() && holder.build.has_dependencies();
        holder.ask("page k call");
        let removals = [
            "price k invalidate",
            "invalidate_tag price:k",
            "price k invalidate_all",
        ];
        for (round, removal) in removals.into_iter().enumerate() {
            let text = format!("r{round}");
            holder.send(&format!("origin {text}"));
            sender.send(&format!("origin {text}"));
            sender.tell(removal);
            holder.hear_from(sender);
            // Each in turn is the first to read, and finds the old page in Redis.
            let page = [holder, sender][round % 2].ask("page k call");
            assert!(
                !both || page == format!("{text}({text}({text})) from Loaded"),
                "{removal}: {page}"
            );
        }
    });
}

#[test]
fn the_builds_take_turns_to_make_a_page() {
    both_ways(|_, first, second| {
        second.send("origin v2");
        assert_eq!(first.ask("price k call"), "v1 from Loaded");
        assert_eq!(second.ask("list k call"), "v2(v1) from Loaded");
        assert_eq!(first.ask("page k call"), "v1(v2(v1)) from Loaded");
        assert_eq!(second.ask("page k call"), "v1(v2(v1)) from Redis");
    });
}

#[test]
fn a_page_waits_for_the_other_builds_load_of_its_list() {
    both_ways(|redis, holder, waiter| {
        holder.hold("list k call");
        waiter.send("origin v2");
        waiter.send("page k call");
        wait_for_listener(redis, "list('k')");
        holder.finish();
        assert_eq!(waiter.answer(), "v2(v1(v1)) from Loaded");
    });
}

#[test]
fn a_nested_value_honours_the_other_builds_invalidations_of_itself() {
    both_ways(|_, sender, holder| {
        holder.ask("page k call");
        let removals = [
            "list k invalidate",
            "invalidate_tag list:k",
            "list k invalidate_all",
        ];
        for (round, removal) in removals.into_iter().enumerate() {
            holder.send(&format!("origin r{round}"));
            sender.tell(removal);
            sender.tell("page k invalidate");
            holder.hear_from(sender);
            let page = format!("r{round}(r{round}(v1))");
            assert_eq!(holder.ask("page k call"), format!("{page} from Loaded"));
            assert_eq!(sender.ask("page k call"), format!("{page} from Redis"));
        }
    });
}

/// The release leaves fields that it does not know in the hash when it commits.
#[test]
fn what_one_build_stored_beside_a_page_does_not_spoil_the_other_builds_next_one() {
    both_ways(|_, first, second| {
        first.ask("page k call");
        first.tell("price k invalidate");
        first.tell("list k invalidate");
        second.hear_from(first);
        second.send("origin v2");
        assert_eq!(second.ask("page k refresh"), "v2(v2(v2))");
        first.hear_from(second);
        assert_eq!(first.ask("page k call"), "v2(v2(v2)) from Redis");
    });
}
