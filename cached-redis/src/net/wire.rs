//! A socket and its two buffers.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use redis::Value;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::resp::{self, Stop};
use super::{Fault, Request};

/// The least room for one read.
const READ: usize = 32 << 10;
/// What a buffer shrinks to after a large value.
const BUFFER: usize = 1 << 20;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    pub(super) output: Vec<u8>,
    written: usize,
    /// Its bytes from `start` on are unread.
    input: Vec<u8>,
    start: usize,
    /// The least size of the reply that begins at `start`.
    needed: usize,
}

impl Wire {
    pub(super) fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            output: Vec::new(),
            written: 0,
            input: Vec::new(),
            start: 0,
            needed: 1,
        }
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        while self.written < self.output.len() {
            let rest = &self.output[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::Error::from(io::ErrorKind::WriteZero).into())),
                count => self.written += count,
            }
        }
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(BUFFER);
        Pin::new(&mut self.stream)
            .poll_flush(cx)
            .map_err(Fault::from)
    }

    /// Reads once, and gives the number of bytes.
    pub(super) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Fault>> {
        self.input.drain(..std::mem::take(&mut self.start));
        if self.input.is_empty() {
            self.input.shrink_to(BUFFER);
        }
        self.input.reserve(READ);
        let count = ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx))?;
        Poll::Ready(match count {
            0 => Err(Fault::Connection("the server closed it".into())),
            _ => Ok(count),
        })
    }

    /// The next reply and its size, if all of it has been read.
    pub(super) fn next(&mut self) -> Result<Option<(Value, usize)>, Fault> {
        if self.input.len() - self.start < self.needed {
            return Ok(None);
        }
        match resp::read(&self.input[self.start..]) {
            Ok((reply, size)) => {
                (self.start, self.needed) = (self.start + size, 1);
                Ok(Some((reply, size)))
            }
            Err(Stop::Needs(size)) => {
                self.needed = size;
                Ok(None)
            }
            Err(Stop::Garbage) => Err(Fault::Unfit(
                "it does not speak Redis's protocol; check the URL's port, and whether it needs rediss://".into(),
            )),
        }
    }

    /// The least size of the reply that is arriving.
    pub(super) fn needed(&self) -> usize {
        self.needed
    }

    /// One command and its reply, before the connection has a driver.
    pub(super) async fn call(&mut self, request: Request) -> Result<Value, Fault> {
        request.write(&mut self.output, None);
        // A server that has hung up may have said why.
        let written = poll_fn(|cx| self.poll_flush(cx)).await;
        loop {
            if let Some((reply, _)) = self.next()? {
                return Ok(reply);
            }
            match poll_fn(|cx| self.poll_fill(cx)).await {
                Ok(_) => {}
                Err(fault @ Fault::Connection(_)) => return Err(written.err().unwrap_or(fault)),
                Err(fault) => return Err(fault),
            }
        }
    }
}
