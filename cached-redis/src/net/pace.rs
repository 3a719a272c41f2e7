//! How much of a wait counts against Redis.
//!
//! Redis is judged by a clock that runs only while it owes a reply. The clock stands still while
//! this process or the connections' thread is paused, and while a large value is on the move.

use std::time::{Duration, Instant};

/// With so many commands ahead of it, one may be late just because they take long.
const CROWD: usize = 16;

/// What a byte of a large value may take: a link is expected to carry a megabyte a second.
const PER_BYTE: Duration = Duration::from_micros(1);

/// What a byte of a large value may keep the server from all else. A script copies it several times.
const WORK_PER_BYTE: Duration = Duration::from_nanos(60);

/// When a command was sent, by the clock of its [`Pace`].
#[derive(Clone, Copy)]
pub(super) struct Departure {
    pub(super) at: Duration,
    /// How many were in flight before it.
    pub(super) ahead: usize,
}

pub(super) struct Pace {
    /// How long Redis may owe a reply.
    limit: Duration,
    pub(super) now: Duration,
    last_turn: Instant,
    /// How long the clock will stand still for a transfer.
    allowance: Duration,
    last_reply: Duration,
    /// When Redis last answered within half the limit, the wait behind our own commands aside.
    last_prompt: Duration,
    /// When a silence last ended that made a round trip take over half the limit.
    last_stall: Duration,
    round_trip: Duration,
    /// Commands are waiting for room in the window.
    pub(super) is_backed_up: bool,
    /// The same, as of the last reply.
    was_backed_up: bool,
}

impl Pace {
    pub(super) fn new(limit: Duration, start: Instant) -> Self {
        Self {
            limit,
            now: Duration::ZERO,
            last_turn: start,
            allowance: Duration::ZERO,
            last_reply: Duration::ZERO,
            last_prompt: Duration::ZERO,
            last_stall: Duration::ZERO,
            round_trip: Duration::ZERO,
            is_backed_up: false,
            was_backed_up: false,
        }
    }

    /// How often the driver takes a turn while a reply is owed.
    pub(super) fn tick(&self) -> Duration {
        (self.limit / 16).max(Duration::from_millis(1))
    }

    /// Moves the clock. A gap of over three ticks means that this process was paused, and counts as three.
    pub(super) fn turn(&mut self, instant: Instant, is_owed: bool) {
        let gap = instant - std::mem::replace(&mut self.last_turn, instant);
        if is_owed {
            let gap = gap.min(self.tick() * 3);
            self.now += gap.saturating_sub(self.allowance);
            self.allowance = self.allowance.saturating_sub(gap);
        }
    }

    /// A large request of this size is unanswered. The kernel hides how far it has come.
    pub(super) fn sending(&mut self, bytes: usize) {
        self.allowance = span_of(bytes);
    }

    /// So many bytes of a large reply have just come.
    pub(super) fn receiving(&mut self, bytes: usize) {
        let earned = (self.allowance + span_of(bytes)).min(self.tick() * 2);
        self.allowance = self.allowance.max(earned);
    }

    /// Whether Redis has stopped answering in time, given the oldest command in flight, and the size
    /// of the large requests that it may be busy with.
    pub(super) fn is_silent(&self, oldest: Departure, beside: usize) -> bool {
        let since = match oldest.ahead >= CROWD {
            true => oldest.at.max(self.last_reply),
            false => oldest.at,
        };
        self.now - since >= self.limit + WORK_PER_BYTE * beside.try_into().unwrap_or(u32::MAX)
    }

    /// What Redis has cost a command so far. Time in our queue is free while Redis answers promptly.
    pub(super) fn cost(&self, asked: Duration) -> Duration {
        self.now - asked.max(self.last_prompt)
    }

    /// Notes a reply, and gives its cost.
    pub(super) fn answered(&mut self, asked: Duration, sent: Departure) -> Duration {
        let latency = self.now - sent.at;
        let mut stall = self.now - sent.at.max(self.last_reply);
        // When a busy link slows down, the silence is only what the round trip has gained. In a burst
        // it is not added up, or one hiccup would fail all that is queued.
        let was_backed_up = std::mem::replace(&mut self.was_backed_up, self.is_backed_up);
        if !was_backed_up && stall > self.limit / 4 {
            self.round_trip = latency.min(self.round_trip + stall);
            stall = self.round_trip;
        }
        if stall > self.limit / 2 {
            self.last_stall = self.now;
        }
        self.last_reply = self.now;
        if sent.ahead == 0 || latency < self.round_trip {
            self.round_trip = latency;
        }
        let servers_share = match sent.ahead >= CROWD && sent.at >= self.last_stall {
            true => self.round_trip,
            false => latency,
        };
        if servers_share > self.limit / 2 {
            return servers_share.max(self.cost(asked));
        }
        self.last_prompt = self.now;
        servers_share
    }
}

