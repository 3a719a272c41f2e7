//! Writes a connection's commands and hands out its replies, on the connections' thread.
//!
//! All timing is done here, with one timer. So a busy runtime cannot make Redis look slow, and a
//! caller who runs out of time does not cancel a write that is under way.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use redis::Value;
use tokio::time::{Sleep, sleep};

use super::clock::ServerClock;
use super::pace::{Departure, Pace};
use super::queue::{Answer, Caller, Order, Queue, Sent, Timing};
use super::watchdog::Watchdog;
use super::wire::Wire;
use super::{Fault, Lane};

/// No command is sent while those in flight have this [`weight`](super::Request::weight): 256 plain
/// ones or 64 scripts. Redis gets through that in a few milliseconds, so a slow reply means
/// a slow Redis and not a burst of our own.
const WINDOW: usize = 256;
/// With so many commands in flight, new ones wait for the next reply and share its write.
const GATHER_FROM: usize = 16;
/// A reply of this size takes a while because of its size.
const TRANSFER: usize = 4 << 10;

/// Takes the pushes of a connection that subscribes, and the refusals of its subscriptions.
pub(super) type OnPush = Box<dyn Fn(&Value) + Send + Sync>;

/// What a connection is for.
pub(super) struct Role {
    /// How long Redis may owe a reply.
    pub(super) limit: Duration,
    pub(super) clock: Arc<ServerClock>,
    pub(super) on_push: Option<OnPush>,
}

impl Role {
    pub(super) fn new(limit: Duration, clock: Arc<ServerClock>) -> Self {
        Self {
            limit,
            clock,
            on_push: None,
        }
    }
}

fn share_of_window(order: &Order) -> usize {
    match order.lane {
        // One at a time, so that a server that hangs up shows which was over its limit.
        _ if order.request.is_large() => WINDOW,
        // The request is small, but its reply is large.
        Lane::Bulk => WINDOW / 8,
        _ => order.request.weight(),
    }
}

pub(super) struct Driver<'a> {
    queue: &'a Queue,
    watchdog: &'a Watchdog,
    wire: Wire,
    role: Role,
    pace: Pace,
    /// How much of the [`WINDOW`] is taken.
    in_flight: usize,
    next_lane: usize,
    is_ticking: bool,
}

impl<'a> Driver<'a> {
    pub(super) fn new(queue: &'a Queue, watchdog: &'a Watchdog, wire: Wire, role: Role) -> Self {
        Self {
            pace: Pace::new(role.limit, Instant::now()),
            queue,
            watchdog,
            wire,
            role,
            in_flight: 0,
            next_lane: 0,
            is_ticking: false,
        }
    }

    /// Runs until the connection fails or is closed.
    pub(super) async fn run(mut self) -> Fault {
        let mut timer = pin!(sleep(Duration::ZERO));
        poll_fn(|cx| match self.turn(cx, timer.as_mut()) {
            Ok(()) => Poll::Pending,
            Err(fault) => Poll::Ready(fault),
        })
        .await
    }

