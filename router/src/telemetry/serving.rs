//! Answers connections, a few at a time, so that a slow client holds up nobody else.

use std::io::{self, Read};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

const MOST_CLIENTS: usize = 16;
/// For a whole request, and for each part of a reply.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// Serves until the process ends. A client beyond the limit is turned away.
pub fn serve<S: Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    answer: impl Fn(S) -> io::Result<()> + Send + Sync + 'static,
) {
    let answer = Arc::new(answer);
    thread::spawn(move || {
        loop {
            match accept() {
                Ok(stream) if Arc::strong_count(&answer) <= MOST_CLIENTS => {
                    let answer = Arc::clone(&answer);
                    // A client's failure is its own affair.
                    let _ = thread::Builder::new().spawn(move || answer(stream));
                }
                Ok(_) => {}
                // Descriptors may have run out for a moment.
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    });
}

/// Ends a request that trickles in for longer than [`PATIENCE`].
pub struct DeadlineReader<R>(R, Instant);

impl<R> DeadlineReader<R> {
    pub fn new(reader: R) -> Self {
        Self(reader, Instant::now())
    }
}

impl<R: Read> Read for DeadlineReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.elapsed() > PATIENCE { Err(io::ErrorKind::TimedOut.into()) } else { self.0.read(buffer) }
    }
}