fn span_of(bytes: usize) -> Duration {
    PER_BYTE * bytes.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_millis(160);

    fn sent(at: Duration, ahead: usize) -> Departure {
        Departure { at, ahead }
    }

    fn wait(pace: &mut Pace, ticks: u32) {
        for _ in 0..ticks {
            pace.turn(pace.last_turn + pace.tick(), true);
        }
    }

    #[test]
    fn silence_counts_and_a_pause_of_this_process_does_not() {
        let mut pace = Pace::new(LIMIT, Instant::now());
        pace.turn(pace.last_turn + 100 * LIMIT, true);
        wait(&mut pace, 12);
        assert!(!pace.is_silent(sent(Duration::ZERO, 0), 0));
        wait(&mut pace, 1);
        assert!(pace.is_silent(sent(Duration::ZERO, 0), 0));
    }

    #[test]
    fn a_transfer_stops_the_clock_and_a_trickle_does_not() {
        for (bytes_a_tick, is_silent) in [(20_000, false), (100, true)] {
            let mut pace = Pace::new(LIMIT, Instant::now());
            for _ in 0..100 {
                pace.receiving(bytes_a_tick);
                wait(&mut pace, 1);
            }
            assert_eq!(pace.is_silent(sent(Duration::ZERO, 0), 0), is_silent);
        }
    }

    #[test]
    fn a_queue_is_free_only_while_redis_is_prompt() {
        for (ticks_a_reply, is_free) in [(2, true), (12, false)] {
            let mut pace = Pace::new(LIMIT, Instant::now());
            pace.is_backed_up = true;
            for _ in 0..20 {
                let sent = sent(pace.now, 100);
                wait(&mut pace, ticks_a_reply);
                pace.answered(Duration::ZERO, sent);
            }
            assert_eq!(pace.cost(Duration::ZERO) < LIMIT, is_free);
        }
    }

    #[test]
    fn a_link_that_slows_to_just_over_half_the_limit_is_not_taken_for_our_own_crowd() {
        let mut pace = Pace::new(LIMIT, Instant::now());
        let mut in_flight = std::collections::VecDeque::<(u32, Departure)>::new();
        // Replies take two ticks, and then nine. Some command is in flight all the while.
        for tick in 0..80 {
            let due = tick + if tick < 20 { 2 } else { 9 };
            while in_flight.front().is_some_and(|(due, _)| *due <= tick) {
                let (_, sent) = in_flight.pop_front().unwrap();
                pace.answered(sent.at, sent);
            }
            for _ in 0..8 {
                in_flight.push_back((due, sent(pace.now, in_flight.len())));
            }
            wait(&mut pace, 1);
        }
        assert_eq!(pace.last_prompt, pace.tick() * 21);
    }

    #[test]
    fn a_short_hiccup_in_a_burst_on_a_far_link_leaves_the_queue_free() {
        let mut pace = Pace::new(LIMIT, Instant::now());
        pace.is_backed_up = true;
        wait(&mut pace, 5);
        pace.answered(Duration::ZERO, sent(Duration::ZERO, 0));
        let departure = sent(pace.tick(), 100);
        wait(&mut pace, 5);
        for _ in 0..50 {
            assert!(pace.answered(Duration::ZERO, departure) < LIMIT / 2);
            assert_eq!(pace.cost(Duration::ZERO), Duration::ZERO);
        }
    }

    #[test]
    fn a_window_that_takes_long_to_drain_is_not_silence() {
        let mut pace = Pace::new(LIMIT, Instant::now());
        pace.is_backed_up = true;
        for ahead in 0..1000 {
            wait(&mut pace, u32::from(ahead % 10 == 0));
            let oldest = sent(Duration::ZERO, ahead);
            assert!(!pace.is_silent(oldest, 0));
            assert!(pace.answered(Duration::ZERO, oldest) < LIMIT / 4);
        }
    }
}
