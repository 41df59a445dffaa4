//! The forwarding ceiling. The two ports are the ends of one veth pair, so a few frames circulate
//! as fast as the forwarder can carry them, and no generator can be the limit.

use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::ensure;
use narrows_aqm::LinkConfig;
use narrows_bench::{RouterProcess, udp_frame};
use narrows_router::{Cores, Poll};
use narrows_testbed::measure::{BenchError, Forwarder, Site};
use narrows_testbed::net::RawSocket;
use nix::sys::signal::Signal;

use crate::ring::{CONFIG, PORTS, Ring};
use crate::{compared, print_header, print_row, stop_without_loss};

const FRAMES_EACH_WAY: u64 = 128;
const TURNS: u16 = 10;

pub fn run(narrows: &Path, cores: &Cores, rounds: u16) -> anyhow::Result<bool> {
    print_header(&[
        "Frame",
        "Segmentation offload",
        "Peer",
        "narrows (Mpps)",
        "Peer (Mpps)",
        "Ratio, median",
        "Ratio, range",
    ]);
    let mut all_met = true;
    for (frame_bytes, is_plain) in [(60, true), (1514, true), (60, false), (1514, false)] {
        // The offload makes no difference to a bridge.
        for peer in Forwarder::PEERS.into_iter().filter(|&peer| is_plain || peer == Forwarder::Testpmd) {
            let rounds = (0..rounds)
                .map(|_| round(narrows, cores, peer, frame_bytes, is_plain))
                .collect::<anyhow::Result<Vec<_>>>();
            let (figures, ratio) = match rounds {
                Err(error) if matches!(error.downcast_ref(), Some(BenchError::Missing(..))) => {
                    (["", "missing", "", ""].map(str::to_owned).into(), f64::NAN)
                }
                rounds => compared(&rounds?),
            };
            let case = vec![
                format!("{frame_bytes} B"),
                if is_plain { "off" } else { "on" }.to_owned(),
                peer.name().to_owned(),
            ];
            let cells = [case, figures].concat();
            if peer == Forwarder::Testpmd {
                let goal = match (is_plain, frame_bytes) {
                    (false, _) => 1.05,
                    (true, 60) => 1.15,
                    (true, _) => 1.25,
                };
                all_met &= print_row(&cells, ratio >= goal);
            } else {
                println!("| {} | |", cells.join(" | "));
            }
        }
    }
    Ok(all_met)
}

/// Starts both forwarders, each on a ring of its own, and gives their packets a second. They take
/// short turns on one core, so that whatever else slows the machine slows both.
fn round(
    narrows: &Path,
    cores: &Cores,
    peer: Forwarder,
    frame_bytes: usize,
    is_plain: bool,
) -> anyhow::Result<(f64, f64)> {
    let (our_ring, their_ring) = (Ring::new(is_plain)?, Ring::new(is_plain)?);
    let mut running = peer.start(
        Site { namespace: &their_ring.0, ports: PORTS, cores },
        &LinkConfig::default(),
        Poll::Spin,
    )?;
    their_ring.wait_until_forwarding(frame_bytes)?;
    their_ring.inject(frame_bytes)?;
    running.set_paused(true)?;
    let mut router = RouterProcess::start(narrows, &our_ring.0, CONFIG, &[])?;
    our_ring.inject(frame_bytes)?;

    let (mut ours, mut theirs) = (0.0, 0.0);
    for _ in 0..TURNS {
        ours += our_ring.packets_per_s()? / f64::from(TURNS);
        router.signal(Signal::SIGSTOP)?;
        running.set_paused(false)?;
        if peer != Forwarder::Testpmd {
            their_ring.inject(frame_bytes)?;
        }
        let turn_pps = their_ring.packets_per_s()?;
        running.set_paused(true)?;
        ensure!(turn_pps > 0.0, "{} stopped forwarding", peer.name());
        theirs += turn_pps / f64::from(TURNS);
        router.signal(Signal::SIGCONT)?;
    }
    stop_without_loss(router)?;
    Ok((ours, theirs))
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
            // Frames that circulate in a bridge stay charged to their socket, which would block.
            let sockets = (0..FRAMES_EACH_WAY / 32)
                .map(|_| RawSocket::sender(&self.0, port))
                .collect::<Result<Vec<_>, _>>()?;
            for (number, socket) in (0..FRAMES_EACH_WAY).zip(sockets.iter().cycle()) {
                socket.send(&udp_frame(frame_bytes, number)?)?;
            }
        }
        Ok(())
    }
}
