//! The estimated size of a value, by its type.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use axum::Json;
use axum::http::StatusCode;
use bytes::Bytes;

use crate::support::*;

const SIZE: usize = 20_000;

fn text() -> String {
    "x".repeat(SIZE)
}

#[derive(Clone, Serialize)]
struct Page {
    parts: Vec<Option<(u8, String)>>,
}

fn page() -> Page {
    let parts = vec![Some((0, "x".repeat(SIZE / 4))); 4];
    Page { parts }
}

/// It has no `Serialize`, and nothing on the heap.
#[derive(Clone, Copy)]
struct Row(#[allow(dead_code)] [u8; 100]);

fn rows<C: FromIterator<Row>>() -> C {
    (0..SIZE / 100).map(|_| Row([0; 100])).collect()
}

/// The bytes that a function of this type counts for one value, in units of `SIZE`.
macro_rules! size {
    ($type:ty: $value:expr) => {{
        #[stampede_cached(ttl = "1h", name = format!("size {}", line!()))]
        fn get() -> $type {
            $value
        }
        let _guard = isolate();
        let _ = get();
        counted()
    }};
}

fn counted() -> usize {
    (stampede_cached::stats()[0].bytes + SIZE / 2) / SIZE
}

#[tokio::test]
async fn text_bytes_collections_and_whatever_serialises_are_counted() {
    assert_eq!(size!(String: text()), 1);
    assert_eq!(size!(Vec<u8>: Vec::with_capacity(SIZE)), 1);
    assert_eq!(size!(Option<String>: Some(String::with_capacity(SIZE))), 1);
    assert_eq!(size!(Bytes: text().into()), 1);
    assert_eq!(size!(Arc<str>: text().into()), 1);
    assert_eq!(size!(Box<[Row]>: rows()), 1);
    assert_eq!(size!(VecDeque<Row>: rows()), 1);
    assert_eq!(
        size!(serde_json::Value: serde_json::json!({"a": [text(), text()]})),
        2
    );
    assert_eq!(size!(Json<Page>: Json(page())), 1);
    assert_eq!(size!((Vec<Row>, u64): (rows(), 0)), 1);
    assert_eq!(size!((Vec<Row>, u64, bool): (rows(), 0, true)), 1);
    assert_eq!(
        size!((StatusCode, Bytes): (StatusCode::OK, text().into())),
        1
    );
    assert_eq!(
        size!(HashMap<String, Vec<Row>>: [(text(), rows())].into()),
        2
    );
    assert_eq!(size!(BTreeMap<u8, Vec<Row>>: [(0, rows())].into()), 1);
    type Deep = Result<Option<Arc<Vec<Arc<Page>>>>, ()>;
    assert_eq!(
        size!(Deep: Ok(Some(vec![page().into(), page().into()].into()))),
        2
    );
}

#[tokio::test]
async fn small_json_values_count_for_the_room_that_they_take() {
    use serde_json::{Value, json};
    // An object is at least one node of a B-tree, of over 600 bytes, and any value is 32.
    assert!((7..=9).contains(&size!(Value: vec![json!({"id": 1}); 200].into())));
    assert!((2..=4).contains(&size!(Value: vec![1; 1000].into())));
}

#[tokio::test]
async fn an_arc_that_was_already_shared_weighs_a_pointer() {
    static SHARED: std::sync::LazyLock<Arc<Page>> = std::sync::LazyLock::new(|| page().into());
    assert_eq!(size!(Arc<Page>: SHARED.clone()), 0);
    assert_eq!(
        size!(Vec<Arc<Page>>: vec![SHARED.clone(), page().into()]),
        1
    );
}

#[tokio::test]
async fn a_value_that_cannot_be_walked_is_still_cached() {
    #[derive(Clone, Serialize)]
    struct Loop(Arc<Mutex<Vec<Loop>>>);
    #[derive(Clone)]
    struct Panics(#[allow(dead_code)] String);
    impl Serialize for Panics {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            unimplemented!()
        }
    }
    #[derive(Clone, Serialize)]
    struct Chain(Option<Arc<Chain>>, Option<Arc<Chain>>);

    assert_eq!(size!((String, Panics): (text(), Panics(text()))), 1);
    assert_eq!(size!(Arc<dyn Send + Sync>: Arc::new(text())), 0);
    // It has 2^100 paths.
    fn doubled(chain: Option<Arc<Chain>>, _: u8) -> Option<Arc<Chain>> {
        Some(Arc::new(Chain(chain.clone(), chain)))
    }
    assert_eq!(size!(Chain: Chain((0..100).fold(None, doubled), None)), 0);
    // Its `Serialize` would take a lock that it holds.
    assert_eq!(
        size!(Loop: {
            let it = Loop(Arc::default());
            it.0.lock().unwrap().push(it.clone());
            it
        }),
        0
    );
}

#[tokio::test]
async fn a_batch_counts_each_value() {
    #[stampede_cached(ttl = "1h", batch = ids)]
    async fn pages(ids: &[u8]) -> HashMap<u8, Page> {
        ids.iter().skip(1).map(|id| (*id, page())).collect()
    }
    let _guard = isolate();
    pages(&[1, 2, 3]).await;
    assert_eq!(counted(), 2);
}

#[tokio::test]
async fn a_cache_counts_text_and_bytes() {
    fn size<V: Clone + Send + Sync + 'static>(value: V) -> usize {
        let _guard = isolate();
        let cache = Cache::<(), V, ()>::builder("sizes")
            .ttl(HOUR)
            .build()
            .unwrap();
        assert!(cache.blocking_get_with((), || Ok(value)).is_ok());
        counted()
    }
    assert_eq!(size(text()), 1);
    assert_eq!(size(Some(Arc::new(text().into_bytes()))), 1);
    assert_eq!(size(vec![Bytes::from(text()); 2]), 2);
    assert_eq!(size(Arc::<str>::from(text())), 1);
    assert_eq!(size(text().into_boxed_str()), 1);
    assert_eq!(size(text().into_bytes().into_boxed_slice()), 1);
    assert_eq!(size(std::borrow::Cow::<str>::from(text())), 1);
    assert_eq!(size(Arc::new(vec![text()])), 1);
}

#[tokio::test]
async fn under_a_weigher_a_value_is_not_serialised() {
    static IS_SERIALISED: AtomicBool = AtomicBool::new(false);
    #[derive(Clone)]
    struct Watched(#[allow(dead_code)] String);
    impl Serialize for Watched {
        fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            IS_SERIALISED.store(true, SeqCst);
            to.serialize_unit()
        }
    }
    #[stampede_cached(ttl = "1h", weigher = |_| 1)]
    async fn get() -> Watched {
        Watched(text())
    }
    let _guard = isolate();
    get().await;
    assert!(!IS_SERIALISED.load(SeqCst));
}
