//! An override, as the layers pass it to each other.

use std::time::Duration;

use crate::base::Error;

/// An override is for an incident. What should last belongs in the function's options.
const LONGEST: Duration = Duration::from_secs(30 * 24 * 3600);

/// What an override does to a function. The default does nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rule {
    /// No value is served or kept.
    pub off: bool,
    /// No older value is served.
    pub max_age: Option<Duration>,
    /// The share of hits that is checked against the origin.
    pub verify: f64,
}

impl Rule {
    /// Fails unless it makes sense to apply this to a function for so long.
    pub fn check(self, function: &str, duration: Duration) -> Result<(), Error> {
        let fix = if function.is_empty() {
            "an override needs a function's name, as `stats()` gives it"
        } else if !(0.0..=1.0).contains(&self.verify) {
            "`verify` is a share of the hits from 0 to 1, such as 0.01"
        } else if self == Self::default() {
            "the override does nothing; give it `off`, `max_age`, or a `verify` above 0"
        } else if self.max_age.is_some_and(|age| age.as_millis() == 0) {
            "`max_age` must be a millisecond or more; use `off` to serve no value"
        } else if duration.as_millis() == 0 || duration > LONGEST {
            "an override lasts from a millisecond to 30 days; use `clear` to end one"
        } else {
            return Ok(());
        };
        Err(Error::Config(fix.into()))
    }
}

/// The last override of a function, as Redis has it.
#[derive(Clone, Debug)]
pub struct FleetOverride {
    /// The function's escaped name.
    pub function: String,
    /// What it does.
    pub rule: Rule,
    /// Zero once it has ended or been cleared.
    pub left: Duration,
    /// Who set it.
    #[cfg_attr(not(feature = "cli"), allow(dead_code))]
    pub by: String,
    /// Higher for each later override of the function.
    pub serial: u64,
}
