//! Beside the user's own macros, and while a body is being typed. Each gives one error.

use stampede_cached::stampede_cached;

macro_rules! say {
    ($($format:tt)*) => { format!($($format)*) };
}

#[derive(Clone)]
struct Shop(u32);

impl std::fmt::Display for Shop {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl Shop {
    #[stampede_cached(ttl = "5m", key = self.0)]
    async fn self_in_a_string_that_may_be_plain_text(&self) -> String {
        say!("{self}")
    }

    #[stampede_cached(ttl = "5m", key = (self.0, id))]
    async fn half_typed_method(&self, id: u32) -> u32 {
        let total = id.max(self.0 + );
        total + self.0
    }
}

#[stampede_cached(ttl = "5m")]
async fn half_typed(text: &str) -> usize {
    text.len().
}

#[stampede_cached(ttl = "5m")]
async fn lacks_a_semicolon(id: u32) -> u32 {
    let next = id + 1
    next
}

macro_rules! define {
    ($theirs:ident) => {
        #[stampede_cached(ttl = "5m", skip(db))]
        async fn two_arguments_with_one_name(db: u32, $theirs: u32) -> u32 {
            db + $theirs
        }
    };
}

define!(db);

#[stampede_cached(ttl = "5m", skip(prob))]
async fn typo_beside_a_cfg(#[cfg(unix)] probe: u32) -> u32 {
    probe
}

async fn callers() {
    half_typed("text").invalidate().await.unwrap();
    lacks_a_semicolon(1).invalidate().await.unwrap();
    Shop(1).half_typed_method(1).invalidate().await.unwrap();
}

fn main() {}
