use super::Process;
use crate::model::Stats;

/// The counts of every cached function that has been called, in order of name.
///
/// Caches that share a name, such as the instantiations of a generic function, are summed.
pub fn stats() -> Vec<Stats> {
    let process = Process::current();
    #[cfg(feature = "export")]
    super::export::publish(true);
    Stats::by_name(process.engines().iter().map(|engine| engine.stats()))
}
