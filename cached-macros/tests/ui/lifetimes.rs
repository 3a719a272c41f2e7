//! Mistakes that only the borrow checker finds.

use stampede_cached::stampede_cached;

#[stampede_cached(ttl = "5m")]
async fn parameter_is_not_static<T: serde::Serialize + Send>(_value: T) {}

#[derive(Clone)]
struct Repository<'a>(&'a str);

impl Repository<'_> {
    #[stampede_cached(ttl = "5m", skip(self))]
    async fn self_holds_a_borrow(&self) -> usize {
        self.0.len()
    }
}

fn main() {}
