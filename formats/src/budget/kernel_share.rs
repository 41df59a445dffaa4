//! What the kernel takes for one port's sockets, beyond the frames themselves.

use super::device::Device;
use super::geometry::Geometry;
use super::limits::{LARGE_SLOT_RING_BYTES, TRANSMIT_RING};
use crate::Driver;

/// `fill_frames` is for all the port's queues.
pub(super) fn kernel_bytes(device: Device, geometry: Geometry, fill_frames: usize) -> usize {
    match device.driver {
        Some(Driver::Xdp) => xdp_bytes(geometry, device.queues, fill_frames / device.queues as usize),
        Some(Driver::Packet) if device.has_large_slots => LARGE_SLOT_RING_BYTES,
        Some(Driver::Packet) => fill_frames * geometry.packet_slot_bytes(),
        None => 0,
    }
}

fn xdp_bytes(geometry: Geometry, queues: u32, fill_frames: usize) -> usize {
    /// `struct xdp_buff_xsk`, which every queue keeps for every chunk of the arena.
    const BYTES_PER_CHUNK: usize = 128;
    /// A pointer, a page table entry and a DMA address.
    const BYTES_PER_PAGE: usize = 24;
    const PAGE_BYTES: usize = 4096;
    /// A descriptor and an address.
    const SLOT_BYTES: usize = 16 + 8;
    let ring_bytes = (fill_frames.next_power_of_two() + TRANSMIT_RING) * SLOT_BYTES;
    let table_bytes = allocated_bytes(geometry.chunks() * BYTES_PER_CHUNK);
    let free_list_bytes = allocated_bytes(geometry.chunks() * size_of::<usize>());
    // The router's own record of the socket's frames takes a byte for each.
    let queue_bytes = table_bytes + free_list_bytes + ring_bytes + geometry.chunks();
    queues as usize * queue_bytes + geometry.bytes() / PAGE_BYTES * BYTES_PER_PAGE
}

/// `kvmalloc` rounds up to a power of two, or else to huge pages.
fn allocated_bytes(bytes: usize) -> usize {
    bytes.next_power_of_two().min(bytes.next_multiple_of(2 << 20))
}
