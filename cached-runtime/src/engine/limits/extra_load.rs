//! The one extra load that a function may run for callers whose load is overdue.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use crate::base::Signal;
use crate::base::clock::{self, Time};
use crate::base::sync::Mutex;

#[derive(Default)]
pub(super) struct ExtraLoadLimit(Mutex<Option<Holder>>);

struct Holder {
    since: Time,
    patience: Duration,
    replaced: Arc<Signal>,
}

/// The right to run the extra load.
pub(crate) struct ExtraLoad {
    limit: Arc<ExtraLoadLimit>,
    replaced: Arc<Signal>,
}

impl ExtraLoadLimit {
    /// Takes the right if it is free or its holder is overdue too. Each replacement gets twice as
    /// long, so that a load which is slow but alive ends at last.
    pub(super) fn try_take(self: &Arc<Self>, first_patience: Duration) -> Option<ExtraLoad> {
        let (mut holder, now) = (self.0.lock(), clock::now());
        let patience = match &*holder {
            None => first_patience,
            Some(held) if now < held.since + held.patience => return None,
            Some(overdue) => overdue.patience.saturating_mul(2),
        };
        let replaced = Arc::<Signal>::default();
        let overdue = holder.replace(Holder {
            since: now,
            patience,
            replaced: replaced.clone(),
        });
        drop(holder);
        overdue.inspect(|overdue| overdue.replaced.raise(0));
        Some(ExtraLoad {
            limit: self.clone(),
            replaced,
        })
    }
}

impl ExtraLoad {
    pub(crate) fn poll_replaced(&self, cx: &Context<'_>) -> Poll<()> {
        match self.replaced.poll(cx).is_empty() {
            true => Poll::Pending,
            false => Poll::Ready(()),
        }
    }
}

impl Drop for ExtraLoad {
    fn drop(&mut self) {
        let mut holder = self.limit.0.lock();
        holder.take_if(|holder| Arc::ptr_eq(&holder.replaced, &self.replaced));
    }
}