    fn turn(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Result<(), Fault> {
        self.watchdog.beat();
        self.pace.turn(Instant::now(), self.in_flight > 0);
        if let Poll::Ready(bytes) = self.wire.poll_fill(cx) {
            self.receive(bytes?)?;
            // There may be more, but the other connections get their turn first.
            cx.waker().wake_by_ref();
        }
        if self.is_ticking && timer.as_mut().poll(cx).is_ready() {
            self.is_ticking = false;
            self.expire()?;
        }
        self.take_orders(cx)?;
        if let Poll::Ready(written) = self.wire.poll_flush(cx) {
            written?;
        }
        if self.in_flight > 0 && !std::mem::replace(&mut self.is_ticking, true) {
            let next = tokio::time::Instant::now() + self.pace.tick();
            timer.as_mut().reset(next);
            if timer.poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    fn receive(&mut self, bytes: usize) -> Result<(), Fault> {
        let mut largest = 0;
        while let Some((reply, size)) = self.wire.next()? {
            largest = size.max(largest);
            match (&reply, &self.role.on_push) {
                (Value::Push { .. }, None) => {}
                (Value::Push { .. }, Some(on_push)) => on_push(&reply),
                // A refused login does belong to the command in flight.
                (Value::ServerError(error), Some(on_push)) if error.code() != "WRONGPASS" => {
                    on_push(&reply);
                }
                _ => self.deliver(reply)?,
            }
        }
        if largest.max(self.wire.needed()) >= TRANSFER {
            self.pace.receiving(bytes);
        }
        Ok(())
    }

    /// Takes one command at a time, so that the watchdog finds the rest if a waker blocks.
    fn deliver(&mut self, reply: Value) -> Result<(), Fault> {
        let mut in_flight = self.queue.sent.lock();
        let Some(first) = in_flight.front_mut() else {
            return Err(match &reply {
                Value::ServerError(error) => Fault::from(error),
                _ => Fault::unexpected(),
            });
        };
        if std::mem::take(&mut first.awaits_asking) {
            return Ok(());
        }
        let sent = in_flight.pop_front().expect("it has a front");
        drop(in_flight);
        let mut order = sent.order;
        self.in_flight -= share_of_window(&order);
        if order.request.is_large() {
            self.pace.sending(0);
        }
        let cost = self.pace.answered(order.asked, sent.departure);
        if matches!(&reply, Value::ServerError(error) if error.code() == "NOSCRIPT")
            && order.request.spell_out()
        {
            let mut waiting = self.queue.waiting.lock();
            if waiting.closed.is_none() {
                waiting.lanes[order.lane as usize].push_front(order);
            }
            return Ok(());
        }
        let is_too_large = order.request.is_large()
            && matches!(&reply, Value::ServerError(error) if error.code() == "ERR");
        if is_too_large {
            // The server is about to hang up, which the next request must not be blamed for.
            order.caller.tell(Answer::failed(Fault::TooLarge, cost));
            return Err(Fault::TooLarge);
        }
        order.caller.tell(Answer {
            reply: Ok((reply, sent.timing)),
            cost,
            request: Some(order.request),
        });
        Ok(())
    }

    /// Fails if Redis is silent, and otherwise gives an error to each caller whose budget is spent.
    fn expire(&mut self) -> Result<(), Fault> {
        let (pace, mut late) = (&self.pace, Vec::new());
        let mut check = |order: &mut Order| {
            if pace.cost(order.asked) >= order.budget && order.caller.is_waiting() {
                let caller = std::mem::replace(&mut order.caller, Caller::Gone);
                late.push((caller, order.budget));
            }
        };
        let mut waiting = self.queue.waiting.lock();
        let mut in_flight = self.queue.sent.lock();
        let beside = in_flight.iter().map(|s| s.order.request.beside).max();
        if in_flight
            .front()
            .is_some_and(|s| pace.is_silent(s.departure, beside.unwrap_or(0)))
        {
            return Err(Fault::Timeout);
        }
        // The queue may be long, and is left alone while it moves.
        if pace.cost(Duration::ZERO) >= pace.tick() {
            in_flight.iter_mut().for_each(|s| check(&mut s.order));
            waiting.lanes.iter_mut().flatten().for_each(check);
        }
        drop((waiting, in_flight));
        for (caller, budget) in late {
            caller.tell(Answer::failed(Fault::Late, budget));
        }
        Ok(())
    }

    /// Fills the window from the lanes in turn.
    fn take_orders(&mut self, cx: &Context<'_>) -> Result<(), Fault> {
        let mut withdrawn = Vec::new();
        let mut waiting = self.queue.waiting.lock();
        if let Some(fault) = &waiting.closed {
            return Err(fault.clone());
        }
        let mut in_flight = self.queue.sent.lock();
        let (mut empty_lanes, mut stamp) = (0, None);
        while empty_lanes < Lane::COUNT && self.in_flight < WINDOW {
            self.next_lane = (self.next_lane + 1) % Lane::COUNT;
            let Some(order) = waiting.lanes[self.next_lane].pop_front() else {
                empty_lanes += 1;
                continue;
            };
            empty_lanes = 0;
            let (timing, time) = *stamp.get_or_insert_with(|| self.stamp());
            let is_large = order.request.is_large();
            if matches!(order.caller, Caller::None) {
                order.request.write(&mut self.wire.output, time);
            } else if order.caller.is_waiting() || order.lane == Lane::Commit || is_large {
                order.request.write(&mut self.wire.output, time);
                let ahead = in_flight.len();
                self.in_flight += share_of_window(&order);
                if is_large {
                    self.pace.sending(order.request.size());
                }
                in_flight.push_back(Sent {
                    departure: Departure {
                        at: self.pace.now,
                        ahead,
                    },
                    timing,
                    awaits_asking: order.request.is_asking,
                    order,
                });
            } else {
                withdrawn.push(order);
            }
        }
        let is_backed_up = waiting.lanes.iter().any(|lane| !lane.is_empty());
        self.pace.is_backed_up = is_backed_up;
        if !is_backed_up {
            let lanes = waiting.lanes.iter_mut();
            lanes.for_each(|lane| lane.shrink_to(1024));
        }
        waiting.now = self.pace.now;
        waiting.is_driver_idle = !is_backed_up && in_flight.len() < GATHER_FROM;
        waiting.driver.get_or_insert_with(|| cx.waker().clone());
        Ok(())
    }

    /// The moment of sending, and the time that scripts are told if they cannot read it.
    fn stamp(&self) -> (Timing, Option<u64>) {
        let sent = Instant::now();
        let (time, clock_error) = self.role.clock.for_scripts(sent).unzip();
        let clock_error = clock_error.unwrap_or_default();
        (Timing { sent, clock_error }, time)
    }
}
