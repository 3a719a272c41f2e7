//! Generated code takes no name from its surroundings, and the user's names keep their meaning.

use super::assert_cached;
use crate::support::*;

/// Functions that use every helper of the expansion, in terms of absolute paths alone.
macro_rules! every_option {
    () => {
        type Text = ::std::string::String;
        type Outcome = ::std::result::Result<::std::option::Option<u8>, ::stampede_cached::Error>;

        #[derive(::std::clone::Clone)]
        pub struct Shop;

        impl Shop {
            #[::stampede_cached::stampede_cached(
                name = ::std::module_path!(), ttl = "1m", strategy = "xfetch", beta = 2.0, jitter = 0.1,
                stale = "1s", distributed, lease = "1s", none_ttl = "1s", on_timeout = "error",
                ttl_for = |_| ::std::time::Duration::MAX, weigher = |_| 1, transient = |_| true,
                capacity = 10, version = 2, skip(self), secret(_token), tags = [a],
                fallback = ::std::option::Option::Some(b)
            )]
            pub async fn single(&self, _token: ::std::option::Option<&Text>, (a, b): (u8, u8)) -> Outcome {
                let Self = self;
                ::std::result::Result::Ok(::std::option::Option::Some(a + b))
            }
        }

        #[::stampede_cached::stampede_cached(ttl = "1m", batch = ids, inline, tags = [ids[0]], fallback = 0)]
        pub async fn batch(ids: &[u8]) -> ::std::collections::BTreeMap<u8, u8> {
            ::std::convert::From::from([(ids[0], 1)])
        }

        #[::stampede_cached::stampede_cached(ttl = ttl, error = "unshared", handle = blocking_key)]
        pub fn blocking(ttl: ::std::time::Duration) -> Outcome {
            ::std::result::Result::Ok(::std::option::Option::Some(1))
        }

        #[::stampede_cached::stampede_cached(
            ttl = *ttl, batch = ids, not_send, skip(calls, ttl), handle = local_key
        )]
        pub async fn local(
            calls: &mut u8,
            ttl: &::std::time::Duration,
            ids: &[u8],
        ) -> ::std::collections::BTreeMap<u8, u8> {
            *calls += 1;
            ::std::convert::From::from([(ids[0], *calls)])
        }
    };
}

#[no_implicit_prelude]
mod bare {
    every_option!();
}

#[allow(dead_code, non_snake_case, unused_macros)]
mod shadowed {
    struct Option;
    struct Some;
    struct None;
    struct Result;
    struct Ok;
    struct Err;
    struct Box;
    struct Vec;
    struct String;
    struct Duration;
    struct Call;
    trait Send {}
    trait Future {}
    trait From {}
    trait Load {}
    mod core {}
    mod std {}
    mod stampede_cached {}
    macro_rules! concat {
        () => {};
    }
    macro_rules! line {
        () => {};
    }
    macro_rules! option_env {
        () => {};
    }

    /// Its methods take `self` by value, so a method call would prefer them to inherent ones.
    trait Everything: Sized {
        fn handle(self) {}
        fn lend(self) {}
        fn map(self) {}
        fn shape(self) {}
    }
    impl<T> Everything for T {}

    every_option!();
}

#[tokio::test(start_paused = true)]
async fn no_prelude_and_a_shadowed_one_make_no_difference() {
    let _guard = isolate();
    assert_eq!(bare::Shop.single(None, (1, 2)).await.unwrap(), Some(3));
    assert_eq!(bare::Shop.single(None, (1, 2)).peek().await, Some(Some(3)));
    assert_eq!(shadowed::Shop.single(None, (1, 2)).await.unwrap(), Some(3));
    assert_eq!(bare::batch(&[7]).await, [(7, 1)].into());
    assert_eq!(shadowed::batch(&[7]).await, [(7, 1)].into());
    let ttl = secs(60);
    assert_eq!(bare::blocking(ttl).unwrap(), Some(1));
    assert_eq!(bare::blocking_key(ttl).peek().await, Some(Some(1)));
    assert_eq!(bare::local(&mut 0, &ttl, &[7]).await, [(7, 1)].into());
    bare::local_key(&[7]).invalidate().await.unwrap();
    assert_eq!(bare::local(&mut 1, &ttl, &[7]).await, [(7, 2)].into());
}

