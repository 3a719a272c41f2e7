//! What the command line needs of Redis.
