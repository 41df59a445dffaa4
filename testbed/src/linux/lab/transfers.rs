//! Short TCP transfers, each on a new connection. They are not iperf3's, whose times include its own
//! handshakes and end when the last byte is written rather than received.
//!
//! The receiver tells the sender when each last byte came, by a connection that goes round the bottleneck. So the
//! two may be on different machines.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddrV4, TcpListener, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, connect, setsockopt, socket};
use socket2::SockRef;

use super::clock::{Clock, PATIENCE};
use super::counting::RepairMeter;
use super::network::Endpoint;
use crate::linux::net::{MaxPacingRate, Namespace, TcpInfo};
use crate::results::Transfer;
use crate::scenario::{Flow, TCP_HEADERS_BYTES};
use crate::topology::IPERF_PORTS;

/// Linux sends this many segments of a connection before it begins to pace (`tcp_update_skb_after_send`).
const UNPACED_SEGMENTS: u64 = 10;
const NEWS_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct TransferFlow {
    sender_host: Option<Namespace>,
    /// For the data, and for the word that it has arrived.
    listeners: Option<[TcpListener; 2]>,
    receiver_address: SocketAddrV4,
    news_address: SocketAddrV4,
    size_bytes: u64,
    segment_bytes: u64,
    pause: Duration,
    pacing_bytes_per_s: Option<u64>,
    repairs: Mutex<RepairMeter>,
}

impl TransferFlow {
    pub fn prepare(
        index: usize,
        [sender, receiver]: [Endpoint; 2],
        size_bytes: u64,
        frame_bytes: u64,
        pause: Duration,
        pacing_bytes_per_s: Option<u64>,
    ) -> io::Result<Self> {
        // The port that this flow would have if it were iperf3's.
        let news_address = SocketAddrV4::new(*receiver.address.ip(), IPERF_PORTS.start() + index as u16);
        let listen = |address| {
            let listener = TcpListener::bind(address)?;
            SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
            Ok::<_, io::Error>(listener)
        };
        Ok(Self {
            sender_host: sender.host,
            listeners: receiver.open(|address| Ok([listen(address)?, listen(news_address)?]))?,
            news_address,
            receiver_address: receiver.address,
            size_bytes,
            segment_bytes: frame_bytes - u64::from(TCP_HEADERS_BYTES),
            pause,
            pacing_bytes_per_s,
            repairs: Mutex::default(),
        })
    }

    /// A transfer that is under way updates it every [`PATIENCE`] or so.
    pub fn repairs(&self) -> MutexGuard<'_, RepairMeter> {
        self.repairs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes transfers, and counts their bytes until the flow stops.
    pub fn receive(&self, flow: &Flow, clock: &Clock, received_bytes: &AtomicU64) -> io::Result<()> {
        let Some([listener, news_listener]) = &self.listeners else { return Ok(()) };
        let is_on = || clock.now() < flow.stop.duration();
        // What is accepted has its listener's timeout.
        let accept = |listener: &TcpListener| loop {
            match unless_blocked(listener.accept())? {
                None if clock.is_running() => {}
                accepted => return Ok::<_, io::Error>(accepted.map(|(stream, _)| stream)),
            }
        };
        let Some(mut news) = accept(news_listener)? else { return Ok(()) };
        news.set_nodelay(true)?;
        let mut buffer = vec![0; 1 << 16];
        while let Some(mut stream) = accept(listener)? {
            let mut unreceived = self.size_bytes;
            while unreceived > 0 {
                // A sender closes early only when the flow stops.
                let count = match unless_blocked(stream.read(&mut buffer)) {
                    Ok(Some(0)) | Err(_) => return Ok(()),
                    Ok(_) if !clock.is_running() => return Ok(()),
                    // It stays open, since a reset would be an error to a sender whose clock is a little behind.
                    Ok(_) if !is_on() => 0,
                    Ok(count) => count.unwrap_or(0) as u64,
                };
                received_bytes.fetch_add(count, Ordering::Relaxed);
                unreceived = unreceived.saturating_sub(count);
            }
            // Likewise.
            let _ = news.write_all(&(clock.now().as_nanos() as u64).to_be_bytes());
        }
        Ok(())
    }

