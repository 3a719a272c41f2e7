//! Where a login comes from when it is not the URL's.
//!
//! `credentials` is the application's code and a file may be slow, so both get a thread of their own.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};

use super::Fault;
use super::threads;
use crate::{Credentials, Provider, Settings, read_password};

/// How long `credentials` may take.
const LIMIT: Duration = Duration::from_secs(10);

type Reply = oneshot::Sender<Result<Credentials, String>>;

pub(super) struct Logins(mpsc::UnboundedSender<Reply>);

enum Source {
    Provider(Provider),
    File { user: String, path: PathBuf },
}

impl Logins {
    /// `None` if the URL's login is the one. `user` is the URL's.
    pub(super) fn start(settings: &Settings, user: &str) -> std::io::Result<Option<Self>> {
        let source = Arc::new(match (&settings.credentials, &settings.password_file) {
            (Some(provider), _) => Source::Provider(provider.clone()),
            (None, Some(path)) => Source::File {
                user: user.into(),
                path: path.clone(),
            },
            (None, None) => return Ok(None),
        });
        let (requests, mut inbox) = mpsc::unbounded_channel::<Reply>();
        let serve = async move {
            while let Some(mut reply) = inbox.recv().await {
                let source = source.clone();
                tokio::spawn(async move {
                    tokio::select! { biased;
                        () = reply.closed() => {}
                        login = source.read() => drop(reply.send(login)),
                    }
                });
            }
        };
        threads::spawn("stampede-login", || {
            if let Ok(runtime) = Builder::new_current_thread().enable_all().build() {
                runtime.block_on(serve);
            }
        })?;
        Ok(Some(Self(requests)))
    }

    pub(super) async fn next(&self) -> Result<Credentials, Fault> {
        let (reply, login) = oneshot::channel();
        // If the thread has gone, so has `reply`.
        let _ = self.0.send(reply);
        match tokio::time::timeout(LIMIT, login).await {
            Ok(Ok(login)) => login,
            Ok(Err(_)) => Err("`credentials` panicked".into()),
            Err(_) => Err(format!("none came within {LIMIT:?}")),
        }
        .map_err(Fault::NoLogin)
    }
}

impl Source {
    async fn read(&self) -> Result<Credentials, String> {
        match self {
            Self::Provider(provider) => {
                let login = provider.ask().await;
                login.map_err(|error| format!("`credentials` failed: {error}"))
            }
            Self::File { user, path } => Ok(Credentials::new(user, read_password(path)?)),
        }
    }
}
