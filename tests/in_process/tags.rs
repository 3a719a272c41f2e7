//! `tags` and `invalidate_tag`. `invalidation` has their races with loads.

use stampede_cached::invalidate_tag;

use crate::support::*;

#[stampede_cached(ttl = "1m", skip(origin), tags = [format!("category:{}", id / 10), "products"])]
async fn product(origin: Origin, id: u32) -> u32 {
    origin.value().await + id
}

async fn cached_products(origin: Origin) -> Vec<u32> {
    let mut ids = Vec::new();
    for id in [1, 2, 11, 101] {
        ids.extend(product(origin, id).peek().await.map(|_| id));
    }
    ids
}

#[tokio::test(start_paused = true)]
async fn a_tag_removes_exactly_the_entries_that_carry_it() {
    let _guard = isolate();
    let origin = Origin::instant();
    join_all([1, 2, 11, 101].map(|id| product(origin, id))).await;
    for unused in ["category", "Products", "", "category:*"] {
        invalidate_tag(unused).await.unwrap();
    }
    assert_eq!(cached_products(origin).await, [1, 2, 11, 101]);
    invalidate_tag("category:1").await.unwrap();
    assert_eq!(cached_products(origin).await, [1, 2, 101]);
    invalidate_tag("category:0").await.unwrap();
    assert_eq!(cached_products(origin).await, [101]);
    invalidate_tag("products").await.unwrap();
    assert!(cached_products(origin).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_tag_works_again_for_values_loaded_or_set_after_its_invalidation() {
    let _guard = isolate();
    let origin = Origin::instant();
    for _ in 0..3 {
        product(origin, 1).await;
        product(origin, 2).set(77).await.unwrap();
        assert_eq!(cached_products(origin).await, [1, 2]);
        invalidate_tag("category:0").await.unwrap();
        assert!(cached_products(origin).await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_tag_spans_functions_and_can_read_self_and_borrowed_arguments() {
    #[derive(Clone)]
    struct Shop {
        origin: Origin,
        tenant: String,
    }
    impl Shop {
        #[stampede_cached(ttl = "1m", key = group, tags = [self.tenant, group])]
        async fn count(&self, group: &str) -> usize {
            self.origin.value().await as usize + group.len()
        }
    }
    let _guard = isolate();
    let origin = Origin::instant();
    let shop = Shop {
        origin,
        tenant: "acme".into(),
    };
    product(origin, 1).await;
    for tag in ["acme", "products"] {
        shop.count("products").await;
        invalidate_tag(tag).await.unwrap();
        assert_eq!(shop.count("products").peek().await, None);
    }
    assert!(cached_products(origin).await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn invalidating_many_other_tags_disturbs_neither_entries_nor_loads() {
    let _guard = isolate();
    let origin = Origin::taking(ms(50));
    product(origin, 1).await;
    let running = start(product(origin, 11)).await;
    for other in 0..20_000 {
        invalidate_tag(&format!("user:{other}")).await.unwrap();
    }
    running.await;
    assert_eq!(cached_products(origin).await, [1, 11]);
}

#[tokio::test(start_paused = true)]
async fn a_tag_still_holds_after_a_long_time_and_many_other_tags() {
    cached!(lasting, ttl = "1h", tags = ["lasting"]);
    let _guard = isolate();
    let origin = Origin::instant();
    lasting(origin, 1).await.unwrap();
    herd(3000, |i| product(origin, i * 10)).await;
    sleep(secs(1800)).await;
    assert_eq!(lasting(origin, 1).peek().await, Some(1));
    invalidate_tag("lasting").await.unwrap();
    assert_eq!(lasting(origin, 1).peek().await, None);
}
