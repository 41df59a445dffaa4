//! Runs a port's two halves over any bytes at all, as its guest's memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use narrows_formats::budget::{BATCH, Geometry, MOST_SEGMENTS};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::VhostUserBackendReqHandlerMut;
use vhost::vhost_user::message::{VhostUserMemoryRegion, VhostUserVringAddrFlags};
use virtio_bindings::virtio_net::VIRTIO_NET_F_MRG_RXBUF;

use super::backend::Backend;
use super::handover::Handover;
use crate::datapath::frames::{Arena, Depot};
use crate::datapath::offloads::Merging;
use crate::datapath::port::Bound;

const PAGE_BYTES: u64 = 4096;
/// The guest has the even pages of the file, side by side. The odd ones are not its own.
const GUEST_PAGES: u64 = 4;
const FOREIGN_BYTE: u8 = 0xa5;
const RING_SIZE: u32 = 8;
/// The ring on which the guest sends comes first. Each has its descriptors, and then these.
const RING_BYTES: u64 = 256;
const AVAILABLE: u64 = 128;
const USED: u64 = 160;

/// Returns to the guest what it sends, and says how many frames that came to. It panics if a frame goes
/// missing, or if the port writes outside the guest's memory.
pub fn echo(memory: &[u8], may_span_chains: bool) -> io::Result<usize> {
    let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?);
    let foreign = [FOREIGN_BYTE; PAGE_BYTES as usize];
    let mut pages = memory.chunks(PAGE_BYTES as usize);
    for page in 0..GUEST_PAGES {
        file.write_all_at(pages.next().unwrap_or_default(), 2 * page * PAGE_BYTES)?;
        file.write_all_at(&foreign, (2 * page + 1) * PAGE_BYTES)?;
    }
    let handover = Arc::new(Handover::new()?);
    let _backend = attach(&handover, &file, may_span_chains).map_err(io::Error::other)?;

    let geometry = Geometry { chunk_bytes: 2048, frames: BATCH + MOST_SEGMENTS, jumbo_frames: 0 };
    let mut arena = Arena::new(geometry, false)?;
    let depot = Depot::new(&mut arena);
    let mut pool = depot.sole_pool();
    let Bound { mut receivers, mut transmitter, .. } =
        super::halves(&handover, Merging { leaving: true, arriving: true }, 1500);
    let mut frames = Vec::new();
    receivers[0].receive(&mut frames, BATCH, &mut pool);
    let count = frames.len();
    while !frames.is_empty() && transmitter.room() > 0 {
        let mut batch = Vec::from_iter(frames.drain(..frames.len().min(transmitter.room())));
        transmitter.send(&mut batch, &mut pool)?;
    }
    drop(pool);
    assert_eq!(depot.frames_out(), frames.len() + transmitter.frames_lent());

    let mut page = [0; PAGE_BYTES as usize];
    for number in 0..GUEST_PAGES {
        file.read_exact_at(&mut page, (2 * number + 1) * PAGE_BYTES)?;
        assert!(page == foreign, "the port wrote outside its guest's memory");
    }
    Ok(count)
}

fn attach(
    handover: &Arc<Handover>,
    file: &File,
    may_span_chains: bool,
) -> vhost::vhost_user::Result<Backend> {
    let mut backend = Backend::new(Arc::clone(handover));
    let offered = backend.get_features()? & !(u64::from(!may_span_chains) << VIRTIO_NET_F_MRG_RXBUF);
    backend.set_features(offered)?;
    let region = |page| {
        VhostUserMemoryRegion::new(page * PAGE_BYTES, PAGE_BYTES, page * PAGE_BYTES, 2 * page * PAGE_BYTES)
    };
    let files = (0..GUEST_PAGES).filter_map(|_| file.try_clone().ok()).collect();
    backend.set_mem_table(&Vec::from_iter((0..GUEST_PAGES).map(region)), files, None)?;
    for (ring, start) in [(1, 0), (0, RING_BYTES)] {
        backend.set_vring_num(ring, RING_SIZE)?;
        backend.set_vring_addr(
            ring,
            VhostUserVringAddrFlags::empty(),
            start,
            start + USED,
            start + AVAILABLE,
            0,
        )?;
        backend.set_vring_kick(ring as u8, None)?;
        backend.set_vring_enable(ring, true)?;
    }
    Ok(backend)
}

