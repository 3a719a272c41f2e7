use crate::base::Source;
use crate::base::key::Key;
use crate::engine::Served;
use crate::model::spec::Spec;

/// What a warm-up has done, counted in keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct WarmReport {
    /// Keys that this warm-up loaded.
    pub loaded: u64,
    /// Keys that were fresh, or that someone else loaded meanwhile.
    pub already_fresh: u64,
    /// Keys whose load failed, timed out or panicked.
    pub failed: u64,
    /// The first hundred of the keys that failed.
    pub failed_keys: Vec<String>,
    /// Keys that cannot be cached, because their function is turned off or their `Serialize` failed.
    pub skipped: u64,
}

impl WarmReport {
    const LISTED: usize = 100;

    pub(crate) fn count(&mut self, served: Option<&Served>, spec: &Spec, key: &Key) {
        match served {
            None => self.skipped += 1,
            Some(Served::Value(_, Source::Loaded)) => self.loaded += 1,
            Some(Served::Value(..)) => self.already_fresh += 1,
            Some(_) => {
                self.failed += 1;
                self.failed_keys.push(spec.key_text(key));
            }
        }
    }

    pub(crate) fn absorb(&mut self, part: Self) {
        self.loaded += part.loaded;
        self.already_fresh += part.already_fresh;
        self.failed += part.failed;
        self.skipped += part.skipped;
        self.failed_keys.extend(part.failed_keys);
        self.failed_keys.truncate(Self::LISTED);
    }
}
