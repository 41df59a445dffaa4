//! A vhost-user front end with a virtio-net driver, that can lay its buffers out in any way, and can misbehave.

mod ring;

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::{Frontend, VhostUserFrontend, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_net::{VIRTIO_NET_F_MQ, VIRTIO_NET_F_MRG_RXBUF};
use virtio_bindings::virtio_ring::{
    VIRTIO_RING_F_INDIRECT_DESC, VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};

pub use ring::Descriptor;
use ring::{Ring, write_descriptors};

const HEADER_BYTES: usize = 12;
/// Each packet or buffer has a slot: some descriptors in the ring, and memory that ends with an indirect table.
const SLOT_DESCRIPTORS: u16 = 4;
const SLOTS: u16 = ring::SIZE / SLOT_DESCRIPTORS;
const SLOT_BYTES: u64 = 68 << 10;
const TABLE_BYTES: u64 = 64;
/// Where the front end claims to have the guest's memory in its own process.
const FRONT_END_ADDRESS: u64 = 0x7000_0000_0000;
const PATIENCE: Duration = Duration::from_secs(10);

/// How a slot's bytes are described.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// By one descriptor.
    Single,
    /// By three, of which the first ends inside the virtio-net header.
    Chained,
    /// By the same three, in a table of their own.
    Indirect,
}

/// What kind of guest to be.
#[derive(Clone, Copy, Debug)]
pub struct GuestSettings {
    /// For both directions.
    pub layout: Layout,
    /// Each buffer that it receives in.
    pub buffer_bytes: u32,
    /// Whether a packet may take several of those.
    pub has_mergeable_buffers: bool,
    /// Whether it accepts all the checksum and segmentation offloads on offer.
    pub has_offloads: bool,
    /// Each has a ring for receiving, and then one for sending.
    pub queue_pairs: usize,
}

impl Default for GuestSettings {
    fn default() -> Self {
        Self {
            layout: Layout::Single,
            buffer_bytes: 2048,
            has_mergeable_buffers: true,
            has_offloads: false,
            queue_pairs: 1,
        }
    }
}

/// What a guest was given.
pub struct Delivery {
    /// The queue that it came on.
    pub queue: usize,
    /// Its virtio-net header, without `num_buffers`.
    pub header: [u8; 10],
    /// The packet.
    pub bytes: Vec<u8>,
}

/// Its memory and its rings last from one connection to the next.
pub struct VirtioGuest {
    settings: GuestSettings,
    file: File,
    memory: GuestMemoryMmap,
    rings: Vec<Ring>,
    front_end: Option<Frontend>,
}

impl VirtioGuest {
    /// The rings lie below this address, and the buffers above.
    pub const BUFFERS: u64 = 1 << 20;

