//! A socket and its two buffers.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use redis::Value;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::resp::{self, Stop};
use super::{Fault, Request};

/// What a buffer shrinks to after a large value.
const BUFFER: usize = 64 << 10;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct Wire {
    stream: Box<dyn Stream>,
    pub(super) output: Vec<u8>,
    written: usize,
    /// Its bytes from `start` to `end` are unread.
    input: Vec<u8>,
    start: usize,
    end: usize,
    /// The least size of the reply that begins at `start`.
    needed: usize,
}

impl Wire {
    pub(super) fn new(stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            output: Vec::new(),
            written: 0,
            input: vec![0; BUFFER],
            start: 0,
            end: 0,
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
        self.output.shrink_to(16 * BUFFER);
        Pin::new(&mut self.stream)
            .poll_flush(cx)
            .map_err(Fault::from)
    }

    /// Reads once, and gives the number of bytes.
    pub(super) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<usize, Fault>> {
        if self.start > 0 {
            self.input.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.input.len() {
            // Not `resize`, which would touch every new page at once.
            let mut larger = vec![0; self.end * 2];
            larger[..self.end].copy_from_slice(&self.input);
            self.input = larger;
        } else if self.end == 0 && self.input.len() > 16 * BUFFER {
            self.input = vec![0; BUFFER];
        }
        let mut space = ReadBuf::new(&mut self.input[self.end..]);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut space))?;
        let count = space.filled().len();
        self.end += count;
        Poll::Ready(match count {
            0 => Err(Fault::Connection("the server closed it".into())),
            _ => Ok(count),
        })
    }

    /// The next reply and its size, if all of it has been read.
    pub(super) fn next(&mut self) -> Result<Option<(Value, usize)>, Fault> {
        if self.end - self.start < self.needed {
            return Ok(None);
        }
        match resp::read(&self.input[self.start..self.end]) {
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
