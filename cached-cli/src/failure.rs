//! Why a command failed, as a message and an exit code.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use cached_runtime::Error;

use crate::output::note;

pub enum Failure {
    NotFound(String),
    Arguments(clap::Error),
    Settings(String),
    Redis(String),
    Output(io::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Config(fix) => Self::Settings(fix),
            _ => Self::Redis(format!("{error}\nCheck --url or STAMPEDE_REDIS_URL.")),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Output(error)
    }
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (code, message) = match self {
            // The reader, such as `head`, has all that it wants.
            Self::Output(error) if error.kind() == ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::NotFound(message) => (1, format!("error: {message}")),
            Self::Arguments(mistake) => (2, mistake.to_string()),
            Self::Settings(fix) => (2, format!("error: {fix}")),
            Self::Redis(cause) => (3, format!("error: {cause}")),
            Self::Output(error) => (4, format!("error: cannot write the output: {error}")),
        };
        for line in without_urls(message).lines() {
            note(line);
        }
        ExitCode::from(code)
    }
}

/// A message may quote an argument, and a URL in the wrong place still holds its password.
fn without_urls(message: String) -> String {
    std::env::args_os().fold(message, |message, argument| {
        let argument = argument.to_string_lossy();
        // Of `--flag=value`, the value is quoted alone.
        let value = match argument.split_once('=') {
            Some((flag, value)) if flag.starts_with('-') => value,
            _ => &argument,
        };
        match value.split_once("://") {
            Some((scheme, rest)) if !rest.is_empty() => {
                message.replace(value, &format!("{scheme}://..."))
            }
            _ => message,
        }
    })
}
