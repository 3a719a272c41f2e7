//! How much a function keeps in memory.

use bytesize::ByteSize;

const DEFAULT_ENTRIES: usize = 100_000;
const DEFAULT_BYTES: usize = 256 << 20;

/// The `capacity` option as it is written: a number, or a size such as `"64MiB"`.
#[derive(Clone, Debug)]
pub enum CapacityOption {
    /// Entries, or their total weight.
    Count(usize),
    /// Not yet parsed.
    Size(String),
}

impl From<usize> for CapacityOption {
    fn from(count: usize) -> Self {
        Self::Count(count)
    }
}

impl From<&str> for CapacityOption {
    fn from(size: &str) -> Self {
        Self::Size(size.into())
    }
}

impl From<String> for CapacityOption {
    fn from(size: String) -> Self {
        Self::Size(size)
    }
}

impl From<&String> for CapacityOption {
    fn from(size: &String) -> Self {
        Self::Size(size.into())
    }
}

/// The two bounds of a store. Either may be `usize::MAX`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    /// Entries, or under a `weigher` their total weight.
    pub(crate) units: usize,
    /// Estimated bytes.
    pub(crate) bytes: usize,
    is_weighed: bool,
}

impl Capacity {
    /// The bytes never push a store below this many entries, so that a few huge values are still cached.
    pub(crate) const FEWEST_ENTRIES: usize = 16;

    pub(crate) const DEFAULT: Self = Self {
        units: DEFAULT_ENTRIES,
        bytes: DEFAULT_BYTES,
        is_weighed: false,
    };

    pub(crate) fn resolve(
        option: Option<&CapacityOption>,
        is_weighed: bool,
    ) -> Result<Self, String> {
        let (units, bytes) = match option {
            None if is_weighed => (DEFAULT_ENTRIES, usize::MAX),
            None => (DEFAULT_ENTRIES, DEFAULT_BYTES),
            Some(CapacityOption::Count(count)) => (*count, usize::MAX),
            Some(CapacityOption::Size(size)) => match parse(size)? {
                // A `weigher` knows the bytes better than the estimate does.
                bytes if is_weighed || bytes == 0 => (bytes, usize::MAX),
                bytes => (usize::MAX, bytes),
            },
        };
        Ok(Self {
            units,
            bytes,
            is_weighed,
        })
    }

    /// Whether the user gave no `capacity`, and so may not expect a bound on bytes.
    pub(crate) fn is_default(&self) -> bool {
        (self.units, self.bytes) == (DEFAULT_ENTRIES, DEFAULT_BYTES)
    }

    /// A guess at the entries of a full store.
    pub(crate) fn likely_entries(&self) -> usize {
        match self.is_weighed {
            true => self.units.min(2 * DEFAULT_ENTRIES),
            false => self.units.min(self.bytes / 1024),
        }
    }
}

fn parse(size: &str) -> Result<usize, String> {
    // Without a unit, it could mean entries as well as bytes.
    let has_unit = size.trim_end().ends_with(char::is_alphabetic);
    match size.trim().parse::<ByteSize>() {
        Ok(size) if has_unit => Ok(size.as_u64().try_into().unwrap_or(usize::MAX)),
        _ => Err(format!(
            r#"{size:?} is not a size; `capacity` is a number of entries, or a size such as "64MiB""#
        )),
    }
}
