//! Any text is a duration or an error with a fix, and a duration reads back as it is printed.
#![no_main]

#[path = "../../../../cached-macros/src/duration.rs"]
mod duration;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match duration::parse(text) {
        Ok(span) => {
            let printed = format!("{}s {}ns", span.as_secs(), span.subsec_nanos());
            assert_eq!(duration::parse(&printed), Ok(span));
        }
        Err(message) => assert!(message.contains("write") || message.contains("use")),
    }
});
