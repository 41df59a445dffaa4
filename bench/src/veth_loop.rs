//! The forwarding ceiling. The two ports are the ends of one veth pair, so a few frames circulate
//! as fast as the forwarder can carry them, and no generator can be the limit.

use std::io::ErrorKind;
use std::path::Path;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use narrows_bench::{RouterProcess, udp_frame};
use narrows_router::Cores;
use narrows_testbed::net::{Links, Namespace, Process, RawSocket};

use crate::{print_header, print_row, quantile};

const PORTS: [&str; 2] = ["r0", "r1"];
const FRAMES_EACH_WAY: u64 = 128;
const WARMUP: Duration = Duration::from_millis(500);
const MEASURE: Duration = Duration::from_secs(2);
/// The rate is above the ceiling, so that every frame passes the shaper and VRC and none is dropped.
const CONFIG: &str = "ports: { r0: { rate: 10gbit, aqm: vrc }, r1: { rate: 10gbit, aqm: vrc } }";

pub fn run(narrows: &Path, cores: &Cores, rounds: u16) -> anyhow::Result<bool> {
    print_header(&["Frame", "narrows (Mpps)", "testpmd (Mpps)", "Ratio, median", "Ratio, range"]);
    let mut all_met = true;
    for frame_bytes in [60, 1514] {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..rounds {
            ours.push(narrows_pps(narrows, frame_bytes)?);
            theirs.push(testpmd_pps(cores, frame_bytes)?);
        }
        let ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect();
        let cells = [
            format!("{frame_bytes} B"),
            format!("{:.2}", quantile(&ours, 0.5) / 1e6),
            format!("{:.2}", quantile(&theirs, 0.5) / 1e6),
            format!("{:.2}", quantile(&ratios, 0.5)),
            format!("{:.2} to {:.2}", quantile(&ratios, 0.0), quantile(&ratios, 1.0)),
        ];
        all_met &= print_row(&cells, quantile(&ratios, 0.5) >= 1.0);
    }
    Ok(all_met)
}

fn narrows_pps(narrows: &Path, frame_bytes: usize) -> anyhow::Result<f64> {
    let ring = Ring::new()?;
    let router = RouterProcess::start(narrows, &ring.0, CONFIG, &[])?;
    let pps = ring.circulate(frame_bytes)?;
    let lost: u64 =
        router.stop()?.summary.ports.values().map(|port| port.dropped.total() + port.unintended_loss).sum();
    ensure!(lost == 0, "narrows lost {lost} of the circulating frames");
    Ok(pps)
}

fn testpmd_pps(cores: &Cores, frame_bytes: usize) -> anyhow::Result<f64> {
    let (ring, runtime_folder) = (Ring::new()?, tempfile::tempdir()?);
    let mut command = ring.0.command("dpdk-testpmd");
    // Its forwarding thread gets the core that narrows' worker had.
    let lcores = format!("0@0,1@{}", cores.workers()[0]);
    command
        .env("RUNTIME_DIRECTORY", runtime_folder.path())
        .args(["--no-huge", "-m", "1024", "--no-pci", "--no-telemetry", "--lcores", &lcores])
        .args(["--vdev", "net_af_xdp0,iface=r0", "--vdev", "net_af_xdp1,iface=r1"])
        .args(["--", "--total-num-mbufs=32768", "--forward-mode=io"]);
    // It runs until its input closes.
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut testpmd = match Process::spawn(&mut command) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            anyhow::bail!("the peer is missing: install dpdk-testpmd with `scripts/setup --bench`")
        }
        outcome => outcome?,
    };
    ring.wait_until_forwarding(frame_bytes).context("dpdk-testpmd did not start")?;
    let pps = ring.circulate(frame_bytes)?;
    ensure!(testpmd.try_wait()?.is_none() && pps > 0.0, "dpdk-testpmd stopped forwarding");
    Ok(pps)
}

struct Ring(Namespace);

impl Ring {
    fn new() -> anyhow::Result<Self> {
        let namespace = Namespace::new()?;
        namespace.silence()?;
        let mut links = Links::of(&namespace)?;
        links.add_veth(PORTS[0], PORTS[1], &namespace)?;
        PORTS.iter().try_for_each(|port| links.bring_up(port, 1500))?;
        Ok(Self(namespace))
    }

    fn received_packets(links: &mut Links) -> anyhow::Result<u64> {
        Ok(links.received_packets(PORTS[0])? + links.received_packets(PORTS[1])?)
    }

    /// Sends single frames until one keeps going round.
    fn wait_until_forwarding(&self, frame_bytes: usize) -> anyhow::Result<()> {
        let (mut links, socket) = (Links::of(&self.0)?, RawSocket::sender(&self.0, PORTS[0])?);
        for _ in 0..100 {
            // While the peer sets up its ports, they may refuse a frame.
            let _ = socket.send(&udp_frame(frame_bytes, 0)?);
            sleep(Duration::from_millis(200));
            if Self::received_packets(&mut links)? > 1000 {
                return Ok(());
            }
        }
        anyhow::bail!("nothing circulates")
    }

    /// Packets a second, by the kernel's counters.
    fn circulate(&self, frame_bytes: usize) -> anyhow::Result<f64> {
        for port in PORTS {
            let socket = RawSocket::sender(&self.0, port)?;
            for number in 0..FRAMES_EACH_WAY {
                socket.send(&udp_frame(frame_bytes, number)?)?;
            }
        }
        let mut links = Links::of(&self.0)?;
        sleep(WARMUP);
        let (before, began) = (Self::received_packets(&mut links)?, Instant::now());
        sleep(MEASURE);
        Ok((Self::received_packets(&mut links)? - before) as f64 / began.elapsed().as_secs_f64())
    }
}
