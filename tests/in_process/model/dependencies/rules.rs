//! What has happened, and the two rules.

use super::{Change, Key, Value, tag_of};

/// How many changes there have been.
pub type Moment = usize;

/// A load, or a `set`.
struct Maker {
    key: Key,
    began: Moment,
    is_idle: bool,
    late_tags: Vec<usize>,
    /// The keys that it asked for, and when. It falls with one even if it found nothing there.
    asked: Vec<(Key, Moment)>,
    parts: Vec<Value>,
}

#[derive(Default)]
pub struct Ledger {
    makers: Vec<Maker>,
    changes: Vec<Change>,
    pub open_calls: usize,
    pub faults: Vec<String>,
    pub answers_with_parts: usize,
    pub reloads_for_a_part: usize,
}

impl Ledger {
    fn hits(&self, key: Key, from: Moment, to: Moment) -> bool {
        self.changes[from.min(to)..to]
            .iter()
            .any(|change| match *change {
                Change::Key(changed) => changed == key,
                Change::Level(level) => level == key.0,
                Change::Tag(tag) => tag_of(key) == Some(tag),
            })
    }

    /// Whether a value must have fallen by then, or with `or_may`, whether it is allowed to have.
    fn has_fallen(&self, value: Value, by: Moment, or_may: bool) -> bool {
        let maker = &self.makers[value];
        let mut since = self.changes[maker.began.min(by)..by].iter();
        self.hits(maker.key, maker.began, by)
            || since
                .any(|change| matches!(change, Change::Tag(tag) if maker.late_tags.contains(tag)))
            || (or_may && maker.asked.iter().any(|&(key, at)| self.hits(key, at, by)))
            || maker
                .parts
                .iter()
                .any(|&part| self.has_fallen(part, by, or_may))
    }

    pub fn change(&mut self, change: Change) {
        self.changes.push(change);
    }

    /// Notes a load or a `set`, which must not be needless.
    pub fn begin(&mut self, key: Key) -> Value {
        let (now, value) = (self.changes.len(), self.makers.len());
        let mut earlier = (0..value).filter(|&other| self.makers[other].key == key);
        if let Some(last) = earlier.clone().next_back() {
            self.reloads_for_a_part += usize::from(!self.hits(key, self.makers[last].began, now));
        }
        if let Some(other) = earlier.find(|&other| !self.has_fallen(other, now, true)) {
            self.faults
                .push(format!("{value} began, though {other} of {key:?} stands"));
        }
        self.makers.push(Maker {
            key,
            began: now,
            is_idle: false,
            late_tags: Vec::new(),
            asked: Vec::new(),
            parts: Vec::new(),
        });
        value
    }

    /// A call begins, in a body that records it if there is a `user`.
    pub fn ask(&mut self, key: Key, user: Option<Value>) -> Moment {
        let now = self.changes.len();
        self.open_calls += 1;
        if let Some(user) = user {
            self.makers[user].asked.push((key, now));
        }
        now
    }

    pub fn answer(&mut self, key: Key, user: Option<Value>, asked: Moment, value: Option<Value>) {
        self.open_calls -= 1;
        let Some(value) = value else {
            return;
        };
        self.answers_with_parts += usize::from(!self.makers[value].parts.is_empty());
        if self.makers[value].key != key || self.has_fallen(value, asked, false) {
            self.faults.push(format!(
                "a call of {key:?} after {asked} changes got {value}"
            ));
        }
        if let Some(user) = user {
            self.makers[user].parts.push(value);
        }
    }

    pub fn add_tag(&mut self, load: Value, tag: usize) {
        self.makers[load].late_tags.push(tag);
    }

    pub fn set_idle(&mut self, load: Value, is_idle: bool) {
        self.makers[load].is_idle = is_idle;
    }

    /// The loads whose bodies await an order.
    pub fn idle_loads(&self) -> Vec<(Value, Key)> {
        let idle = self
            .makers
            .iter()
            .enumerate()
            .filter(|(_, maker)| maker.is_idle);
        idle.map(|(load, maker)| (load, maker.key)).collect()
    }
}
