//! Passes frames on from a socket.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use socket2::Socket;

/// How soon an idle thread notices that it is no longer needed.
pub(crate) const LOOK_INTERVAL: Duration = Duration::from_millis(200);

/// Hands each frame from `source` to `deliver`, on a thread of its own.
pub(crate) fn pump(
    source: Arc<Socket>,
    is_closed: &Arc<AtomicBool>,
    mut deliver: impl FnMut(&mut [u8]) + Send + 'static,
) -> io::Result<()> {
    source.set_read_timeout(Some(LOOK_INTERVAL))?;
    let is_closed = Arc::clone(is_closed);
    let work = move || {
        let mut buffer = vec![0; 1 << 16];
        while !is_closed.load(Ordering::Relaxed) {
            match (&*source).read(&mut buffer) {
                Ok(0) => break,
                Ok(length) => deliver(&mut buffer[..length]),
                // Each other error is reported only once.
                Err(_) => {}
            }
        }
    };
    thread::Builder::new().name("pump".to_owned()).spawn(work).map(drop)
}
