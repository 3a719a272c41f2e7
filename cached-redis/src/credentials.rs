//! A login to Redis that may change while the process runs.

use std::error::Error;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

/// A user and a password or token, as `Config::credentials` gives them.
/// `Debug` leaves the password out.
#[derive(Clone)]
pub struct Credentials {
    user: String,
    password: String,
    life: Option<Duration>,
}

impl Credentials {
    /// A login that does not run out. An empty `user` is Redis's `default` user.
    pub fn new(user: impl Into<String>, password: impl Into<String>) -> Self {
        let user = Some(user.into()).filter(|user| !user.is_empty());
        Self {
            user: user.unwrap_or_else(|| "default".into()),
            password: password.into(),
            life: None,
        }
    }

    /// Says that the login runs out after this long. Half-way there, a new one is asked for, and
    /// each connection logs in again without being closed.
    #[must_use]
    pub fn valid_for(mut self, life: Duration) -> Self {
        self.life = Some(life);
        self
    }

    pub(crate) fn user(&self) -> &str {
        &self.user
    }

    pub(crate) fn password(&self) -> &str {
        &self.password
    }

    pub(crate) fn life(&self) -> Option<Duration> {
        self.life
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("user", &self.user)
            .field("valid_for", &self.life)
            .finish_non_exhaustive()
    }
}

type Login = Result<Credentials, Box<dyn Error + Send + Sync>>;
type Asked = Pin<Box<dyn Future<Output = Login> + Send>>;
type Ask = dyn Fn() -> Asked + Send + Sync;

/// The application's source of logins. The assertion keeps a `Config` unwind-safe.
#[derive(Clone)]
pub struct Provider(Arc<AssertUnwindSafe<Box<Ask>>>);

impl Provider {
    /// `ask` is called before each connect, and before a login runs out.
    pub fn new<F>(ask: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Login> + Send + 'static,
    {
        let ask: Box<Ask> = Box::new(move || Box::pin(ask()));
        Self(Arc::new(AssertUnwindSafe(ask)))
    }

    pub(crate) fn ask(&self) -> Asked {
        (self.0.0)()
    }
}

/// A password file's text, without the line break that an editor or `echo` adds. The error leaves the
/// path out, since a variable that was meant to hold one may hold the password itself.
pub fn read_password(path: &Path) -> Result<String, String> {
    let fault = |cause| format!("the file that STAMPEDE_REDIS_PASSWORD_FILE names {cause}");
    let text = std::fs::read_to_string(path).map_err(|e| fault(format!("cannot be read: {e}")))?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(fault("is empty".into())),
        password => Ok(password.into()),
    }
}
