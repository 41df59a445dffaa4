//! narrows and its peers, each between two ports and on the same core.

use std::io;
use std::process::{ChildStdin, Stdio};

use narrows_aqm::LinkConfig;
use narrows_router::{Cores, Options, Poll, Router, RouterConfig};
use nix::sys::signal::Signal;
use serde::Serialize;

use super::BenchError;
use super::testpmd::Testpmd;
use crate::linux::net::{Namespace, core_mask};

const BRIDGE: &str = "bench-bridge";

/// Something that forwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Forwarder {
    /// This router.
    Narrows,
    /// `dpdk-testpmd`, on AF_XDP or vhost-user. It does not shape.
    Testpmd,
    /// The kernel's bridge, with HTB.
    Htb,
    /// The same, with TBF.
    Tbf,
}

/// Where a forwarder runs.
#[derive(Clone, Copy, Debug)]
pub struct Site<'a> {
    /// The ports' namespace.
    pub namespace: &'a Namespace,
    /// The ports.
    pub ports: [&'a str; 2],
    /// It gets the first worker's core.
    pub cores: &'a Cores,
}

/// A forwarder at work, until this is dropped.
#[derive(Debug)]
pub struct Running(State);

#[derive(Debug)]
enum State {
    Router(#[allow(dead_code, reason = "held for its drop")] Box<Router>),
    Testpmd(Testpmd),
    /// The bridge is deleted when the pipe closes.
    Bridge(Namespace, #[allow(dead_code, reason = "likewise")] Option<ChildStdin>),
}

impl Forwarder {
    /// The peers.
    pub const PEERS: [Self; 3] = [Self::Testpmd, Self::Htb, Self::Tbf];

    /// Its name in a table.
    pub fn name(self) -> &'static str {
        match self {
            Self::Narrows => "narrows",
            Self::Testpmd => "testpmd",
            Self::Htb => "bridge + HTB",
            Self::Tbf => "bridge + TBF",
        }
    }

    /// Starts it with `link` on both ports. HTB and TBF take only the rate.
    pub fn start(self, site: Site, link: &LinkConfig, poll: Poll) -> Result<Running, BenchError> {
        match self {
            Self::Narrows => {
                let mut config = RouterConfig::bridge(site.ports.map(|port| (port, link.clone())));
                config.poll = poll;
                let router = site.namespace.run(|| Ok(Router::start(&config, Options::default())))??;
                Ok(Running(State::Router(router.into())))
            }
            Self::Testpmd => self.start_testpmd(site),
            Self::Htb | Self::Tbf => self.start_bridge(site, link.peak_bytes_per_s().unwrap_or(1.25e9)),
        }
    }

    fn start_testpmd(self, Site { namespace, ports, cores }: Site) -> Result<Running, BenchError> {
        let devices = [0, 1].map(|number| format!("net_af_xdp{number},iface={}", ports[number]));
        Ok(Running(State::Testpmd(Testpmd::start(
            namespace,
            [cores.others()[0], cores.workers()[0]],
            devices,
            &[],
        )?)))
    }

    fn start_bridge(
        self,
        Site { namespace, ports, cores }: Site,
        bytes_per_s: f64,
    ) -> Result<Running, BenchError> {
        // tc's `bps` is bytes. The burst is a millisecond's, and the queue does not limit.
        let (rate, burst) =
            (format!("rate {bytes_per_s:.0}bps"), format!("burst {:.0}", (bytes_per_s / 1e3).max(3028.0)));
        let shaper = match self {
            Self::Htb => format!(
                "htb default 1; tc class add dev $port parent 1: classid 1:1 htb {rate} {burst} c{burst} quantum 1514
                 tc qdisc add dev $port parent 1:1 pfifo limit 1000000"
            ),
            _ => format!("tbf {rate} {burst} limit 1000000000"),
        };
        // Receive packet steering moves the bridge's work off the sender's core. Only a fresh sysfs shows these ports.
        let mask = core_mask(&cores.workers()[..1]);
        let script = format!(
            "mount -t sysfs sysfs /sys; ip link add {BRIDGE} up type bridge mcast_snooping 0
             for port; do
               ip link set $port master {BRIDGE}; ip link set $port type bridge_slave learning off
               tc qdisc add dev $port root handle 1: {shaper}
               for queue in /sys/class/net/$port/queues/rx-*; do echo {mask} >$queue/rps_cpus; done
             done"
        );
        // Frames that circle in a bridge keep its namespace alive, so something must outlive even `kill -9` to end it.
        let undertaker = format!("exec 3<&0; (read -r _ <&3; ip link delete {BRIDGE}) >/dev/null 2>&1 &");
        let mut starter =
            namespace.command("/bin/sh").args(["-c", &undertaker]).stdin(Stdio::piped()).spawn()?;
        let pipe = starter.stdin.take();
        starter.wait()?;
        // The router has no netfilter either. Without that module there is no such setting.
        let _ = namespace.set_sysctl("bridge/bridge-nf-call-iptables", "0");
        let outcome =
            namespace.command("unshare").args(["--mount", "sh", "-ec", &script, "sh"]).args(ports).output();
        match outcome {
            Ok(output) if output.status.success() => Ok(Running(State::Bridge(namespace.clone(), pipe))),
            Ok(output) => {
                Err(BenchError::Missing(self, String::from_utf8_lossy(&output.stderr).trim().to_owned()))
            }
            Err(error) => Err(BenchError::Missing(self, format!("cannot run unshare: {error}"))),
        }
    }
}

impl Running {
    /// Lets a peer go on, or makes it leave its core to another. A bridge then drops what it holds.
    pub fn set_paused(&mut self, is_paused: bool) -> io::Result<()> {
        match &mut self.0 {
            State::Router(_) => Err(io::ErrorKind::Unsupported.into()),
            State::Testpmd(testpmd) => {
                testpmd.process.signal(if is_paused { Signal::SIGSTOP } else { Signal::SIGCONT })
            }
            State::Bridge(namespace, _) => namespace
                .command("ip")
                .args(["link", "set", BRIDGE, if is_paused { "down" } else { "up" }])
                .status()
                .map(drop),
        }
    }
}
