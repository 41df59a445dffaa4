//! Keeps what a program writes, within a bound.

use std::collections::VecDeque;
use std::io::{self, PipeReader, Read};
use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

/// Of the start, and again of the end.
const KEPT_BYTES: usize = 512 << 10;
/// For the last bytes, once the program is dead.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Kept {
    start: Vec<u8>,
    skipped_bytes: u64,
    end: VecDeque<u8>,
}

impl Kept {
    fn add(&mut self, bytes: &[u8]) {
        let (for_start, for_end) = bytes.split_at(bytes.len().min(KEPT_BYTES - self.start.len()));
        self.start.extend(for_start);
        self.end.extend(for_end);
        let surplus = self.end.len().saturating_sub(KEPT_BYTES);
        self.end.drain(..surplus);
        self.skipped_bytes += surplus as u64;
    }

    fn into_text(mut self) -> String {
        if self.skipped_bytes > 0 {
            self.start.extend(format!("\n[{} bytes left out]\n", self.skipped_bytes).bytes());
        }
        self.start.extend(self.end);
        String::from_utf8_lossy(&self.start).into_owned()
    }
}

pub(super) struct Transcript {
    kept: Arc<Mutex<Kept>>,
    /// It is disconnected at the end of the output.
    ended: Receiver<()>,
}

impl Transcript {
    pub fn follow(mut output: PipeReader) -> io::Result<Self> {
        let (alive, ended) = mpsc::channel();
        let kept = Arc::new(Mutex::new(Kept::default()));
        let shared = Arc::clone(&kept);
        thread::Builder::new().spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(length @ 1..) = output.read(&mut buffer) {
                shared.lock().unwrap_or_else(PoisonError::into_inner).add(&buffer[..length]);
            }
            drop(alive);
        })?;
        Ok(Self { kept, ended })
    }

    pub fn finish(self) -> String {
        let _ = self.ended.recv_timeout(PATIENCE);
        std::mem::take(&mut *self.kept.lock().unwrap_or_else(PoisonError::into_inner)).into_text()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_output_keeps_its_start_and_its_end() {
        let mut kept = Kept::default();
        [&b"first"[..], &vec![b'.'; 2 * KEPT_BYTES], b"last"].into_iter().for_each(|bytes| kept.add(bytes));
        let text = kept.into_text();
        assert!(
            text.starts_with("first.")
                && text.contains(".\n[9 bytes left out]\n.")
                && text.ends_with(".last")
        );
    }
}
