//! The traffic generator, and its far end.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};

use crate::linux::net::{Dumbbell, Links, Namespace, RawSocket};

/// For local experiments (IEEE 802). Only probes have it, so only they reach the listener.
const PROBE_ETHER_TYPE: u16 = 0x88b5;
const BATCH: u64 = 32;
const MOST_PROBES: f64 = 2000.0;
const HEADERS_BYTES: usize = 14 + 20 + 8;
/// With no arrival for this long, the rest are lost.
const QUIET: Duration = Duration::from_millis(150);

/// Two interfaces with a forwarder between them.
#[derive(Debug)]
pub struct Tester {
    sender: RawSocket,
    listener: RawSocket,
    far_links: Links,
    far_name: String,
    addressee: Option<[u8; 6]>,
}

/// What to send.
#[derive(Clone, Copy, Debug)]
pub struct Load<'a> {
    /// The sizes, taken in turn.
    pub frame_bytes: &'a [usize],
    /// `None` for as many as the generator can.
    pub packets_per_s: Option<f64>,
    /// For how long.
    pub duration: Duration,
}

/// What became of a load.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Trial {
    /// Frames that the generator tried to send.
    pub offered: u64,
    /// Those that its interface did not take, as when a veth's far end is full.
    pub refused: u64,
    /// Frames that reached the far end.
    pub received: u64,
    /// The rate that the generator reached.
    pub packets_per_s: f64,
    /// Of each probe that arrived: its place among the frames, and when it left and came, in seconds.
    pub probes: Vec<(u64, f64, f64)>,
}

impl Tester {
    /// Sends on one interface, and counts on another.
    pub fn new(from: (&Namespace, &str), to: (&Namespace, &str)) -> io::Result<Self> {
        let mut far_links = Links::of(to.0)?;
        Ok(Self {
            sender: RawSocket::sender(from.0, from.1)?,
            listener: RawSocket::collector(to.0, to.1, PROBE_ETHER_TYPE)?,
            addressee: Some(far_links.mac(to.1)?),
            far_links,
            far_name: to.1.to_owned(),
        })
    }

    /// From left to right. A veth takes frames for any address, and its host then spends nothing on them.
    pub fn across(network: &Dumbbell) -> io::Result<Self> {
        let tester =
            Self::new((&network.left, Dumbbell::HOST_INTERFACE), (&network.right, Dumbbell::HOST_INTERFACE))?;
        // A frame that waits in a bridge is still charged to its sender.
        tester.sender.never_block()?;
        Ok(Self { addressee: None, ..tester })
    }

    /// ECN-capable UDP from 0.0.0.0, which no host answers or forwards.
    fn frame(&self, frame_bytes: usize) -> io::Result<Vec<u8>> {
        let mut header =
            Ipv4Header::new(0, 64, IpNumber::UDP, [0; 4], [198, 19, 0, 2]).map_err(io::Error::other)?;
        header.ecn = IpEcn::Ect0;
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2, 0, 0, 0, 0, 3], self.addressee.unwrap_or([2, 0, 0, 0, 0, 2]))
            .ip(IpHeaders::Ipv4(header, Default::default()))
            .udp(9, 9)
            .write(&mut frame, &vec![0; frame_bytes.saturating_sub(HEADERS_BYTES)])
            .map_err(io::Error::other)?;
        Ok(frame)
    }

    /// Sends, and waits until nothing more arrives. Some of the frames are probes.
    pub fn offer(&mut self, load: Load) -> io::Result<Trial> {
        let frames =
            load.frame_bytes.iter().map(|&bytes| self.frame(bytes)).collect::<io::Result<Vec<_>>>()?;
        let mut probe = self.frame(load.frame_bytes.first().copied().unwrap_or(60))?;
        probe[12..14].copy_from_slice(&PROBE_ETHER_TYPE.to_be_bytes());
        let (mut trial, before) = (Trial::default(), self.far_links.received_packets(&self.far_name)?);
        let (began, epoch, mut departures) = (Instant::now(), SystemTime::now(), Vec::new());
        let since_epoch_s = |time: SystemTime| time.duration_since(epoch).unwrap_or_default().as_secs_f64();
        let (mut turn, mut probe_due) = (frames.iter().cycle(), Duration::ZERO);
        while let Some(elapsed) = Some(began.elapsed()).filter(|&elapsed| elapsed < load.duration) {
            let due = load
                .packets_per_s
                .map_or(BATCH, |pps| ((elapsed.as_secs_f64() * pps) as u64).saturating_sub(trial.offered));
            let (tried, taken) = if due == 0 {
                // Sleeping would bunch a fast load.
                if load.packets_per_s < Some(2000.0) {
                    std::thread::sleep(Duration::from_micros(100))
                }
                continue;
            } else if elapsed >= probe_due {
                probe_due = elapsed + load.duration.div_f64(MOST_PROBES);
                probe[14..22].copy_from_slice(&(departures.len() as u64).to_be_bytes());
                departures.push((trial.offered, since_epoch_s(SystemTime::now())));
                self.sender.send_batch(&[&probe])?
            } else {
                self.sender.send_batch(&Vec::from_iter(
                    turn.by_ref().take(due.min(BATCH) as usize).map(Vec::as_slice),
                ))?
            };
            trial.offered += tried;
            trial.refused += tried - taken;
        }
        trial.packets_per_s = trial.offered as f64 / began.elapsed().as_secs_f64();
        trial.received = self.settle(before, trial.offered - trial.refused)?;

        let mut start = [0; 22];
        while let Some((_, arrived_at)) = self.listener.receive(&mut start)? {
            let departure =
                start.last_chunk().and_then(|&number| departures.get(u64::from_be_bytes(number) as usize));
            trial.probes.extend(departure.map(|&(place, left_s)| (place, left_s, since_epoch_s(arrived_at))));
        }
        Ok(trial)
    }

    fn settle(&mut self, before: u64, expected: u64) -> io::Result<u64> {
        let (mut received, mut changed_at) = (0, Instant::now());
        while received < expected && changed_at.elapsed() < QUIET {
            std::thread::sleep(QUIET / 30);
            let count = self.far_links.received_packets(&self.far_name)?.saturating_sub(before);
            if std::mem::replace(&mut received, count) != count {
                changed_at = Instant::now();
            }
        }
        Ok(received)
    }
}

impl Trial {
    /// Whether every frame crossed.
    pub fn is_lossless(&self) -> bool {
        self.received >= self.offered
    }

    /// The least-squares rate of arrival, leaving out the first fifth, while a queue builds.
    pub(super) fn arrivals_per_s(&self) -> f64 {
        let probes = &self.probes[self.probes.len() / 5..];
        let mean = probes.iter().map(|probe| probe.0 as f64).sum::<f64>() / probes.len() as f64;
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            probes.iter().map(|probe| term(probe.0 as f64 - mean, probe.2)).sum::<f64>()
        };
        sum(&|place, _| place * place) / sum(&|place, time_s| place * time_s)
    }
}
