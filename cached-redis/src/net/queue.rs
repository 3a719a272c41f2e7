//! The commands of one connection, from when they are asked for until they are answered.
//!
//! Callers add to the queue from any thread, and the connection's driver takes them in lots. Nobody
//! is woken under its locks, since a waker is the application's code.

use std::collections::VecDeque;
use std::task::Waker;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redis::{FromRedisValue, Value};
use tokio::sync::oneshot;

use super::pace::Departure;
use super::{Fault, Lane, Request, parse};

/// The commands of one connection.
#[derive(Default)]
pub struct Queue {
    pub(super) waiting: Mutex<Waiting>,
    /// In the order of their replies. Locked after `waiting`.
    pub(super) sent: Mutex<VecDeque<Sent>>,
}

#[derive(Default)]
pub(super) struct Waiting {
    pub(super) lanes: [VecDeque<Order>; Lane::COUNT],
    /// The driver's clock, as of its last turn.
    pub(super) now: Duration,
    pub(super) driver: Option<Waker>,
    /// Whether the driver must be woken for a new order, or will soon take a turn anyway.
    pub(super) is_driver_idle: bool,
    pub(super) closed: Option<Fault>,
}

pub(super) struct Order {
    pub(super) request: Request,
    pub(super) lane: Lane,
    pub(super) caller: Caller,
    /// By the driver's clock.
    pub(super) asked: Duration,
    /// How much of Redis's time its caller will wait.
    pub(super) budget: Duration,
}

pub(super) enum Caller {
    Waiting(oneshot::Sender<Answer>),
    /// It has been told that its budget is spent.
    Gone,
    /// The command gets no reply.
    None,
}

pub(super) struct Sent {
    pub(super) order: Order,
    pub(super) departure: Departure,
    pub(super) timing: Timing,
    /// The reply to its `ASKING` is still to come.
    pub(super) awaits_asking: bool,
}

/// When a command was sent.
#[derive(Clone, Copy)]
pub struct Timing {
    /// By this host's clock.
    pub sent: Instant,
    /// How far a script's time may have been ahead of Redis's clock.
    pub clock_error: Duration,
}

pub(super) struct Answer {
    pub(super) reply: Result<(Value, Timing), Fault>,
    /// What it takes from the caller's budget.
    pub(super) cost: Duration,
    /// Given back if it may be sent again.
    pub(super) request: Option<Request>,
}

impl Answer {
    pub(super) fn failed(fault: Fault, cost: Duration) -> Self {
        Self {
            reply: Err(fault),
            cost,
            request: None,
        }
    }
}

impl Caller {
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self, Self::Waiting(caller) if !caller.is_closed())
    }

    pub(super) fn tell(self, answer: Answer) {
        if let Self::Waiting(caller) = self {
            // It may have left.
            let _ = caller.send(answer);
        }
    }
}

impl Queue {
    fn push(&self, request: Request, lane: Lane, budget: Duration, caller: Caller) {
        let mut waiting = self.waiting.lock();
        if let Some(fault) = waiting.closed.clone() {
            drop(waiting);
            return caller.tell(Answer {
                request: Some(request),
                ..Answer::failed(fault, Duration::ZERO)
            });
        }
        let asked = waiting.now;
        waiting.lanes[lane as usize].push_back(Order {
            request,
            lane,
            caller,
            asked,
            budget,
        });
        let driver = std::mem::take(&mut waiting.is_driver_idle).then(|| waiting.driver.clone());
        drop(waiting);
        driver.into_iter().flatten().for_each(Waker::wake);
    }

    /// Queues the request at once. Dropping the future withdraws it, unless its lane says otherwise.
    pub(super) fn send(
        &self,
        request: Request,
        lane: Lane,
        budget: Duration,
    ) -> impl Future<Output = Answer> + use<> {
        let (caller, answer) = oneshot::channel();
        self.push(request, lane, budget, Caller::Waiting(caller));
        async {
            let lost = |_| Answer::failed(Fault::Down, Duration::ZERO);
            answer.await.unwrap_or_else(lost)
        }
    }

    /// Sends a command that is answered by a push, if at all.
    pub(super) fn post(&self, request: Request) {
        self.push(request, Lane::Upkeep, Duration::MAX, Caller::None);
    }

    /// Sends a command that holds no key of the user's.
    pub async fn ask<T: FromRedisValue>(&self, request: Request) -> Result<T, Fault> {
        Ok(self.ask_timed(request).await?.0)
    }

    /// The same, and when it was sent.
    pub async fn ask_timed<T: FromRedisValue>(
        &self,
        request: Request,
    ) -> Result<(T, Timing), Fault> {
        match self
            .send(request, Lane::Upkeep, Duration::MAX)
            .await
            .reply?
        {
            (Value::ServerError(error), _) => Err(Fault::in_full(&error)),
            (reply, timing) => Ok((parse(reply)?, timing)),
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        let waiting = self.waiting.lock();
        waiting.lanes.iter().any(|lane| !lane.is_empty()) || !self.sent.lock().is_empty()
    }

    pub(super) fn bytes_in_flight(&self) -> usize {
        let sent = self.sent.lock();
        sent.iter().map(|sent| sent.order.request.size()).sum()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.waiting.lock().closed.is_some()
    }

    /// Fails every command, now and later. Each caller gets its request back to send again, except for
    /// a large one that was in flight: it may be why the server hung up.
    pub(super) fn close(&self, fault: &Fault) {
        let mut waiting = self.waiting.lock();
        waiting.closed.get_or_insert_with(|| fault.clone());
        let (now, driver) = (waiting.now, waiting.driver.take());
        let lanes = std::mem::take(&mut waiting.lanes);
        let sent = std::mem::take(&mut *self.sent.lock());
        drop(waiting);
        driver.into_iter().for_each(Waker::wake);
        let sent = sent.into_iter().map(|sent| (sent.order, true));
        let queued = lanes.into_iter().flatten().map(|order| (order, false));
        for (order, was_sent) in sent.chain(queued) {
            let is_suspect = was_sent && order.request.is_large();
            let cost = match fault {
                Fault::Timeout | Fault::Late | Fault::Stuck => order.budget,
                _ => now - order.asked,
            };
            order.caller.tell(Answer {
                request: (!is_suspect).then_some(order.request),
                ..Answer::failed(fault.clone(), cost)
            });
        }
    }
}