#[cfg(test)]
mod tests {
    use narrows_aqm::Rng;

    use super::*;

    const NEXT: u16 = 1;
    const WRITE: u16 = 2;
    const INDIRECT: u16 = 4;
    /// The rings, and the table of indirect descriptors behind them.
    const STRUCTURE_BYTES: usize = 544;

    /// A guest that sends three frames: in one buffer, in a chain, and by an indirect table. Two cross a region's end.
    fn sound_guest() -> Vec<u8> {
        let mut memory = vec![0; (GUEST_PAGES * PAGE_BYTES) as usize];
        let mut describe = |place: u64, address: u64, len_bytes: u32, flags: u16, next: u16| {
            let fields: [&[u8]; 4] =
                [&address.to_le_bytes(), &len_bytes.to_le_bytes(), &flags.to_le_bytes(), &next.to_le_bytes()];
            memory[place as usize..][..16].copy_from_slice(&fields.concat());
        };
        describe(0, 4000, 200, 0, 0);
        describe(16, 1000, 5, NEXT, 2);
        describe(32, 1100, 300, 0, 0);
        describe(48, 512, 32, INDIRECT, 0);
        describe(512, 2000, 12, NEXT, 1);
        describe(528, 8000, 1000, 0, 0);
        for number in 0..8 {
            describe(RING_BYTES + 16 * number, 11_900 + 500 * number, 500, WRITE, 0);
        }
        for (ring, heads) in [(0, &[0, 1, 3][..]), (RING_BYTES, &[0, 1, 2, 3, 4, 5, 6, 7])] {
            let available = &mut memory[(ring + AVAILABLE) as usize..];
            available[2] = heads.len() as u8;
            heads.iter().enumerate().for_each(|(entry, &head)| available[4 + 2 * entry] = head);
        }
        memory
    }

    #[test]
    fn a_packet_in_very_many_buffers_ends_the_round() {
        let mut memory = sound_guest();
        // The first packet becomes a table of 256 buffers of one byte, each in the next page.
        let table = PAGE_BYTES as usize;
        for (entry, next) in memory[table..][..4096].chunks_mut(16).zip(1..=256u16) {
            entry[..8].copy_from_slice(&(2 * PAGE_BYTES).to_le_bytes());
            entry[8] = 1;
            entry[12] = u8::from(next < 256);
            entry[14..].copy_from_slice(&next.to_le_bytes());
        }
        memory[..16].copy_from_slice(&[0, 16, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, INDIRECT as u8, 0, 0, 0]);
        // It is offered eight times. Each counts as 33 packets, of the round's 128.
        memory[AVAILABLE as usize + 2] = 8;
        memory[AVAILABLE as usize + 4..][..16].fill(0);
        assert_eq!(echo(&memory, true).unwrap(), 4);
    }

    #[test]
    fn damaged_rings_lose_no_frame_and_reach_no_foreign_memory() {
        assert_eq!(
            [true, false].map(|may_span_chains| echo(&sound_guest(), may_span_chains).unwrap()),
            [3, 3]
        );
        let mut rng = Rng::new(14);
        let mut below = |bound: usize| (rng.next_unit() * bound as f64) as usize;
        let mut refusals = 0;
        for _ in 0..400 {
            let mut memory = sound_guest();
            for _ in 0..8 {
                memory[below(STRUCTURE_BYTES)] = [below(8), below(64), below(256)][below(3)] as u8;
            }
            refusals += usize::from(echo(&memory, below(2) == 0).unwrap() < 3);
        }
        assert!((50..350).contains(&refusals), "{refusals}");
    }
}
