//! Short TCP transfers, each on a new connection. They are not iperf3's, whose times include its own
//! handshakes and end when the last byte is written rather than received.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, connect, setsockopt, socket};

use super::clock::{Clock, PATIENCE};
use crate::net::{Dumbbell, MaxPacingRate, Namespace};
use crate::results::Transfer;
use crate::scenario::{Direction, Flow};

pub(super) struct TransferFlow {
    client_host: Namespace,
    listener: TcpListener,
    server: SocketAddrV4,
    size_bytes: u64,
    pause: Duration,
    pacing_bytes_per_s: Option<u64>,
}

impl TransferFlow {
    pub fn prepare(
        network: &Dumbbell,
        server: SocketAddrV4,
        size_bytes: u64,
        pause: Duration,
        pacing_bytes_per_s: Option<u64>,
    ) -> io::Result<Self> {
        let listener = network.right.run(|| TcpListener::bind(server))?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            client_host: network.left.clone(),
            listener,
            server,
            size_bytes,
            pause,
            pacing_bytes_per_s,
        })
    }

    /// Makes transfers from the flow's start to its stop.
    pub fn run(
        &self,
        index: usize,
        flow: &Flow,
        clock: &Clock,
        received_bytes: &AtomicU64,
    ) -> io::Result<Vec<Transfer>> {
        self.client_host.run(|| {
            let (mut transfers, mut next) = (Vec::new(), flow.start.duration());
            while next < flow.stop.duration() && clock.wait_until(next) {
                let began = clock.now();
                let finished = self.transfer(flow, clock, received_bytes)?;
                let completion_ms = (clock.now() - began).as_secs_f64() * 1e3;
                transfers.push(Transfer {
                    time_s: began.as_secs_f64(),
                    flow: index,
                    finished,
                    completion_ms,
                });
                next = clock.now() + self.pause;
            }
            Ok(transfers)
        })
    }

    fn tune(&self, stream: &TcpStream) -> io::Result<()> {
        if let Some(rate) = self.pacing_bytes_per_s {
            setsockopt(stream, MaxPacingRate, &(rate as usize))?;
        }
        stream.set_nodelay(true)
    }

    /// Drives both ends of one transfer. False if the flow's time ran out first.
    fn transfer(&self, flow: &Flow, clock: &Clock, received_bytes: &AtomicU64) -> io::Result<bool> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let client = TcpStream::from(socket(AddressFamily::Inet, SockType::Stream, flags, None)?);
        self.tune(&client)?;
        match connect(client.as_raw_fd(), &SockaddrIn::from(self.server)) {
            Ok(()) | Err(Errno::EINPROGRESS) => {}
            Err(errno) => return Err(errno.into()),
        }
        let (mut server, mut buffer) = (None, vec![0; 1 << 16]);
        let (mut unsent, mut unreceived) = (self.size_bytes, self.size_bytes);
        while clock.is_running() && clock.now() < flow.stop.duration() {
            if let Some((accepted, _)) = unless_blocked(self.listener.accept())? {
                accepted.set_nonblocking(true).and_then(|()| self.tune(&accepted))?;
                server = Some(accepted);
            }
            let ends = [Some(&client), server.as_ref()];
            let [sender, receiver] =
                if flow.direction == Direction::Forward { ends } else { [ends[1], ends[0]] };
            let mut awaited = vec![PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)];
            if let Some(mut sender) = sender.filter(|_| unsent > 0) {
                let part = &buffer[..unsent.min(buffer.len() as u64) as usize];
                unsent -= unless_blocked(sender.write(part))?.unwrap_or(0) as u64;
                awaited.push(PollFd::new(TcpStream::as_fd(sender), PollFlags::POLLOUT));
            }
            if let Some(mut receiver) = receiver {
                let count = unless_blocked(receiver.read(&mut buffer))?.unwrap_or(0) as u64;
                received_bytes.fetch_add(count, Ordering::Relaxed);
                unreceived = unreceived.saturating_sub(count);
                awaited.push(PollFd::new(TcpStream::as_fd(receiver), PollFlags::POLLIN));
            }
            if unreceived == 0 {
                return Ok(true);
            }
            // A signal only ends the wait early.
            let _ = ppoll(&mut awaited, Some(PATIENCE.into()), None);
        }
        Ok(false)
    }
}

fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}
