//! Keys are equal exactly when their arguments are, and are short, plain text whatever those hold.
#![no_main]

use cached_runtime::__private::fuzzing::{key_text, parse_key};
use fuzz::Tree;

libfuzzer_sys::fuzz_target!(|input: (Tree, Tree, &str)| {
    let (first, second, text) = input;
    let key = key_text(&first);
    assert_eq!(key == key_text(&second), first == second);
    assert!(key.len() <= 200);
    assert!(
        key.bytes()
            .all(|byte| matches!(byte, b' '..=b'~') && !b"{}\"\\".contains(&byte))
    );
    assert!(parse_key(text).is_none_or(|parsed| parsed == text));
});
