use std::time::Duration;

use stampede_cached::stampede_cached;

macro_rules! refused {
    ($($case:ident: $culprit:ident in $options:tt;)*) => {$(
        #[stampede_cached $options]
        async fn $case() -> Result<u32, String> {
            Ok(Duration::ZERO.subsec_nanos())
        }
    )*};
}

include!("contradictions.table");

fn main() {}
