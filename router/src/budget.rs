//! How many frames each direction needs. Every packet takes a whole chunk, however small it is.

use narrows_aqm::units::{QueueLength, Size};
use narrows_aqm::{LinkConfig, SettingError};

use crate::host_memory::check_free_memory;
use crate::interface::Interface;
use crate::port::{BATCH, TRANSMIT_RING};
use crate::{RouterConfig, RouterError};

const MEGABYTE: u64 = 1 << 20;
/// The kernel's headroom, and an Ethernet header with two VLAN tags.
const CHUNK_OVERHEAD_BYTES: u32 = 256 + 22;
/// The shortest Ethernet frame, without its FCS.
const SHORT_FRAME_BYTES: f64 = 60.0;
/// Up to this many frames a direction, the budget covers traffic made of the shortest frames alone.
const GENEROUS_FRAMES: f64 = 12_288.0;
/// Beyond that, it covers this many times the frames of nominal size.
const NOMINAL_MARGIN: f64 = 1.5;
/// Assumed for a port without a rate, when the other has none either.
const UNSHAPED_BYTES_PER_S: f64 = 1e9 / 8.0;
/// The fill ring lasts through a pause of the worker this long.
const PAUSE_S: f64 = 0.04;
/// Frames cycle through the whole ring, so a longer one costs speed in cache misses.
const FILL_RING_FRAMES: std::ops::RangeInclusive<f64> = 2048.0..=4096.0;
/// More than this is taken only when `memory` asks for it.
const LARGEST_DEFAULT_MEMORY: Size = Size::from_bytes(4096 * MEGABYTE);

/// The frames of one direction.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LaneBudget {
    /// The reserve that keeps the fill ring stocked.
    pub fill_frames: usize,
    /// The most that the link may hold.
    pub link_frames: usize,
}

impl LaneBudget {
    pub fn frames(&self) -> usize {
        self.fill_frames + BATCH + self.link_frames + TRANSMIT_RING
    }
}

#[derive(Debug)]
pub(crate) struct Budget {
    pub chunk_bytes: u32,
    /// By egress port.
    pub lanes: Vec<LaneBudget>,
}

impl Budget {
    pub const SMALL_CHUNK_BYTES: u32 = 2048;
    const LARGE_CHUNK_BYTES: u32 = 4096;

    /// With chunks that fit the interfaces' frames, if the host has the memory.
    pub fn for_interfaces(config: &RouterConfig, interfaces: &[Interface]) -> Result<Self, RouterError> {
        let most = Self::LARGE_CHUNK_BYTES - CHUNK_OVERHEAD_BYTES;
        if let Some(Interface { name, mtu, .. }) = interfaces.iter().find(|interface| interface.mtu > most) {
            return Err(RouterError::MtuTooLarge { name: name.clone(), mtu: *mtu, most });
        }
        let all_fit = interfaces
            .iter()
            .all(|interface| interface.mtu <= Self::SMALL_CHUNK_BYTES - CHUNK_OVERHEAD_BYTES);
        let budget =
            Self::new(config, if all_fit { Self::SMALL_CHUNK_BYTES } else { Self::LARGE_CHUNK_BYTES })?;
        check_free_memory(budget.memory())?;
        Ok(budget)
    }

    /// `config` has its defaults filled in.
    pub fn new(config: &RouterConfig, chunk_bytes: u32) -> Result<Self, SettingError> {
        let links = || config.ports.0.iter().map(|(_, link)| link);
        let fastest = links().filter_map(LinkConfig::peak_bytes_per_s).reduce(f64::max);
        let assumed_bytes_per_s = fastest.unwrap_or(UNSHAPED_BYTES_PER_S);
        let needs: Vec<_> = links().map(|link| Need::new(link, assumed_bytes_per_s)).collect();
        let mut budget = Self { chunk_bytes, lanes: needs.iter().map(Need::default_budget).collect() };

        let Some(memory) = config.memory else {
            let needed = budget.memory();
            let rule = format!(
                "these rates, delays and buffers need {needed} for frames, over the limit of \
                 {LARGEST_DEFAULT_MEMORY}; lower `buffer` or `delay`, or set `memory` to allow it"
            );
            SettingError::unless(needed <= LARGEST_DEFAULT_MEMORY, "ports", rule)?;
            return Ok(budget);
        };
        let allowed_frames = (memory.bytes() / u64::from(chunk_bytes)) as usize;
        if allowed_frames < budget.frames() {
            for (lane, need) in budget.lanes.iter_mut().zip(&needs) {
                lane.link_frames = lane.link_frames.min(need.nominal_frames as usize);
            }
        }
        let least = budget.memory();
        let rule = format!("must be at least {least} for these rates, delays and buffers");
        SettingError::unless(memory >= least, "memory", rule)?;
        // The rest goes where short frames could use it.
        let frames_per_need = (allowed_frames - budget.frames()) as f64
            / needs.iter().map(|need| need.short_frames).sum::<f64>();
        for (lane, need) in budget.lanes.iter_mut().zip(&needs) {
            lane.link_frames += (frames_per_need * need.short_frames) as usize;
        }
        Ok(budget)
    }