    /// Makes transfers from the flow's start to its stop.
    pub fn send(&self, index: usize, flow: &Flow, clock: &Clock) -> io::Result<Vec<Transfer>> {
        let Some(host) = &self.sender_host else { return Ok(Vec::new()) };
        host.run(|| {
            let news = TcpStream::connect_timeout(&self.news_address.into(), NEWS_PATIENCE)?;
            news.set_nonblocking(true)?;
            let (mut transfers, mut next) = (Vec::new(), flow.start.duration());
            while next < flow.stop.duration() && clock.wait_until(next) {
                let began = clock.now();
                let arrived = self.transfer(flow, clock, &news)?;
                let ended = arrived.unwrap_or_else(|| clock.now());
                let (finished, completion_ms) =
                    (arrived.is_some(), ended.saturating_sub(began).as_secs_f64() * 1e3);
                transfers.push(Transfer {
                    time_s: began.as_secs_f64(),
                    flow: index,
                    finished,
                    completion_ms,
                });
                next = clock.now().max(ended + self.pause);
            }
            Ok(transfers)
        })
    }

    /// Begins to connect a new sender.
    fn connect(&self) -> io::Result<TcpStream> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let sender = TcpStream::from(socket(AddressFamily::Inet, SockType::Stream, flags, None)?);
        if let Some(rate) = self.pacing_bytes_per_s {
            setsockopt(&sender, MaxPacingRate, &(rate as usize))?;
        }
        sender.set_nodelay(true)?;
        match connect(sender.as_raw_fd(), &SockaddrIn::from(self.receiver_address)) {
            Ok(()) | Err(Errno::EINPROGRESS) => Ok(sender),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The bytes to write next, and how long after the handshake they are due. The segments that the kernel
    /// would not pace are written one by one, each when it would have crossed the access link.
    fn next_write(&self, sent_bytes: u64) -> (u64, Duration) {
        let unsent_bytes = self.size_bytes - sent_bytes;
        match self.pacing_bytes_per_s {
            Some(rate) if sent_bytes < UNPACED_SEGMENTS * self.segment_bytes => {
                let bytes = unsent_bytes.min(self.segment_bytes);
                (bytes, Duration::from_secs_f64((sent_bytes + bytes) as f64 / rate as f64))
            }
            _ => (unsent_bytes, Duration::ZERO),
        }
    }

    /// Sends one transfer, and waits to hear when it arrived. `None` if the flow's time ran out first.
    fn transfer(&self, flow: &Flow, clock: &Clock, mut news: &TcpStream) -> io::Result<Option<Duration>> {
        let mut sender = self.connect()?;
        self.repairs().begin_socket();
        let mut counted_at = clock.now();
        let buffer = vec![0; 1 << 16];
        let mut connected_at = None;
        let mut sent_bytes = 0;
        while clock.is_running() && clock.now() < flow.stop.duration() {
            let mut awaited = Vec::new();
            let mut timeout = PATIENCE;
            // An empty write succeeds once the handshake is over.
            if connected_at.is_none() && unless_blocked(sender.write(&[]))?.is_some() {
                connected_at = Some(clock.now());
            }
            let (bytes, due) = self.next_write(sent_bytes);
            let wait = connected_at.map_or(Duration::ZERO, |at| (at + due).saturating_sub(clock.now()));
            if bytes > 0 && wait.is_zero() {
                if connected_at.is_some() {
                    let part = &buffer[..bytes.min(buffer.len() as u64) as usize];
                    sent_bytes += unless_blocked(sender.write(part))?.unwrap_or(0) as u64;
                }
                awaited.push(PollFd::new(sender.as_fd(), PollFlags::POLLOUT));
            } else if bytes > 0 {
                timeout = timeout.min(wait);
            }
            // The receiver closes that connection when the run is over.
            let mut arrival_ns = [0; size_of::<u64>()];
            let waiting_bytes = unless_blocked(news.peek(&mut arrival_ns))?;
            let has_arrived = waiting_bytes == Some(arrival_ns.len());
            if has_arrived || clock.now() >= counted_at + PATIENCE {
                self.repairs().update(&TcpInfo::of(&sender)?);
                counted_at = clock.now();
            }
            if has_arrived {
                news.read_exact(&mut arrival_ns)?;
                return Ok(Some(Duration::from_nanos(u64::from_be_bytes(arrival_ns))));
            }
            if waiting_bytes.is_none() {
                awaited.push(PollFd::new(news.as_fd(), PollFlags::POLLIN));
            }
            // A signal only ends the wait early.
            let _ = ppoll(&mut awaited, Some(timeout.into()), None);
        }
        Ok(None)
    }
}

fn unless_blocked<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Ok(None),
        outcome => outcome.map(Some),
    }
}
