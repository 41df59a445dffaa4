//! The driver's side of a split ring: virtio 1.2, section 2.7.

use std::sync::atomic::Ordering::SeqCst;

use anyhow::Result;
use virtio_bindings::virtio_ring::VRING_USED_F_NO_NOTIFY;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

pub(super) const SIZE: u16 = 1024;
/// Its descriptors come first, and then these.
pub(super) const AVAILABLE: u64 = 16 << 10;
pub(super) const USED: u64 = 20 << 10;
pub(super) const BYTES: u64 = 32 << 10;

/// A descriptor's address, length, flags and successor.
#[derive(Clone, Copy)]
pub struct Descriptor(pub u64, pub u32, pub u32, pub u16);

pub(super) fn write_descriptors(
    memory: &GuestMemoryMmap,
    table: u64,
    descriptors: &[Descriptor],
) -> Result<()> {
    for (place, &Descriptor(address, len_bytes, flags, next)) in (table..).step_by(16).zip(descriptors) {
        let rest = u64::from(len_bytes) | u64::from(flags) << 32 | u64::from(next) << 48;
        memory.write_obj([address.to_le(), rest.to_le()], GuestAddress(place))?;
    }
    Ok(())
}

pub(super) struct Ring {
    memory: GuestMemoryMmap,
    pub address: u64,
    pub kick: EventFd,
    pub call: EventFd,
    pub offered: u16,
    pub reaped: u16,
}

impl Ring {
    pub fn new(memory: &GuestMemoryMmap, address: u64) -> Result<Self> {
        let (kick, call) = (EventFd::new(EFD_NONBLOCK)?, EventFd::new(EFD_NONBLOCK)?);
        Ok(Self { memory: memory.clone(), address, kick, call, offered: 0, reaped: 0 })
    }

    /// Offers the chain at `head`, and kicks only if the device asks for that.
    pub fn offer(&mut self, head: u16) -> Result<()> {
        let entry = self.address + AVAILABLE + 4 + 2 * u64::from(self.offered % SIZE);
        self.memory.write_obj(head.to_le(), GuestAddress(entry))?;
        self.offered = self.offered.wrapping_add(1);
        self.memory.store(self.offered.to_le(), GuestAddress(self.address + AVAILABLE + 2), SeqCst)?;
        let flags = u16::from_le(self.memory.load(GuestAddress(self.address + USED), SeqCst)?);
        if u32::from(flags) & VRING_USED_F_NO_NOTIFY == 0 {
            self.kick.write(1)?;
        }
        Ok(())
    }

    /// The next chain that the device has used: its head, and the bytes written to it.
    pub fn reap(&mut self) -> Result<Option<(u16, usize)>> {
        if u16::from_le(self.memory.load(GuestAddress(self.address + USED + 2), SeqCst)?) == self.reaped {
            return Ok(None);
        }
        let entry = self.address + USED + 4 + 8 * u64::from(self.reaped % SIZE);
        let [head, len_bytes] = self.memory.read_obj::<[u32; 2]>(GuestAddress(entry))?.map(u32::from_le);
        self.reaped = self.reaped.wrapping_add(1);
        Ok(Some((head as u16, len_bytes as usize)))
    }
}
