//! How many frames the router needs. Every packet takes a whole chunk, however small it is.

use narrows_aqm::units::{QueueLength, Size};
use narrows_aqm::{LinkConfig, SettingError};

use super::device::Device;
use super::geometry::Geometry;
use super::kernel_share::kernel_bytes;
use super::layout::Layout;
use super::limits::{
    BATCH, HOT_FRAMES, LARGEST_MTU, LARGEST_PLAIN_MTU, LEAST_WHOLE_FILL_RING, POOL_FRAMES, TRANSMIT_RING,
};
use crate::{Driver, RouterConfig, XdpMode, ZeroCopy};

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
/// In zero-copy, frames cycle through the whole ring, so a longer one costs speed in cache misses.
const FILL_RING_FRAMES: std::ops::RangeInclusive<f64> = LEAST_WHOLE_FILL_RING as f64..=4096.0;
/// More than this is taken only when `memory` asks for it.
const LARGEST_DEFAULT_MEMORY: Size = Size::from_bytes(4096 * MEGABYTE);

/// The links have at least this many frames between them, so that their settings can grow while they run.
const LEAST_LINK_FRAMES: usize = 2 * GENEROUS_FRAMES as usize;
const LEAST_JUMBO_FRAMES: usize = 2048;
/// A port has a whole fill ring for each of this many queues. More queues share that, down to a floor.
const WHOLE_FILL_RINGS: usize = 4;
const LEAST_FILL_FRAMES: usize = 512;
const SMALL_CHUNK_BYTES: u32 = 2048;
const LARGE_CHUNK_BYTES: u32 = 4096;

#[derive(Clone, Debug)]
pub struct Budget {
    pub devices: Vec<Device>,
    chunk_bytes: u32,
    /// The most that every port can carry.
    pub largest_mtu: u32,
    /// By ingress port: the reserve that keeps its queues' fill rings stocked, or that merged packets are cut into.
    pub fill_frames: Vec<usize>,
    /// By egress port: the most that its link may hold.
    pub link_frames: Vec<usize>,
    /// In batches, in transmit rings, and between workers.
    moving_frames: usize,
    jumbo_frames: usize,
}

impl Budget {
    /// For a standard MTU and one queue a port, with zero-copy only where it is required.
    pub fn standard(config: &RouterConfig) -> Result<Self, SettingError> {
        Self::standard_with(config, &[ZeroCopy::Required])
    }

    /// Likewise, with zero-copy wherever it is allowed.
    pub fn standard_zero_copy(config: &RouterConfig) -> Result<Self, SettingError> {
        Self::standard_with(config, &[ZeroCopy::Required, ZeroCopy::Auto])
    }

    fn standard_with(config: &RouterConfig, zero_copy: &[ZeroCopy]) -> Result<Self, SettingError> {
        let device = |(name, _): &(String, _)| {
            let driver = config.driver_of(name);
            let is_native = driver == Some(Driver::Xdp) && config.xdp != XdpMode::Generic;
            let is_zero_copy = is_native && zero_copy.contains(&config.zero_copy_of(name));
            Device {
                zero_copy_ring_frames: is_zero_copy.then_some(0),
                ..Device::plain(driver, config.mtu_of(name))
            }
        };
        Self::new(config, config.ports.0.iter().map(device).collect())
    }