    pub fn frames(&self) -> usize {
        self.lanes.iter().map(LaneBudget::frames).sum()
    }

    /// Rounded up to a megabyte.
    pub fn memory(&self) -> Size {
        Size::from_bytes((self.frames() as u64 * u64::from(self.chunk_bytes)).next_multiple_of(MEGABYTE))
    }
}

/// What one link can come to hold.
struct Need {
    nominal_frames: f64,
    short_frames: f64,
    nominal_pps: f64,
}

impl Need {
    fn new(link: &LinkConfig, assumed_bytes_per_s: f64) -> Self {
        let bytes_per_s = link.peak_bytes_per_s().unwrap_or(assumed_bytes_per_s);
        let buffer_bytes_per_s = link.nominal_bytes_per_s().unwrap_or(bytes_per_s);
        let overhead_bytes = link.overhead.unwrap_or_default().bytes() as f64;
        let held_frames = |frame_bytes: f64| {
            let wire_bytes = frame_bytes + overhead_bytes;
            let pps = bytes_per_s / wire_bytes;
            let waiting = link
                .buffer
                .unwrap_or(QueueLength::Packets(0.0))
                .packets(buffer_bytes_per_s / wire_bytes, wire_bytes);
            // The extra is for packets that are due, but wait for a late worker or a full ring.
            (waiting + link.longest_delay().seconds() * pps).ceil() + TRANSMIT_RING as f64
        };
        let packet_bytes = link.packet_bytes() as f64;
        Self {
            nominal_frames: held_frames(packet_bytes),
            short_frames: held_frames(SHORT_FRAME_BYTES.min(packet_bytes)),
            nominal_pps: bytes_per_s / (packet_bytes + overhead_bytes),
        }
    }

    fn default_budget(&self) -> LaneBudget {
        let fill_frames =
            (self.nominal_pps * PAUSE_S).clamp(*FILL_RING_FRAMES.start(), *FILL_RING_FRAMES.end());
        let link_frames = self.short_frames.min(GENEROUS_FRAMES.max(NOMINAL_MARGIN * self.nominal_frames));
        // The cap keeps sums from overflowing; it is far beyond any memory limit.
        LaneBudget { fill_frames: fill_frames as usize, link_frames: link_frames.min(1e12) as usize }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yaml::Document;

    fn link_frames(settings: &str) -> usize {
        let config = RouterConfig::from_document(&Document::parse("", settings).unwrap()).unwrap();
        Budget::new(&config.effective().unwrap(), Budget::SMALL_CHUNK_BYTES).unwrap().lanes[1].link_frames
    }

    #[test]
    fn a_small_link_has_room_for_the_shortest_frames() {
        // 10 Mbit/s for 48 ms is 1000 frames of 60 bytes.
        assert_eq!(
            link_frames("ports: { a: , b: { rate: 10mbit, delay: 48ms, buffer: 100p } }"),
            1100 + TRANSMIT_RING
        );
    }

    #[test]
    fn more_memory_goes_to_the_link_that_can_use_it() {
        let ports = "ports: { a: , b: { rate: 1gbit } }";
        // Ten megabytes are 5120 frames.
        let [default, more, most] =
            ["", "memory: 90MB", "memory: 100MB"].map(|memory| link_frames(&format!("{ports}\n{memory}")));
        assert!(more > default && most - more > 5000, "{default} {more} {most}");
    }
}
