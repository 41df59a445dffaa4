//! A packet socket's receive ring (`TPACKET_V2`). Unlike its ordinary buffer, it can be large
//! without privileges, and is polled without system calls.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

use crate::io::syscalls::{bind_to, set_option};

/// A whole number of pages and of slots.
const BLOCK_BYTES: usize = 1 << 16;
const PACKET_IGNORE_OUTGOING: i32 = 23;

/// A frame in its slot.
pub struct Received<'ring> {
    /// `None` if it was too long for the slot.
    pub bytes: Option<&'ring [u8]>,
    /// The outer VLAN tag, which the kernel takes out.
    pub tag: Option<[u8; 4]>,
}

pub struct ReceiveRing {
    socket: OwnedFd,
    memory: MmapRaw,
    slot_bytes: usize,
    slots: usize,
    next_slot: usize,
}

impl ReceiveRing {
    /// Receives everything that arrives on an interface. `slot_bytes` is a power of two.
    pub fn open(interface_index: u32, least_slots: usize, slot_bytes: usize) -> io::Result<Self> {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        let blocks = (least_slots * slot_bytes).div_ceil(BLOCK_BYTES);
        let slots = blocks * BLOCK_BYTES / slot_bytes;
        let layout = libc::tpacket_req {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: slot_bytes as u32,
            tp_frame_nr: slots as u32,
        };
        let version = libc::tpacket_versions::TPACKET_V2 as i32;
        // Past the qdisc, a send reports at once whether the device took the frame.
        for (option, value) in
            [(libc::PACKET_VERSION, version), (PACKET_IGNORE_OUTGOING, 1), (libc::PACKET_QDISC_BYPASS, 1)]
        {
            set_option(socket.as_fd(), libc::SOL_PACKET, option, &value)?;
        }
        set_option(socket.as_fd(), libc::SOL_PACKET, libc::PACKET_RX_RING, &layout)?;
        let memory = MmapOptions::new().len(slots * slot_bytes).map_raw(socket.as_raw_fd())?;
        let ring = Self { socket, memory, slot_bytes, slots, next_slot: 0 };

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
        self.slots
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Shows the next frame to `read` and gives its slot back. False if there is none.
    #[inline]
    pub fn take(&mut self, read: impl FnOnce(Received)) -> bool {
        // SAFETY: the slot lies inside the mapping.
        let slot = unsafe { self.memory.as_mut_ptr().add(self.next_slot * self.slot_bytes) };
        // SAFETY: a slot is aligned, and starts with a status word that both sides access atomically.
        let status = unsafe { AtomicU32::from_ptr(slot.cast()) };
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // SAFETY: the kernel has written this slot, and leaves it alone until the status is reset below.
        let (header, contents) = unsafe {
            (slot.cast::<libc::tpacket2_hdr>().read(), std::slice::from_raw_parts(slot, self.slot_bytes))
        };
        let bytes =
            contents.get(usize::from(header.tp_mac)..).and_then(|rest| rest.get(..header.tp_len as usize));
        let tag = (u32::from(header.tp_vlan_tpid) << 16 | u32::from(header.tp_vlan_tci)).to_be_bytes();
        read(Received {
            bytes: bytes.filter(|_| header.tp_snaplen == header.tp_len),
            tag: (header.tp_status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag),
        });
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next_slot = (self.next_slot + 1) % self.slots;
        true
    }
}
