//! Any bytes from Redis are a value or a miss, and a value survives being stored again.
#![no_main]

use cached_runtime::__private::fuzzing::{decode, encode, is_meta};
use fuzz::Tree;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert!(!is_meta(bytes) || bytes.len() > 16);
    if let Some(tree) = decode::<Tree>(bytes) {
        assert!(encode(tree.clone()).is_none_or(|again| decode(&again) == Some(tree)));
    }
    if let Some(nested) = decode::<Option<Option<Option<()>>>>(bytes) {
        assert_eq!(encode(nested).as_deref(), Some(bytes));
    }
    // Bytes alone seldom spell a deep tree, so one is also built from them.
    if let Ok(tree) = arbitrary::Unstructured::new(bytes).arbitrary::<Tree>() {
        assert!(encode(tree.clone()).is_none_or(|stored| decode(&stored) == Some(tree)));
    }
});
