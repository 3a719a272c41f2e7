//! Temporary folders.

use std::path::{Path, PathBuf};

use crate::process::Watchdog;

/// A temporary folder, removed when this is dropped or this process dies.
#[derive(Debug)]
pub struct Scratch {
    path: PathBuf,
    _remover: Watchdog,
}

impl Scratch {
    /// Makes an empty folder.
    pub fn create() -> Self {
        let folder = tempfile::Builder::new().prefix("stampede-").tempdir();
        let path = folder.expect("cannot make a temporary folder").keep();
        // A server that is being killed at the same moment may still write, hence the second try.
        let remover = Watchdog::start(r#"rm -rf "$1" || { sleep 1; rm -rf "$1"; }"#, &path);
        Self {
            path,
            _remover: remover,
        }
    }

    /// The folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of a file in the folder.
    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
