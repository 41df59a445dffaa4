//! The forwarding ceiling. The two ports are the ends of one veth pair, so a few frames circulate
//! as fast as the forwarder can carry them, and no generator can be the limit.

use std::io::ErrorKind;
use std::path::Path;
use std::process::Stdio;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, ensure};
use narrows_bench::{RouterProcess, udp_frame};
use narrows_router::Cores;
use narrows_testbed::net::{Process, RawSocket};
use nix::sys::signal::Signal;

use crate::ring::{CONFIG, PORTS, Ring};
use crate::{print_header, print_row, quantile};

const FRAMES_EACH_WAY: u64 = 128;
const TURNS: u16 = 15;

pub fn run(narrows: &Path, cores: &Cores, rounds: u16) -> anyhow::Result<bool> {
    print_header(&[
        "Frame",
        "Segmentation offload",
        "narrows (Mpps)",
        "testpmd (Mpps)",
        "Ratio, median",
        "Ratio, range",
    ]);
    let mut all_met = true;
    for (frame_bytes, is_plain) in [(60, true), (1514, true), (60, false), (1514, false)] {
        let rounds = (0..rounds)
            .map(|_| round(narrows, cores, frame_bytes, is_plain))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let ratios: Vec<_> = rounds.iter().map(|(ours, theirs)| ours / theirs).collect();
        let (ours, theirs): (Vec<_>, Vec<_>) = rounds.into_iter().unzip();
        let cells = [
            format!("{frame_bytes} B"),
            if is_plain { "off" } else { "on" }.to_owned(),
            format!("{:.2}", quantile(&ours, 0.5) / 1e6),
            format!("{:.2}", quantile(&theirs, 0.5) / 1e6),
            format!("{:.2}", quantile(&ratios, 0.5)),
            format!("{:.2} to {:.2}", quantile(&ratios, 0.0), quantile(&ratios, 1.0)),
        ];
        all_met &= print_row(&cells, quantile(&ratios, 0.5) >= 1.0);
    }
    Ok(all_met)
}

/// Starts both forwarders, each on a ring of its own, and gives their packets a second. They take
/// short turns on one core, so that whatever else slows the machine slows both.
fn round(narrows: &Path, cores: &Cores, frame_bytes: usize, is_plain: bool) -> anyhow::Result<(f64, f64)> {
    let (our_ring, their_ring, runtime_folder) =
        (Ring::new(is_plain)?, Ring::new(is_plain)?, tempfile::tempdir()?);
    let mut testpmd = start_testpmd(&their_ring, cores, runtime_folder.path())?;
    their_ring.wait_until_forwarding(frame_bytes).context("dpdk-testpmd did not start")?;
    their_ring.inject(frame_bytes)?;
    testpmd.signal(Signal::SIGSTOP)?;
    let mut router = RouterProcess::start(narrows, &our_ring.0, CONFIG, &[])?;
    our_ring.inject(frame_bytes)?;

    let (mut ours, mut theirs) = (0.0, 0.0);
    for _ in 0..TURNS {
        ours += our_ring.packets_per_s()? / f64::from(TURNS);
        router.signal(Signal::SIGSTOP)?;
        testpmd.signal(Signal::SIGCONT)?;
        theirs += their_ring.packets_per_s()? / f64::from(TURNS);
        testpmd.signal(Signal::SIGSTOP)?;
        router.signal(Signal::SIGCONT)?;
    }
    ensure!(testpmd.try_wait()?.is_none(), "dpdk-testpmd ended early");
    let ports = router.stop()?.summary.ports;
    let lost: u64 = ports.values().map(|port| port.dropped.total() + port.unintended_loss).sum();
    ensure!(lost == 0, "narrows lost {lost} of the circulating frames");
    Ok((ours, theirs))
}

fn start_testpmd(ring: &Ring, cores: &Cores, runtime_folder: &Path) -> anyhow::Result<Process> {
    let mut command = ring.0.command("dpdk-testpmd");
    // Its forwarding thread gets the core that narrows' worker had.
    let lcores = format!("0@0,1@{}", cores.workers()[0]);
    command
        .env("RUNTIME_DIRECTORY", runtime_folder)
        .args(["--no-huge", "-m", "1024", "--no-pci", "--no-telemetry", "--lcores", &lcores])
        .args(["--vdev", "net_af_xdp0,iface=r0", "--vdev", "net_af_xdp1,iface=r1"])
        .args(["--", "--total-num-mbufs=32768", "--forward-mode=io"]);
    // It runs until its input closes.
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    Process::spawn(&mut command).map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            anyhow::anyhow!("the peer is missing: install dpdk-testpmd with `scripts/setup --bench`")
        }
        _ => error.into(),
    })
}

impl Ring {
    /// Sends single frames until one keeps going round.
    fn wait_until_forwarding(&self, frame_bytes: usize) -> anyhow::Result<()> {
        let socket = RawSocket::sender(&self.0, PORTS[0])?;
        for _ in 0..100 {
            // While the peer sets up its ports, they may refuse a frame.
            let _ = socket.send(&udp_frame(frame_bytes, 0)?);
            sleep(Duration::from_millis(200));
            if self.received_packets()? > 1000 {
                return Ok(());
            }
        }
        anyhow::bail!("nothing circulates")
    }

    fn inject(&self, frame_bytes: usize) -> anyhow::Result<()> {
        for port in PORTS {
            let socket = RawSocket::sender(&self.0, port)?;
            for number in 0..FRAMES_EACH_WAY {
                socket.send(&udp_frame(frame_bytes, number)?)?;
            }
        }
        Ok(())
    }
}
