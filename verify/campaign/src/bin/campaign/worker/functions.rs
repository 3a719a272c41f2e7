//! The cached functions under test.

use std::collections::HashMap;

use stampede_cached::stampede_cached;

use super::origin::{Origin, Refused, Row};
use crate::policy::{Function, JITTER, LEASE, TAGS};

pub fn tag(row: u32) -> String {
    format!("group:{}", row % TAGS)
}

macro_rules! cached {
    ($name:ident($row:ident), $function:ident, $($options:tt)*) => {
        #[stampede_cached(
            ttl = Function::$function.policy().ttl,
            capacity = Function::$function.policy().capacity,
            jitter = JITTER,
            skip(origin),
            $($options)*
        )]
        pub async fn $name(origin: &'static Origin, $row: u32) -> Result<Row, Refused> {
            Ok(origin.load(Function::$function, &[$row]).await?.remove(0))
        }
    };
}

cached!(
    plain(row),
    Plain,
    name = "plain",
    strategy = "lock",
    lease = LEASE
);
cached!(
    xfetch(row),
    Xfetch,
    name = "xfetch",
    strategy = "xfetch",
    distributed,
    lease = LEASE
);
cached!(
    swr(row),
    Swr,
    name = "swr",
    strategy = "swr",
    stale = Function::Swr.policy().stale,
    distributed,
    lease = LEASE,
    tags = [tag(row)]
);
cached!(
    lasting(row),
    Lasting,
    name = "lasting",
    strategy = "lock",
    lease = LEASE,
    tags = [tag(row)]
);
cached!(local(row), Local, name = "local", tags = [tag(row)]);
cached!(
    direct(row),
    Direct,
    name = "direct",
    strategy = "lock",
    lease = LEASE
);

#[stampede_cached(
    name = "batch",
    ttl = Function::Batch.policy().ttl,
    capacity = Function::Batch.policy().capacity,
    jitter = JITTER,
    strategy = "lock",
    lease = LEASE,
    batch = rows,
    tags = [tag(rows[0])],
    skip(origin)
)]
pub async fn batch(origin: &'static Origin, rows: &[u32]) -> Result<HashMap<u32, Row>, Refused> {
    let values = origin.load(Function::Batch, rows).await?;
    Ok(rows.iter().copied().zip(values).collect())
}

/// Evaluates `$single` with `$call` as the call of `$key`, or `$batch` if its function is the batch.
/// Each function's call has a type of its own, so no closure could do this.
macro_rules! with_call {
    ($origin:expr, $key:expr, |$call:ident| $single:expr, batch => $batch:expr) => {
        with_call!($origin, $key, $call, $single, $batch;
            Plain plain, Xfetch xfetch, Swr swr, Lasting lasting, Local local, Direct direct)
    };
    ($origin:expr, $key:expr, $call:ident, $single:expr, $batch:expr; $($function:ident $name:ident),*) => {
        match $key.0 {
            $(Function::$function => {
                let $call = $crate::worker::functions::$name($origin, $key.1);
                $single
            })*
            Function::Batch => $batch,
        }
    };
}
pub(super) use with_call;
