//! A packet socket's receive ring (`TPACKET_V2`). Unlike its ordinary buffer, it can be large
//! without privileges, and is polled without system calls.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use narrows_formats::budget::LARGE_SLOT_RING_BYTES;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::datapath::offloads::LONGEST_PACKET_BYTES;
use crate::datapath::packet::VirtioHeader;
use crate::io::syscalls::{bind_to, set_option};

const PACKET_IGNORE_OUTGOING: i32 = 23;
const PACKET_VNET_HDR: i32 = 15;
const PACKET_COPY_THRESH: i32 = 7;

/// How a ring is cut. No slot lies in two blocks.
#[derive(Clone, Copy)]
pub struct Slots {
    slot_bytes: usize,
    block_bytes: usize,
    blocks: usize,
}

impl Slots {
    /// For wire packets. `slot_bytes` is a power of two.
    pub fn small(least_slots: usize, slot_bytes: usize) -> Self {
        let block_bytes = 1 << 16;
        Self { slot_bytes, block_bytes, blocks: (least_slots * slot_bytes).div_ceil(block_bytes) }
    }

    /// For merged packets of any length, each behind the kernel's own header.
    pub fn large() -> Self {
        let block_bytes = 1 << 20;
        let slot_bytes = (LONGEST_PACKET_BYTES + 256).next_multiple_of(libc::TPACKET_ALIGNMENT);
        Self { slot_bytes, block_bytes, blocks: LARGE_SLOT_RING_BYTES / block_bytes }
    }

    fn count(&self) -> usize {
        self.blocks * (self.block_bytes / self.slot_bytes)
    }

    /// Where the slot after the one at `offset` lies.
    #[inline]
    fn after(&self, offset: usize) -> usize {
        let block_end = (offset | (self.block_bytes - 1)) + 1;
        match offset + self.slot_bytes {
            next if next + self.slot_bytes <= block_end => next,
            _ => block_end % (self.blocks * self.block_bytes),
        }
    }
}

/// A packet in its slot.
pub struct Received<'ring> {
    pub header: VirtioHeader,
    /// As much of it as fits.
    pub start: &'ring [u8],
    pub len_bytes: usize,
    /// The outer VLAN tag, which the kernel takes out.
    pub tag: Option<[u8; 4]>,
    /// The socket, if all of the packet is next in its buffer.
    pub buffered_at: Option<BorrowedFd<'ring>>,
}

pub struct ReceiveRing {
    socket: OwnedFd,
    memory: MmapRaw,
    slots: Slots,
    next_offset: usize,
}

impl ReceiveRing {
    /// Receives everything that arrives on an interface.
    pub fn open(interface_index: u32, slots: Slots) -> io::Result<Self> {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        let layout = libc::tpacket_req {
            tp_block_size: slots.block_bytes as u32,
            tp_block_nr: slots.blocks as u32,
            tp_frame_size: slots.slot_bytes as u32,
            tp_frame_nr: slots.count() as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as i32;
        for (option, value) in [
            (libc::PACKET_VERSION, version),
            (PACKET_IGNORE_OUTGOING, 1),
            // Past the qdisc, a send reports at once whether the device took the frame.
            (libc::PACKET_QDISC_BYPASS, 1),
            (PACKET_VNET_HDR, 1),
            // A packet that is too long for its slot is also kept in the buffer, without being copied.
            (PACKET_COPY_THRESH, 1),
        ] {
            set_option(socket.as_fd(), libc::SOL_PACKET, option, &value)?;
        }
        set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_RX_RING, &layout)?;
        let memory = MmapOptions::new().len(slots.blocks * slots.block_bytes).map_raw(socket.as_raw_fd())?;
        let ring = Self { socket, memory, slots, next_offset: 0 };

        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: interface_index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        bind_to(ring.socket(), &address)?;
        Ok(ring)
    }

    pub fn slots(&self) -> usize {
        self.slots.count()
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Shows the next frame to `read` and gives its slot back. False if there is none.
    #[inline]
    pub fn take(&mut self, read: impl FnOnce(Received)) -> bool {
        // SAFETY: the slot lies inside the mapping.
        let slot = unsafe { self.memory.as_mut_ptr().add(self.next_offset) };
        // SAFETY: a slot is aligned, and starts with a status word that both sides access atomically.
        let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // SAFETY: the kernel has written this slot, and leaves it alone until the status is reset below.
        let (header, contents) = unsafe {
            (
                slot.cast::<libc::tpacket2_hdr>().read(),
                std::slice::from_raw_parts(slot, self.slots.slot_bytes),
            )
        };
        let (before, rest) = contents.split_at_checked(header.tp_mac.into()).unwrap_or_default();
        let tag = (u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci)).to_be_bytes();
        read(Received {
            header: before.last_chunk().copied().map(VirtioHeader).unwrap_or_default(),
            start: rest.get(..header.tp_snaplen as usize).unwrap_or_default(),
            len_bytes: header.tp_len as usize,
            buffered_at: (header.tp_status & libc::TP_STATUS_COPY != 0).then(|| self.socket.as_fd()),
            tag: (header.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag),
        });
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next_offset = self.slots.after(self.next_offset);
        true
    }
}
