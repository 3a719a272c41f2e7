//! Servers, proxies and processes for tests and examples.
