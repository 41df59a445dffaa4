//! A constant-rate UDP flow. It is not iperf3's, which fails if its first datagram is dropped.

use std::io;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use narrows_aqm::Ecn;
use nix::sys::socket::{setsockopt, sockopt};

use super::clock::{Clock, PATIENCE};
use super::network::Endpoint;
use crate::linux::net::type_of_service;
use crate::scenario::{Flow, UDP_HEADERS_BYTES};

const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
const LEAST_SHARE: f64 = 0.98;

/// Each end is `None` if it is on another machine.
pub(super) struct UdpFlow {
    sender: Option<UdpSocket>,
    receiver: Option<UdpSocket>,
    payload_bytes: usize,
    packets_per_s: f64,
}

impl UdpFlow {
    pub fn prepare(
        [sender, receiver]: [Endpoint; 2],
        ecn: Ecn,
        frame_bytes: u64,
        packets_per_s: f64,
    ) -> io::Result<Self> {
        let sender = sender.open(|address| {
            let socket = UdpSocket::bind(address)?;
            socket.connect(receiver.address)?;
            setsockopt(&socket, sockopt::Ipv4Tos, &type_of_service(ecn))?;
            Ok(socket)
        })?;
        let receiver = receiver.open(|address| {
            let socket = UdpSocket::bind(address)?;
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
                .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
            socket.set_read_timeout(Some(PATIENCE))?;
            Ok(socket)
        })?;
        Ok(Self {
            sender,
            receiver,
            payload_bytes: (frame_bytes - u64::from(UDP_HEADERS_BYTES)) as usize,
            packets_per_s,
        })
    }

    /// Sends evenly, and fails if it cannot keep up.
    pub fn send(&self, flow: &Flow, clock: &Clock) -> io::Result<()> {
        let Some(sender) = &self.sender else { return Ok(()) };
        let (payload, start) = (vec![0; self.payload_bytes], flow.start.duration());
        let wanted = ((flow.stop.seconds() - flow.start.seconds()) * self.packets_per_s).ceil();
        let mut sent = 0.0;
        while sent < wanted && clock.wait_until(start + Duration::from_secs_f64(sent / self.packets_per_s)) {
            if clock.now() > flow.stop.duration() + PATIENCE {
                break;
            }
            sender.send(&payload)?;
            sent += 1.0;
        }
        // The last one may be cut off by the end of the run.
        match (sent + 1.0) / wanted {
            share if share >= LEAST_SHARE => Ok(()),
            share => {
                Err(io::Error::other(format!("this machine sent only {:.0}% of its UDP rate", 100.0 * share)))
            }
        }
    }

    pub fn receive(&self, clock: &Clock, received_bytes: &AtomicU64) {
        let Some(receiver) = &self.receiver else { return };
        let mut buffer = vec![0; self.payload_bytes];
        while clock.is_running() {
            received_bytes.fetch_add(receiver.recv(&mut buffer).unwrap_or(0) as u64, Ordering::Relaxed);
        }
    }
}
