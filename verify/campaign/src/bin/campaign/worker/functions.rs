//! The cached functions under test.

use std::collections::HashMap;

use stampede_cached::{Origin, stampede_cached};

use super::source::{Refused, Row, Source};
use crate::policy::{Function, JITTER, LEASE, MAX_LOADS, MERGE, STALE_IF_INVALIDATED, TAGS};

pub static DATABASE: Origin = Origin::new("database", MAX_LOADS);

pub fn tag(row: u32) -> String {
    format!("group:{}", row % TAGS)
}

macro_rules! cached {
    ($name:ident($row:ident), $function:ident, $($options:tt)*) => {
        #[stampede_cached(
            ttl = Function::$function.policy().ttl,
            capacity = Function::$function.policy().capacity,
            jitter = JITTER,
            skip(source),
            $($options)*
        )]
        pub async fn $name(source: &'static Source, $row: u32) -> Result<Row, Refused> {
            Ok(source.load(Function::$function, &[$row]).await?.remove(0))
        }
    };
    ($name:ident[$rows:ident], $function:ident, $($options:tt)*) => {
        #[stampede_cached(
            ttl = Function::$function.policy().ttl,
            capacity = Function::$function.policy().capacity,
            jitter = JITTER,
            strategy = "lock",
            lease = LEASE,
            batch = $rows,
            skip(source),
            $($options)*
        )]
        pub async fn $name(
            source: &'static Source,
            $rows: &[u32],
        ) -> Result<HashMap<u32, Row>, Refused> {
            let values = source.load(Function::$function, $rows).await?;
            Ok($rows.iter().copied().zip(values).collect())
        }
    };
}

cached! { plain(row), Plain, name = "plain", strategy = "lock", lease = LEASE }
cached! { xfetch(row), Xfetch, name = "xfetch", strategy = "xfetch", distributed, lease = LEASE }
cached! {
    swr(row), Swr, name = "swr", strategy = "swr", stale = Function::Swr.policy().stale,
    distributed, lease = LEASE, tags = [tag(row)]
}
cached! {
    lasting(row), Lasting, name = "lasting", strategy = "lock", lease = LEASE, tags = [tag(row)]
}
cached! { batch[rows], Batch, name = "batch", tags = [tag(rows[0])] }
cached! { local(row), Local, name = "local", tags = [tag(row)] }
cached! { direct(row), Direct, name = "direct", strategy = "lock", lease = LEASE }
cached! { large(row), Large, name = "large", strategy = "lock", lease = LEASE }
cached! { merged[rows], Merged, name = "merged", merge = MERGE, origin = DATABASE }
cached! {
    lagging(row), Lagging, name = "lagging", strategy = "lock", lease = LEASE, tags = [tag(row)]
}
cached! { nearby(row), Nearby, name = "nearby", tags = [tag(row)] }
cached! {
    routed(row), Routed, name = "routed", strategy = "lock", lease = LEASE, tags = [tag(row)]
}
cached! {
    board(row), Board, name = "board", strategy = "lock", lease = LEASE, tags = [tag(row)],
    stale_if_invalidated = STALE_IF_INVALIDATED
}
cached! { list(row), List, name = "list", strategy = "lock", lease = LEASE, origin = DATABASE }
cached! {
    page(row), Page, name = "page", strategy = "swr", stale = Function::Page.policy().stale,
    distributed, lease = LEASE
}
cached! { view(row), View, name = "view", inline }
cached! { shelf[rows], Shelf, name = "shelf", merge = MERGE, origin = DATABASE }
cached! { summary(row), Summary, name = "summary", strategy = "lock", lease = LEASE, inline }
cached! { digest(row), Digest, name = "digest", strategy = "lock", lease = LEASE }

/// Evaluates `$single` with `$call` as the call of `$key`, or `$batch` with it as the call of `$rows`
/// if its function is a batch. Each function's call has a type of its own, so no closure could do this.
macro_rules! with_call {
    ($source:expr, $key:expr, |$call:ident| $single:expr, batch($rows:expr) => $batch:expr) => {
        with_call!(@ $source, $key, $call, $single, $rows, $batch;
            Plain plain, Xfetch xfetch, Swr swr, Lasting lasting, Local local, Direct direct,
            Large large, Lagging lagging, Nearby nearby, Routed routed, List list, Page page,
            View view, Board board, Summary summary, Digest digest;
            Batch batch, Merged merged, Shelf shelf)
    };
    (@ $source:expr, $key:expr, $call:ident, $single:expr, $rows:expr, $batch:expr;
        $($function:ident $name:ident),*; $($batch_function:ident $batch_name:ident),*) => {
        match $key.0 {
            $(Function::$function => Box::pin(async {
                let $call = $crate::worker::functions::$name($source, $key.1);
                $single
            }).await,)*
            $(Function::$batch_function => Box::pin(async {
                let rows: &[u32] = $rows;
                let $call = $crate::worker::functions::$batch_name($source, rows);
                $batch
            }).await,)*
        }
    };
}
pub(super) use with_call;
