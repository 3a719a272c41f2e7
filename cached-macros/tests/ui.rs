//! What the compiler says to a mistake. Needs no server. What must compile is in the main crate's
//! `tests/in_process` and `tests/any_function`.
//!
//! `TRYBUILD=overwrite cargo test --package cached-macros --test ui` rewrites the expected messages;
//! read them before you commit them.

use std::time::Duration;

use stampede_cached::{Cache, Error};

#[test]
fn each_mistake_gives_its_own_message() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}

/// An option's value as the builder takes it. The table's durations are whole seconds.
macro_rules! argument {
    (ttl $text:expr) => { argument!(duration $text) };
    (stale $text:expr) => { argument!(duration $text) };
    (idle $text:expr) => { argument!(duration $text) };
    (lease $text:expr) => { argument!(duration $text) };
    (wait_timeout $text:expr) => { argument!(duration $text) };
    (load_timeout $text:expr) => { argument!(duration $text) };
    (duration $text:expr) => { Duration::from_secs($text.trim_end_matches('s').parse().unwrap()) };
    (fallback $value:expr) => { |_| $value };
    ($other:ident $value:expr) => { $value };
}

macro_rules! refused {
    ($($case:ident: $culprit:ident in ($($option:ident = $value:expr),*);)*) => {
        [$({
            let builder = Cache::<u32, u32, String>::builder("refused");
            let built = builder$(.$option(argument!($option $value)))*.build();
            (stringify!($case), stringify!($culprit), built.err())
        }),*]
    };
}

#[test]
fn the_builder_refuses_what_the_attribute_refuses() {
    let compiler = include_str!("ui/contradictions.stderr");
    for (case, culprit, error) in include!("ui/contradictions.table") {
        let Some(Error::Config(message)) = error else {
            panic!("{case}: the builder gave {error:?}");
        };
        assert!(message.contains(culprit), "{case}: {message}");
        let errors = compiler.matches(&format!(" {case}: ")).count();
        assert_eq!(errors, 1, "{case}: the attribute gave {errors} errors");
    }
}

#[test]
fn the_builder_refuses_what_only_a_running_program_can_get_wrong() {
    let builder = || Cache::<u32, u32, String>::builder("refused").ttl(Duration::from_secs(60));
    for (builder, expected) in [
        (Cache::builder("refused"), "ttl"),
        (builder().jitter(f64::NAN), "jitter"),
        (builder().strategy("xfetch").beta(f64::NAN), "beta"),
        (builder().strategy("xfetch").beta(f64::INFINITY), "beta"),
        (builder().on_timeout("error"), "timeout_error"),
        (
            builder().load_timeout(Duration::from_secs(1)),
            "timeout_error",
        ),
    ] {
        let message = builder.build().expect_err(expected).to_string();
        assert!(message.contains(expected), "{message}");
    }
}