    /// `config` has its defaults filled in, and `devices` has one for each port.
    pub fn new(config: &RouterConfig, devices: Vec<Device>) -> Result<Self, SettingError> {
        let (needs, layout) = (Need::of_each(config), Layout::of(config));
        let mtu = devices.iter().map(|device| device.mtu).max().unwrap_or_default();
        // Intel's drivers round a small chunk's room down to 1024 bytes, and cut longer frames in two.
        // Amazon's takes only whole pages.
        let all_copy = devices.iter().all(|device| device.zero_copy_ring_frames.is_none());
        let (chunk_bytes, largest_mtu) = match mtu {
            _ if all_copy && mtu <= SMALL_CHUNK_BYTES - CHUNK_OVERHEAD_BYTES => {
                (SMALL_CHUNK_BYTES, SMALL_CHUNK_BYTES - CHUNK_OVERHEAD_BYTES)
            }
            ..=LARGEST_PLAIN_MTU => (LARGE_CHUNK_BYTES, LARGEST_PLAIN_MTU),
            _ => (LARGE_CHUNK_BYTES, LARGEST_MTU),
        };
        let fastest_pps = needs.iter().map(|need| need.nominal_pps).fold(0.0, f64::max);
        let ring = (fastest_pps * PAUSE_S).clamp(*FILL_RING_FRAMES.start(), *FILL_RING_FRAMES.end()) as usize;
        let reserve = |device: &Device| {
            let queues = device.queues as usize;
            // A driver that cannot fill the NIC's own ring keeps asking to be woken.
            let least_each = device.zero_copy_ring_frames.unwrap_or(0) + LEAST_FILL_FRAMES;
            (ring * WHOLE_FILL_RINGS.min(queues)).max(least_each * queues)
        };
        let xdp_devices = devices.iter().filter(|device| device.driver == Some(Driver::Xdp));
        let whole_fill_rings: usize = xdp_devices.map(|device| reserve(device) / LEAST_WHOLE_FILL_RING).sum();
        let mut budget = Self {
            chunk_bytes,
            largest_mtu,
            fill_frames: devices.iter().map(reserve).collect(),
            link_frames: needs.iter().map(Need::generous_frames).collect(),
            moving_frames: layout.ports * (TRANSMIT_RING + layout.handoff_frames())
                + layout.workers * (BATCH + POOL_FRAMES)
                + whole_fill_rings * HOT_FRAMES,
            jumbo_frames: 0,
            devices,
        };
        if mtu > LARGEST_PLAIN_MTU {
            budget.jumbo_frames = Self::jumbo_frames_for(&needs, layout).max(LEAST_JUMBO_FRAMES);
        }

        let Some(memory) = config.memory else {
            share_out(&mut budget.link_frames, LEAST_LINK_FRAMES, &needs);
            let needed = budget.memory();
            let rule = format!(
                "these rates, delays and buffers need {needed} for frames, over the limit of \
                 {LARGEST_DEFAULT_MEMORY}; lower `buffer` or `delay`, or set `memory` to allow it"
            );
            SettingError::unless(needed <= LARGEST_DEFAULT_MEMORY, "ports", rule)?;
            return Ok(budget);
        };
        if memory < budget.memory() {
            budget.link_frames = needs.iter().map(Need::least_frames).collect();
        }
        let least = budget.memory();
        let copying = if all_copy { "" } else { " in zero-copy" };
        let rule = format!("must be at least {least} for these rates, delays and buffers{copying}");
        SettingError::unless(memory >= least, "memory", rule)?;
        let spare_chunks = (memory.bytes() / u64::from(chunk_bytes)) as usize - budget.geometry().chunks();
        // Where there are jumbo frames, as many more of those as of the others.
        let spare_frames =
            spare_chunks / if budget.jumbo_frames > 0 { 1 + Geometry::JUMBO_CHUNKS } else { 1 };
        budget.jumbo_frames += (spare_chunks - spare_frames) / Geometry::JUMBO_CHUNKS;
        let total = budget.link_frames.iter().sum::<usize>() + spare_frames;
        share_out(&mut budget.link_frames, total, &needs);
        Ok(budget)
    }

    fn jumbo_frames_for(needs: &[Need], layout: Layout) -> usize {
        needs.iter().map(|need| need.jumbo_frames + TRANSMIT_RING / Geometry::JUMBO_CHUNKS).sum::<usize>()
            + layout.workers * POOL_FRAMES
    }

    /// The links' shares of these same frames under new settings, given what each holds now.
    pub fn shares_for(&self, config: &RouterConfig, held: &[usize]) -> Result<Vec<usize>, SettingError> {
        let (needs, total) = (Need::of_each(config), self.link_frames.iter().sum());
        let with_held = |frames: fn(&Need) -> usize| -> Vec<_> {
            needs.iter().zip(held).map(|(need, held)| frames(need).max(held + BATCH)).collect()
        };
        let (generous, least) = (with_held(Need::generous_frames), with_held(Need::least_frames));
        let has_jumbo_frames =
            self.jumbo_frames == 0 || self.jumbo_frames >= Self::jumbo_frames_for(&needs, Layout::of(config));
        if has_jumbo_frames
            && generous.iter().zip(&self.link_frames).all(|(wanted, present)| wanted <= present)
        {
            return Ok(self.link_frames.clone());
        }
        let fitting = [generous, least]
            .into_iter()
            .find(|shares| has_jumbo_frames && shares.iter().sum::<usize>() <= total);
        let mut shares = fitting.ok_or_else(|| {
            let rule = format!(
                "these rates, delays and buffers need more than the {} that the router took for frames; \
                 restart it with them, or with a larger `memory`",
                self.memory()
            );
            SettingError::new("ports", rule)
        })?;
        share_out(&mut shares, total, &needs);
        Ok(shares)
    }

    pub fn geometry(&self) -> Geometry {
        let frames = self.fill_frames.iter().chain(&self.link_frames).sum::<usize>() + self.moving_frames;
        Geometry { chunk_bytes: self.chunk_bytes as usize, frames, jumbo_frames: self.jumbo_frames }
    }

    /// Rounded up to a megabyte.
    pub fn memory(&self) -> Size {
        whole_megabytes(self.geometry().bytes())
    }

    /// What the kernel takes for the ports' sockets, beyond the frames.
    pub fn kernel_memory(&self) -> Size {
        let port_bytes =
            |(device, &fill_frames): (&Device, &usize)| kernel_bytes(*device, self.geometry(), fill_frames);
        whole_megabytes(self.devices.iter().zip(&self.fill_frames).map(port_bytes).sum())
    }

    /// The frames and the kernel's share.
    pub fn host_memory(&self) -> Size {
        Size::from_bytes(self.memory().bytes() + self.kernel_memory().bytes())
    }
}

