use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use smallvec::SmallVec;

use super::sync::Mutex;

/// Tells one task that it has news, and about which of its items. A task that watches many things
/// through one signal does work only for those that have changed.
#[derive(Default)]
pub(crate) struct Signal(Mutex<(News, Option<Waker>)>);

pub(crate) type News = SmallVec<[usize; 2]>;

impl Signal {
    /// Wakes the task, so no lock may be held.
    #[inline]
    pub(crate) fn raise(&self, item: usize) {
        let waker = {
            let (news, waker) = &mut *self.0.lock();
            if news.last() != Some(&item) {
                news.push(item);
            }
            waker.take()
        };
        waker.into_iter().for_each(Waker::wake);
    }

    /// Takes the news. If there is none, the next news wakes the task.
    #[inline]
    pub(crate) fn poll(&self, cx: &Context<'_>) -> News {
        let (news, waker) = &mut *self.0.lock();
        if news.is_empty() && !waker.as_ref().is_some_and(|w| w.will_wake(cx.waker())) {
            *waker = Some(cx.waker().clone());
        }
        std::mem::take(news)
    }

    /// Spares a running task the wake-up for news that it is about to cause.
    #[inline]
    pub(crate) fn mute(&self) {
        let _waker = self.0.lock().1.take();
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raise(0);
    }
}
