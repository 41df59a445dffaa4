//! Frames that circle through two vhost-user ports. testpmd is the guest of both, on another core.

use std::io;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use narrows_router::{Cores, Options, Poll, PortOptions, Router, RouterConfig};
use nix::sys::signal::Signal;

use super::testpmd::Testpmd;
use super::{BenchError, Forwarder, wide_open};
use crate::linux::net::Namespace;

const PORTS: [&str; 2] = ["a", "b"];
const LISTEN_PATIENCE: Duration = Duration::from_secs(10);
const WARMUP: Duration = Duration::from_millis(15);

/// The guest of two ports, with 512 frames going round. Between turns it is stopped.
#[derive(Debug)]
pub struct VhostLoop {
    guest: Testpmd,
    back_end: Option<Testpmd>,
}

impl VhostLoop {
    /// Unless it is to be testpmd, the back end must be listening.
    pub fn start(
        forwarder: Forwarder,
        sockets: &[PathBuf; 2],
        frame_bytes: usize,
        cores: &Cores,
    ) -> Result<Self, BenchError> {
        let (namespace, other_core) = (Namespace::new()?, cores.others()[0]);
        let devices = |kind: &str, key: &str| {
            [0, 1].map(|number| format!("{kind}{number},{key}={}", sockets[number].display()))
        };
        let back_end = (forwarder == Forwarder::Testpmd)
            .then(|| {
                Testpmd::start(
                    &namespace,
                    [other_core, cores.workers()[0]],
                    devices("net_vhost", "iface"),
                    &[],
                )
            })
            .transpose()?;
        let began = Instant::now();
        while !sockets.iter().all(|socket| socket.exists()) && began.elapsed() < LISTEN_PATIENCE {
            sleep(Duration::from_millis(20));
        }

        let options = ["-i", "--txd=1024", "--rxd=1024", &format!("--txpkts={frame_bytes}")];
        let devices = devices("net_virtio_user", "queue_size=1024,path");
        let mut guest = Testpmd::start(&namespace, [other_core; 2], devices, &options)?;
        guest.await_prompt()?;
        // The back end may still be starting its ports.
        sleep(Duration::from_millis(200));
        guest.command("start tx_first 8")?;
        let mut started = Self { guest, back_end };
        started.signal(Signal::SIGSTOP)?;
        Ok(started)
    }

    /// Takes a turn, and gives the packets a second in both directions together, by the guest's count.
    pub fn packets_per_s(&mut self, duration: Duration) -> Result<f64, BenchError> {
        self.signal(Signal::SIGCONT)?;
        sleep(WARMUP);
        self.guest.command("show port stats all")?;
        sleep(duration);
        // Each port's rate since it was last shown.
        let text = self.guest.command("show port stats all")?;
        self.signal(Signal::SIGSTOP)?;
        let rate = |rest: &str| rest.split_whitespace().next()?.parse::<f64>().ok();
        Ok(text.split("Rx-pps:").skip(1).filter_map(rate).sum())
    }

    fn signal(&mut self, signal: Signal) -> io::Result<()> {
        self.back_end
            .iter_mut()
            .chain([&mut self.guest])
            .try_for_each(|testpmd| testpmd.process.signal(signal))
    }
}

/// One turn, from a fresh start.
pub(super) fn vhost_packets_per_s(
    forwarder: Forwarder,
    frame_bytes: usize,
    cores: &Cores,
    poll: Poll,
    duration: Duration,
) -> Result<f64, BenchError> {
    let folder = tempfile::tempdir()?;
    let sockets = PORTS.map(|port| folder.path().join(port));
    cores.release()?;
    let _router = (forwarder == Forwarder::Narrows).then(|| start_router(&sockets, poll)).transpose()?;
    let pps = VhostLoop::start(forwarder, &sockets, frame_bytes, cores)?.packets_per_s(duration)?;
    if pps > 0.0 { Ok(pps) } else { Err(BenchError::NothingCrosses(forwarder)) }
}

fn start_router(sockets: &[PathBuf; 2], poll: Poll) -> Result<Router, BenchError> {
    let link = wide_open()?;
    let mut config = RouterConfig::bridge(PORTS.map(|port| (port, link.clone())));
    config.poll = poll;
    for (port, socket) in PORTS.into_iter().zip(sockets) {
        let mut options = PortOptions::default();
        options.vhost_user = Some(socket.clone());
        config.port_options.insert(port.to_owned(), options);
    }
    Ok(Router::start(&config, Options::default())?)
}
