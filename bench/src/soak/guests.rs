//! The soak's ends on vhost-user ports.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use narrows_bench::{GuestSettings, Layout, RouterProcess, VirtioGuest, udp_frame};
use narrows_testbed::net::Namespace;
use tempfile::TempDir;

use super::{Ends, FRAME_BYTES, LINK, pace};

pub struct Guests {
    folder: TempDir,
    sender: Mutex<Option<VirtioGuest>>,
    /// With the packets that it and those before it have had.
    receiver: Mutex<(Option<VirtioGuest>, u64)>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Guests {
    pub fn new() -> Result<Self> {
        Ok(Self { folder: tempfile::tempdir()?, sender: Mutex::default(), receiver: Mutex::default() })
    }

    fn socket(&self, port: &str) -> PathBuf {
        self.folder.path().join(port)
    }

    fn boot(&self, port: &str) -> Result<VirtioGuest> {
        let settings = GuestSettings {
            layout: Layout::Indirect,
            buffer_bytes: 1000,
            queue_pairs: 2,
            ..Default::default()
        };
        VirtioGuest::boot(&self.socket(port), settings)
    }
}

impl Ends for Guests {
    fn start_router(&self, narrows: &Path, flags: &[&str]) -> Result<RouterProcess> {
        let [left, right] =
            ["left", "right"].map(|port| format!("vhost_user: {}", self.socket(port).display()));
        let config = format!("ports: {{ left: {{ {left} }}, right: {{ {right}, {LINK} }} }}");
        let router = RouterProcess::start(narrows, &Namespace::new()?, &config, flags)?;
        *lock(&self.sender) = Some(self.boot("left")?);
        lock(&self.receiver).0 = Some(self.boot("right")?);
        Ok(router)
    }

    fn offer(&self, duration: Duration) -> Result<u64> {
        let frames = FRAME_BYTES.iter().map(|&bytes| udp_frame(bytes, 0)).collect::<Result<Vec<_>>>()?;
        let mut sender = lock(&self.sender);
        let sender = sender.as_mut().context("no guest")?;
        let mut packets = 0;
        pace(duration, || {
            let frame = &frames[packets % frames.len()];
            sender.send(packets % 2, [0; 10], frame)?;
            packets += 1;
            // This gives the receiver its buffers back.
            self.received()?;
            Ok(frame.len())
        })?;
        Ok(packets as u64)
    }

    /// The same guest comes back, or a new one.
    fn flap(&self, way: usize, pause: Duration) -> Result<()> {
        lock(&self.receiver).0.iter_mut().for_each(VirtioGuest::hang_up);
        sleep(pause);
        if way == 0 {
            return lock(&self.receiver)
                .0
                .iter_mut()
                .try_for_each(|guest| guest.connect(&self.socket("right")));
        }
        // Once the port has the new guest, it writes no more to the old.
        let successor = self.boot("right")?;
        self.received()?;
        lock(&self.receiver).0 = Some(successor);
        Ok(())
    }

    fn received(&self) -> Result<u64> {
        let (guest, count) = &mut *lock(&self.receiver);
        *count += guest.as_mut().context("no guest")?.receive()?.len() as u64;
        Ok(*count)
    }
}