#[tokio::test(start_paused = true)]
async fn arguments_may_have_the_names_of_generated_locals() {
    #[stampede_cached(ttl = "1m", tags = [__tags])]
    async fn sum((a, b): (u8, u8), arg0: u8, __key: u8, __shape: u8, __slot: u8, __tags: u8) -> u8 {
        a + b + arg0 + __key + __shape + __slot + __tags
    }
    let _guard = isolate();
    assert_cached(127, || sum((1, 2), 4, 8, 16, 32, 64)).await;
}

#[tokio::test(start_paused = true)]
async fn a_declarative_macro_and_its_caller_each_keep_their_own_names() {
    macro_rules! define {
        ($name:ident($theirs:ident) $key:expr => $body:expr) => {
            #[stampede_cached(name = "namesakes", ttl = "1m", key = (id, $key), tags = [id, $key])]
            async fn $name(id: u32, $theirs: u32) -> u32 {
                10 * id + $body
            }
        };
    }
    define!(namesakes(id) id => id);
    let _guard = isolate();
    assert_cached(12, || namesakes(1, 2)).await;
    assert_cached(21, || namesakes(2, 1)).await;
    assert_eq!(namesakes(1, 2).key(), "namesakes(1,2)");
}

#[tokio::test(start_paused = true)]
async fn self_patterns_attributes_and_ids_may_come_from_a_macros_caller() {
    #[derive(Clone)]
    struct Shop(u8);
    macro_rules! define {
        ($this:ident, $(#[$meta:meta] $off:ident)*, $pattern:pat, $ids:ident, ($($key:expr),*), $body:block) => {
            impl Shop {
                #[stampede_cached(ttl = "1m", batch = $ids, key = ($($key),*))]
                async fn get(&$this, $(#[$meta] $off: Missing,)* $pattern: (u8, u8), $ids: Vec<u8>)
                    -> std::collections::HashMap<u8, u8> $body
            }
        };
    }
    define!(
        self,
        #[cfg(not(test))]
        off,
        (a, _),
        ids,
        (self.0, a, ids),
        { ids.iter().map(|id| (*id, self.0 + a + id)).collect() }
    );
    let _guard = isolate();
    assert_eq!(Shop(1).get((2, 0), vec![4]).await, [(4, 7)].into());
    assert_eq!(Shop(2).get((2, 0), vec![4]).await, [(4, 8)].into());
}

#[tokio::test(start_paused = true)]
async fn the_users_own_macros_format_self_and_leave_plain_text_alone() {
    macro_rules! say {
        ($($format:tt)*) => { format!($($format)*) };
    }
    macro_rules! at_level {
        ($level:literal, $format:literal) => {
            format!("{}{}", $level, format_args!($format))
        };
    }
    macro_rules! route {
        ($path:literal) => {
            $path.to_owned()
        };
    }
    #[derive(Clone, Debug)]
    struct Shop;
    impl Shop {
        #[stampede_cached(ttl = "1m", skip(self))]
        async fn describe(&self) -> [String; 4] {
            [
                say!("{self:?}"),
                at_level!("!", "{self:#?}"),
                say!("{:?}", self),
                route!("/{self}"),
            ]
        }
    }
    let _guard = isolate();
    assert_eq!(Shop.describe().await, ["Shop", "!Shop", "Shop", "/{self}"]);
}

#[tokio::test]
async fn a_pattern_in_an_options_closure_may_have_an_arguments_name() {
    #[stampede_cached(ttl = "1m", transient = |error| matches!(error, Some(id) if *id > 0))]
    async fn find(id: u32) -> Result<u32, Option<u32>> {
        Ok(id)
    }
    let _guard = isolate();
    assert_eq!(find(1).await, Ok(1));
}
