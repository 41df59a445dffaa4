//! vhost-user and merged packets, each beside its peer. The two take turns.

use std::path::Path;
use std::time::Duration;

use anyhow::ensure;
use narrows_bench::RouterProcess;
use narrows_router::{Cores, Poll};
use narrows_testbed::measure::{Forwarder, VhostLoop, tcp_mbit_s};
use narrows_testbed::net::Namespace;
use nix::sys::signal::Signal;

use crate::{compared, print_header, print_row, stop_without_loss};

const VHOST_CONFIG: &str = "ports:
  a: { vhost_user: a, rate: 100gbit, buffer: 4000p, aqm: vrc }
  b: { vhost_user: b, rate: 100gbit, buffer: 4000p, aqm: vrc }";
const VHOST_TURN: Duration = Duration::from_millis(80);
const VHOST_TURNS: u16 = 10;
/// The least that iperf3 takes.
const TCP_TURN: Duration = Duration::from_secs(1);
const TCP_TURNS: u16 = 3;

pub fn vhost_user(narrows: &Path, cores: &Cores, rounds: u16) -> anyhow::Result<bool> {
    print_header(&["Frame", "narrows (Mpps)", "testpmd (Mpps)", "Ratio, median", "Ratio, range"]);
    let mut all_met = true;
    for frame_bytes in [60, 1514] {
        let rounds = (0..rounds).map(|_| vhost_round(narrows, cores, frame_bytes));
        let (figures, ratio) = compared(&rounds.collect::<anyhow::Result<Vec<_>>>()?);
        all_met &= print_row(&[vec![format!("{frame_bytes} B")], figures].concat(), ratio >= 1.0);
    }
    Ok(all_met)
}

/// Starts both forwarders, each with a guest of its own, and gives their packets a second.
fn vhost_round(narrows: &Path, cores: &Cores, frame_bytes: usize) -> anyhow::Result<(f64, f64)> {
    let sockets = |folder: &Path| ["a", "b"].map(|name| folder.join(name));
    let folder = tempfile::tempdir()?;
    let mut their_loop = VhostLoop::start(Forwarder::Testpmd, &sockets(folder.path()), frame_bytes, cores)?;
    let mut router = RouterProcess::start(narrows, &Namespace::new()?, VHOST_CONFIG, &[])?;
    let mut our_loop = VhostLoop::start(Forwarder::Narrows, &sockets(router.folder()), frame_bytes, cores)?;

    let (mut ours, mut theirs) = (0.0, 0.0);
    for _ in 0..VHOST_TURNS {
        ours += our_loop.packets_per_s(VHOST_TURN)? / f64::from(VHOST_TURNS);
        router.signal(Signal::SIGSTOP)?;
        theirs += their_loop.packets_per_s(VHOST_TURN)? / f64::from(VHOST_TURNS);
        router.signal(Signal::SIGCONT)?;
    }
    ensure!(theirs > 0.0, "testpmd forwarded nothing");
    stop_without_loss(router)?;
    Ok((ours, theirs))
}

pub fn tcp(cores: &Cores, rounds: u16) -> anyhow::Result<bool> {
    print_header(&["narrows (Gbit/s)", "bridge + HTB (Gbit/s)", "Ratio, median", "Ratio, range"]);
    let round = |_| {
        let (mut ours, mut theirs) = (0.0, 0.0);
        for _ in 0..TCP_TURNS {
            for (forwarder, kbit_s) in [(Forwarder::Narrows, &mut ours), (Forwarder::Htb, &mut theirs)] {
                *kbit_s += 1e3 * tcp_mbit_s(forwarder, cores, Poll::Spin, TCP_TURN)? / f64::from(TCP_TURNS);
            }
        }
        Ok((ours, theirs))
    };
    let (figures, ratio) = compared(&(0..rounds).map(round).collect::<anyhow::Result<Vec<_>>>()?);
    Ok(print_row(&figures, ratio >= 0.4))
}
