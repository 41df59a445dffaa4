//! Takes packets from a packet socket's ring and, where they are too long for a slot, from its buffer.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use narrows_formats::budget::MOST_SEGMENTS;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, getsockopt, recvmsg, sockopt};

use super::ring::{ReceiveRing, Received};
use crate::datapath::frames::{Frame, Pool};
use crate::datapath::offloads::{Arrival, Unpacker};
use crate::datapath::packet::{MOST_HEADER_BYTES, VirtioHeader};
use crate::datapath::port::{DropMeter, Receiver, Remains};
use crate::io::syscalls::get_option;

const ADDRESSES_BYTES: usize = 12;

pub(super) struct SocketReceiver {
    ring: ReceiveRing,
    unpacker: Unpacker,
    lost: Arc<AtomicU64>,
}

impl SocketReceiver {
    pub fn new(ring: ReceiveRing, unpacker: Unpacker) -> Self {
        Self { ring, unpacker, lost: Arc::default() }
    }

    pub fn drop_meter(&self) -> io::Result<DropMeter> {
        let (socket, lost) = (self.ring.socket().try_clone_to_owned()?, Arc::clone(&self.lost));
        Ok(Box::new(move || {
            // The kernel resets `struct tpacket_stats` as it is read.
            let [_, dropped]: [u32; 2] =
                get_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_STATISTICS)?;
            // A port that went down leaves an error, which would keep a sleeping worker awake.
            let _ = getsockopt(&socket, sockopt::SocketError);
            Ok(lost.swap(0, Relaxed) + u64::from(dropped))
        }))
    }
}

impl<'arena> Receiver<'arena> for SocketReceiver {
    fn receive(&mut self, batch: &mut Vec<Frame<'arena>>, most: usize, pool: &mut Pool<'arena>) {
        for _ in 0..most {
            let took_one = self.ring.take(|mut received| {
                let mut header = received.header;
                header.shift(received.tag().len());
                if let Err(lost) = self.unpacker.unpack(header, &mut received, batch, pool) {
                    self.lost.fetch_add(lost, Relaxed);
                }
                // The buffer must keep in step with the ring.
                received.read_buffer(&mut []);
            });
            if !took_one || batch.len() >= most {
                break;
            }
        }
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.ring.socket()
    }

    fn close(mut self: Box<Self>) -> Remains<'arena> {
        let mut lost = 0;
        for _ in 0..self.ring.slots() {
            self.ring.take(|received| {
                let merged = received.header.merged();
                lost += merged.map_or(1, |merged| (received.len_bytes / merged.segment_bytes).max(1) as u64);
            });
        }
        Remains { loans: None, lost }
    }
}

impl Received<'_> {
    #[inline]
    fn tag(&self) -> &[u8] {
        self.tag.as_slice().as_flattened()
    }

    /// Takes the packet from the socket's buffer, if it is there. False unless `parts` could have all of it.
    #[inline]
    fn read_buffer(&mut self, parts: &mut [IoSliceMut]) -> bool {
        let Some(socket) = self.buffered_at.take() else { return false };
        let mut read = || {
            recvmsg::<()>(socket.as_raw_fd(), parts, None, MsgFlags::MSG_DONTWAIT)
                .map(|message| message.bytes)
        };
        let outcome = match read() {
            // A port that went down says so once, instead of giving the packet.
            Err(Errno::ENETDOWN) => read(),
            outcome => outcome,
        };
        outcome == Ok(VirtioHeader::BYTES + self.len_bytes)
    }
}

/// With its VLAN tag back in place.
impl Arrival for Received<'_> {
    #[inline]
    fn len_bytes(&self) -> usize {
        self.len_bytes + self.tag().len()
    }

    #[inline]
    fn read_start(&mut self, start: &mut [u8]) -> bool {
        let Some(tag) = self.tag else { return self.start.read_start(start) };
        let Some((addresses, rest)) = start.split_at_mut_checked(ADDRESSES_BYTES) else { return false };
        let Some((place_of_tag, rest)) = rest.split_first_chunk_mut() else { return false };
        *place_of_tag = tag;
        self.start.read_payloads(0, [addresses, rest].into_iter())
    }

    #[inline]
    fn read_payloads<'a>(
        &mut self,
        header_bytes: usize,
        payloads: impl Iterator<Item = &'a mut [u8]>,
    ) -> bool {
        let header_bytes = header_bytes - self.tag().len();
        if self.buffered_at.is_none() {
            return self.start.read_payloads(header_bytes, payloads);
        }
        let mut headers = [0; VirtioHeader::BYTES + MOST_HEADER_BYTES];
        let mut parts = ArrayVec::<_, { 1 + MOST_SEGMENTS }>::new();
        parts.push(IoSliceMut::new(&mut headers[..VirtioHeader::BYTES + header_bytes]));
        payloads.for_each(|payload| parts.push(IoSliceMut::new(payload)));
        self.read_buffer(&mut parts)
    }
}