    /// Starts a guest on the port that listens at `socket`.
    pub fn boot(socket: &Path, settings: GuestSettings) -> Result<Self> {
        let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?);
        let ring_count = 2 * settings.queue_pairs;
        let memory_bytes = slot_address(ring_count, 0);
        file.set_len(memory_bytes)?;
        let range = (GuestAddress(0), memory_bytes as usize, Some(FileOffset::new(file.try_clone()?, 0)));
        let memory = GuestMemoryMmap::from_ranges_with_files([range])?;
        let rings = (0..ring_count).map(|number| Ring::new(&memory, number as u64 * ring::BYTES));
        let mut guest =
            Self { settings, file, rings: rings.collect::<Result<_>>()?, memory, front_end: None };
        for ring in (0..ring_count).step_by(2) {
            (0..SLOTS).try_for_each(|slot| guest.offer(ring, slot, settings.buffer_bytes))?;
        }
        guest.connect(socket)?;
        Ok(guest)
    }

    /// Returns when the port runs all the rings.
    pub fn connect(&mut self, socket: &Path) -> Result<()> {
        let mut front_end = Frontend::connect(socket, self.rings.len() as u64)?;
        front_end.set_owner()?;
        let basics = [VIRTIO_F_VERSION_1, VIRTIO_RING_F_INDIRECT_DESC, VIRTIO_NET_F_MQ];
        let basics =
            basics.iter().fold(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits(), |all, bit| all | 1 << bit);
        let offered = front_end.get_features()?;
        let wanted =
            if self.settings.has_offloads { offered } else { basics } & !(1 << VIRTIO_NET_F_MRG_RXBUF);
        let wanted = wanted | u64::from(self.settings.has_mergeable_buffers) << VIRTIO_NET_F_MRG_RXBUF;
        ensure!(wanted & !offered == 0, "the port offers only {offered:#x}");
        front_end.set_features(wanted)?;
        front_end.set_protocol_features(VhostUserProtocolFeatures::MQ)?;
        front_end.set_mem_table(&[VhostUserMemoryRegionInfo {
            memory_size: self.file.metadata()?.len(),
            userspace_addr: FRONT_END_ADDRESS,
            mmap_handle: self.file.as_raw_fd(),
            ..Default::default()
        }])?;
        for (number, ring) in self.rings.iter().enumerate() {
            let address = FRONT_END_ADDRESS + ring.address;
            let places = VringConfigData {
                desc_table_addr: address,
                avail_ring_addr: address + ring::AVAILABLE,
                used_ring_addr: address + ring::USED,
                ..Default::default()
            };
            front_end.set_vring_num(number, ring::SIZE)?;
            front_end.set_vring_base(number, ring.reaped)?;
            front_end.set_vring_addr(number, &places)?;
            front_end.set_vring_call(number, &ring.call)?;
            front_end.set_vring_kick(number, &ring.kick)?;
            front_end.set_vring_enable(number, true)?;
        }
        // Requests are answered in order.
        front_end.get_features()?;
        self.front_end = Some(front_end);
        Ok(())
    }

    /// Closes the connection without a word, as a process that is killed does.
    pub fn hang_up(&mut self) {
        self.front_end = None;
    }

    /// Waits for a slot, if the port has not taken the earlier packets.
    pub fn send(&mut self, queue: usize, header: [u8; 10], packet: &[u8]) -> Result<()> {
        let number = 2 * queue + 1;
        let (ring, began) = (&mut self.rings[number], Instant::now());
        while ring.offered.wrapping_sub(ring.reaped) == SLOTS && ring.reap()?.is_none() {
            ensure!(began.elapsed() < PATIENCE, "the port takes nothing");
            std::thread::sleep(Duration::from_millis(1));
        }
        let slot = ring.offered % SLOTS;
        let bytes = [&header[..], &[0; 2], packet].concat();
        self.memory.write_slice(&bytes, GuestAddress(slot_address(number, slot)))?;
        self.offer(number, slot, bytes.len() as u32)
    }

    /// All that has come so far. Its buffers are offered again.
    pub fn receive(&mut self) -> Result<Vec<Delivery>> {
        let mut deliveries = Vec::new();
        for queue in 0..self.settings.queue_pairs {
            while let Some(mut bytes) = self.take_buffer(2 * queue)? {
                let [header @ .., low, high]: [u8; HEADER_BYTES] =
                    *bytes.first_chunk().context("no header")?;
                for _ in 1..u16::from_le_bytes([low, high]) {
                    bytes.extend(self.take_buffer(2 * queue)?.context("half a packet was shown")?);
                }
                deliveries.push(Delivery { queue, header, bytes: bytes.split_off(HEADER_BYTES) });
            }
        }
        Ok(deliveries)
    }

    /// Whether the port has signalled the first queue since this was last asked.
    pub fn was_interrupted(&self) -> bool {
        self.rings[0].call.read().is_ok()
    }

    /// Puts `descriptors` at the start of a ring's table, whatever was there.
    pub fn overwrite(&self, ring: usize, descriptors: &[Descriptor]) -> Result<()> {
        write_descriptors(&self.memory, self.rings[ring].address, descriptors)
    }

    /// Offers `head` on the first sending ring, after moving its index on by `skipped` entries.
    pub fn offer_unchecked(&mut self, head: u16, skipped: u16) -> Result<()> {
        self.rings[1].offered += skipped;
        self.rings[1].offer(head)
    }

    /// Cuts the guest's memory short. What is gone must not be touched again.
    pub fn shrink(&self, len_bytes: u64) -> Result<()> {
        Ok(self.file.set_len(len_bytes)?)
    }

    fn take_buffer(&mut self, ring: usize) -> Result<Option<Vec<u8>>> {
        let Some((head, len_bytes)) = self.rings[ring].reap()? else { return Ok(None) };
        ensure!(len_bytes <= self.settings.buffer_bytes as usize, "the port overfilled a buffer");
        let mut bytes = vec![0; len_bytes];
        self.memory.read_slice(&mut bytes, GuestAddress(slot_address(ring, head / SLOT_DESCRIPTORS)))?;
        self.rings[ring].offer(head)?;
        Ok(Some(bytes))
    }

    fn offer(&mut self, ring: usize, slot: u16, len_bytes: u32) -> Result<()> {
        let (address, head) = (slot_address(ring, slot), slot * SLOT_DESCRIPTORS);
        let direction = if ring.is_multiple_of(2) { VRING_DESC_F_WRITE } else { 0 };
        let chain = |first: u16| {
            vec![
                Descriptor(address, 5, direction | VRING_DESC_F_NEXT, first + 1),
                Descriptor(address + 5, 20, direction | VRING_DESC_F_NEXT, first + 2),
                Descriptor(address + 25, len_bytes - 25, direction, 0),
            ]
        };
        let descriptors = match self.settings.layout {
            Layout::Single => vec![Descriptor(address, len_bytes, direction, 0)],
            Layout::Chained => chain(head),
            Layout::Indirect => {
                let table = address + SLOT_BYTES - TABLE_BYTES;
                write_descriptors(&self.memory, table, &chain(0))?;
                vec![Descriptor(table, 3 * 16, VRING_DESC_F_INDIRECT, 0)]
            }
        };
        write_descriptors(&self.memory, self.rings[ring].address + 16 * u64::from(head), &descriptors)?;
        self.rings[ring].offer(head)
    }
}

fn slot_address(ring: usize, slot: u16) -> u64 {
    VirtioGuest::BUFFERS + (ring as u64 * u64::from(SLOTS) + u64::from(slot)) * SLOT_BYTES
}
