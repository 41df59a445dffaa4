//! Keeps the link up after the command, until what it sent has arrived.

use std::io;
use std::time::{Duration, Instant};

use super::site::Site;
use super::{Session, Shell};
use crate::linux::lab::SocketTable;

/// A server gets this long to act on its last bytes.
const GRACE: Duration = Duration::from_millis(50);
/// What has arrived, and is not being read, is waited for only so long.
const READER_PATIENCE: Duration = Duration::from_millis(500);
/// A longer wait is explained.
const SILENT_WAIT: Duration = Duration::from_secs(1);

/// What the command has sent, and no server has yet.
#[derive(Clone, Copy, Default, PartialEq)]
struct Pending {
    /// In TCP's send buffers.
    unacknowledged_bytes: u64,
    /// In the link toward the far host.
    packets: u64,
    unread_bytes: u64,
    /// To the outside. slirp4netns may hold their ends until their servers close.
    open_uploads: u64,
}

impl Pending {
    fn is_on_its_way(&self) -> bool {
        self.unacknowledged_bytes + self.packets + self.open_uploads > 0
    }

    fn describe(&self) -> Option<String> {
        let counts = [
            (self.unacknowledged_bytes, "bytes of TCP not yet acknowledged"),
            (self.packets, "packets in the link"),
            (self.open_uploads, "uploads to the outside that their servers have not closed"),
            (self.unread_bytes, "bytes that a server has not read"),
        ];
        let parts = Vec::from_iter(
            counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")),
        );
        (!parts.is_empty()).then(|| parts.join(", and "))
    }
}

pub(super) struct Drain<'a> {
    shell: &'a Shell,
    site: &'a Site,
    near: SocketTable,
    far: SocketTable,
}

impl<'a> Drain<'a> {
    pub fn new(shell: &'a Shell, site: &'a Site) -> io::Result<Self> {
        Ok(Self {
            shell,
            site,
            near: SocketTable::of(&site.network.left)?,
            far: SocketTable::of(&site.network.right)?,
        })
    }

    /// Gives a sentence about what is left, if anything is.
    pub fn run(
        mut self,
        session: &mut Session,
        is_cut_short: impl Fn() -> bool,
    ) -> io::Result<Option<String>> {
        let began = Instant::now();
        let (mut last, mut changed_at) = (Pending::default(), began);
        let mut has_explained = false;
        loop {
            let pending = self.look(session)?;
            if std::mem::replace(&mut last, pending) != pending {
                changed_at = Instant::now();
            }
            let patience = if pending == Pending::default() { GRACE } else { READER_PATIENCE };
            let has_settled = !pending.is_on_its_way() && changed_at.elapsed() >= patience;
            let is_late = began.elapsed() >= self.shell.drain.duration();
            if has_settled || is_late || is_cut_short() {
                let cure = if is_late {
                    format!("; `--drain` allows more than {}", self.shell.drain)
                } else {
                    String::new()
                };
                return Ok(pending
                    .describe()
                    .map(|rest| format!("the link went down with data still on its way: {rest}{cure}")));
            }
            if began.elapsed() >= SILENT_WAIT
                && pending.is_on_its_way()
                && !std::mem::replace(&mut has_explained, true)
            {
                (session.note)(&format!(
                    "waiting up to {} for data that is still on its way; Ctrl-C ends that",
                    self.shell.drain
                ));
            }
            session.tick();
        }
    }

    fn look(&mut self, session: &Session) -> io::Result<Pending> {
        let addresses = self.site.addresses;
        let mut pending = Pending::default();
        for socket in self.near.backlogs()? {
            if !socket.peer.is_loopback() && !addresses.is_near(socket.peer) {
                pending.unacknowledged_bytes += socket.unacknowledged_bytes;
            }
        }
        // A router that has failed says so when it is stopped.
        let status = session.router.remote().status().ok();
        let up = status.and_then(|mut status| status.ports.remove(&self.shell.config.ports.0[1].0));
        pending.packets = up.map_or(0, |port| port.statistics.held);
        for socket in self.far.backlogs()? {
            if addresses.is_near(socket.peer) {
                pending.unread_bytes += socket.unread_bytes;
            } else if self.shell.outside && !socket.peer.is_loopback() {
                pending.unacknowledged_bytes += socket.unacknowledged_bytes;
            }
        }
        pending.open_uploads = self.site.outside.as_ref().map_or(0, |outside| outside.open_uploads());
        Ok(pending)
    }
}