fn whole_megabytes(bytes: usize) -> Size {
    Size::from_bytes((bytes as u64).next_multiple_of(MEGABYTE))
}

/// Raises `shares` until they add up to `total`. The spare frames go where short frames could use them.
fn share_out(shares: &mut [usize], total: usize, needs: &[Need]) {
    let mut spare = total.saturating_sub(shares.iter().sum());
    let mut weight: u128 = needs.iter().map(|need| need.short_frames as u128).sum();
    for (share, need) in shares.iter_mut().zip(needs) {
        let more = (spare as u128 * need.short_frames as u128 / weight) as usize;
        *share += more;
        spare -= more;
        weight -= need.short_frames as u128;
    }
}

/// What one link can come to hold, in frames of three sizes.
struct Need {
    short_frames: usize,
    nominal_frames: usize,
    jumbo_frames: usize,
    nominal_pps: f64,
}

impl Need {
    fn of_each(config: &RouterConfig) -> Vec<Self> {
        let links = || config.ports.0.iter().map(|(_, link)| link);
        let fastest = links().filter_map(LinkConfig::peak_bytes_per_s).reduce(f64::max);
        links().map(|link| Self::new(link, fastest.unwrap_or(UNSHAPED_BYTES_PER_S))).collect()
    }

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
            // The cap keeps sums from overflowing; it is far beyond any memory limit.
            let frames = (waiting + link.longest_delay().seconds() * pps).ceil().min(1e12);
            // The extra is for packets that are due, but wait for a late worker or a full ring.
            frames as usize + TRANSMIT_RING
        };
        let packet_bytes = link.packet_bytes() as f64;
        Self {
            short_frames: held_frames(SHORT_FRAME_BYTES.min(packet_bytes)),
            nominal_frames: held_frames(packet_bytes),
            jumbo_frames: held_frames(packet_bytes.max(LARGE_CHUNK_BYTES.into())),
            nominal_pps: bytes_per_s / (packet_bytes + overhead_bytes),
        }
    }

    fn generous_frames(&self) -> usize {
        self.short_frames.min(GENEROUS_FRAMES.max(NOMINAL_MARGIN * self.nominal_frames as f64) as usize)
    }

    fn least_frames(&self) -> usize {
        self.nominal_frames
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::yaml::Document;

    fn config(settings: &str) -> RouterConfig {
        RouterConfig::from_document(&Document::parse("", settings).unwrap()).unwrap().effective().unwrap()
    }

    #[test]
    fn a_small_link_has_room_for_the_shortest_frames() {
        // 10 Mbit/s for 48 ms is 1000 frames of 60 bytes.
        let needs = Need::of_each(&config("ports: { a: , b: { rate: 10mbit, delay: 48ms, buffer: 100p } }"));
        assert_eq!(needs[1].generous_frames(), 1100 + TRANSMIT_RING);
    }

    #[test]
    fn one_port_that_may_be_zero_copy_gets_whole_pages_and_more_frames_than_its_ring() {
        let copying = Device { queues: 8, ..Device::plain(Some(Driver::Xdp), 1500) };
        let budget = |second| Budget::new(&config("ports: { a: , b: }"), vec![copying, second]).unwrap();
        assert_eq!(budget(copying).geometry().chunk_bytes, 2048);
        let mixed = budget(Device { zero_copy_ring_frames: Some(4096), ..copying });
        assert_eq!(mixed.geometry().chunk_bytes, 4096);
        assert!(mixed.fill_frames[1] / 8 > 4096 + BATCH && mixed.fill_frames[0] / 8 < 4096);
    }

    #[test]
    fn more_memory_goes_to_the_link_that_can_use_it() {
        let link_frames = |memory| {
            Budget::standard(&config(&format!("ports: {{ a: , b: {{ rate: 1gbit }} }}\n{memory}")))
                .unwrap()
                .link_frames[1]
        };
        // Ten megabytes are 5120 frames.
        let [default, more, most] = ["", "memory: 90MB", "memory: 100MB"].map(link_frames);
        assert!(more > default && most - more > 5000, "{default} {more} {most}");
    }

    #[test]
    fn new_settings_share_out_the_same_frames_or_are_refused() {
        let budget = Budget::standard(&config("ports: { a: , b: { rate: 100mbit } }")).unwrap();
        let moved = config("ports: { a: { rate: 100mbit, delay: 1s }, b: }");
        // The second of flight alone is 8256 packets, and `b` still holds 9000.
        let shares = budget.shares_for(&moved, &[0, 9000]).unwrap();
        assert!(
            shares[0] > 8256 && shares[1] > 9000 && shares[0] + shares[1] == LEAST_LINK_FRAMES,
            "{shares:?}"
        );
        let refusal = budget.shares_for(&config("ports: { a: , b: { rate: 10gbit } }"), &[0, 0]).unwrap_err();
        assert!(refusal.rule().contains("a larger `memory`"));
    }
}
