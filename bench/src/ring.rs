//! One veth pair whose two ends are a forwarder's ports, so that frames go round and round.

use std::thread::sleep;
use std::time::{Duration, Instant};

use narrows_testbed::net::{Links, Namespace};

pub const PORTS: [&str; 2] = ["r0", "r1"];
const WARMUP: Duration = Duration::from_millis(15);
const MEASURE: Duration = Duration::from_millis(80);
/// The rate is above the ceiling, so that every frame passes the shaper and VRC and none is dropped.
pub const CONFIG: &str = "ports: { r0: { rate: 10gbit, aqm: vrc }, r1: { rate: 10gbit, aqm: vrc } }";

pub struct Ring(pub Namespace);

impl Ring {
    pub fn new(is_plain: bool) -> anyhow::Result<Self> {
        let namespace = Namespace::new()?;
        namespace.silence()?;
        let mut links = Links::of(&namespace)?;
        links.add_veth(PORTS[0], PORTS[1], &namespace)?;
        PORTS.iter().filter(|_| is_plain).try_for_each(|port| links.make_plain(port))?;
        PORTS.iter().try_for_each(|port| links.bring_up(port, 1500))?;
        Ok(Self(namespace))
    }

    pub fn received_packets(&self) -> anyhow::Result<u64> {
        Self::count(&mut Links::of(&self.0)?)
    }

    fn count(links: &mut Links) -> anyhow::Result<u64> {
        Ok(links.received_packets(PORTS[0])? + links.received_packets(PORTS[1])?)
    }

    /// Over one turn, by the kernel's counters.
    pub fn packets_per_s(&self) -> anyhow::Result<f64> {
        let mut links = Links::of(&self.0)?;
        sleep(WARMUP);
        let (before, began) = (Self::count(&mut links)?, Instant::now());
        sleep(MEASURE);
        Ok((Self::count(&mut links)? - before) as f64 / began.elapsed().as_secs_f64())
    }
}
