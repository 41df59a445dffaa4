//! Measures the router from outside: its highest rate without loss, its latency, and its accuracy.

mod forwarder;
mod report;
mod tcp;
mod tester;
mod testpmd;
mod vhost;

use std::collections::BTreeSet;
use std::io;
use std::time::Duration;

use narrows_aqm::LinkConfig;
use narrows_router::yaml::Document;
use narrows_router::{Cores, Poll, RouterError};

use crate::linux::net::{Dumbbell, Links, Namespace, Privileges};
pub use forwarder::{Forwarder, Running, Site};
pub use report::{Delay, Latency, Limit, Missing, Report, Shaper, Tcp, Throughput, VhostUser};
pub use tester::{Load, Tester, Trial};
use vhost::vhost_packets_per_s;
// For the project's own benchmarks.
#[doc(hidden)]
pub use {tcp::tcp_mbit_s, vhost::VhostLoop};

/// Above any rate that one core reaches, so that every frame passes the shaper and the AQM, and none waits.
const WIDE_OPEN: &str = "{ rate: 100gbit, buffer: 4000p, aqm: vrc }";
const HALVINGS: u32 = 6;
/// Latency is measured at this share of the lossless rate.
const LATENCY_LOAD: f64 = 0.5;
const RATES_MBIT_S: [f64; 4] = [1.0, 10.0, 100.0, 1000.0];
const OVERLOAD: f64 = 1.25;
const DELAYS_MS: [f64; 4] = [0.0, 1.0, 10.0, 100.0];
const FULL_FRAME_BYTES: usize = 1514;

/// Why a benchmark cannot go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what it is")]
pub enum BenchError {
    #[error("{} is missing: {}", .0.name(), .1)]
    Missing(Forwarder, String),
    #[error("nothing crosses {}; is each tester interface up, and joined to its port?", .0.name())]
    NothingCrosses(Forwarder),
    #[error("cannot use the tester's interfaces: {0}")]
    NoTester(io::Error),
    #[error(transparent)]
    Router(#[from] RouterError),
    #[error(transparent)]
    System(#[from] io::Error),
}

/// What to measure.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The router's two ports, and the tester's two interfaces that are cabled to them. By default, veths of its own.
    pub interfaces: Option<([String; 2], [String; 2])>,
    /// Without the FCS, from 60 to 1514.
    pub frame_bytes: Vec<usize>,
    /// The length of each trial.
    pub trial: Duration,
    /// Whether the peers take turns with the router. They run only on its own veths.
    pub with_peers: bool,
    /// The router's.
    pub poll: Poll,
}

impl Default for Settings {
    /// The sizes of RFC 2544, section 9.1.
    fn default() -> Self {
        let frame_bytes = vec![60, 124, 252, 508, 1020, 1276, 1514];
        Self {
            interfaces: None,
            frame_bytes,
            trial: Duration::from_secs(1),
            with_peers: false,
            poll: Poll::default(),
        }
    }
}

/// One forwarder, with traffic known to cross it.
struct Rig {
    tester: Tester,
    _running: Running,
    _network: Option<Dumbbell>,
}

struct Bench<'a> {
    settings: &'a Settings,
    cores: Cores,
    report: Report,
}

/// Runs everything. `progress` hears of each measurement before it begins.
pub fn run(settings: &Settings, progress: &dyn Fn(&str)) -> Result<Report, BenchError> {
    let privileges = Privileges::current()?;
    measure(settings, progress).map_err(|error| explain_refusal(&privileges, error))
}

/// Adds the cause and the cure to a refusal by the kernel.
fn explain_refusal(privileges: &Privileges, error: BenchError) -> BenchError {
    let refused = |action: &str| {
        let message = format!("not permitted to {action}; {}", privileges.advice());
        BenchError::System(io::Error::new(io::ErrorKind::PermissionDenied, message))
    };
    let is_refusal = |cause: &io::Error| cause.raw_os_error() == Some(libc::EPERM);
    match error {
        BenchError::System(cause) if is_refusal(&cause) => refused("set up the benchmark's network"),
        BenchError::NoTester(cause) if is_refusal(&cause) => refused("use the tester's interfaces"),
        BenchError::Router(RouterError::NotPermitted { action }) if !privileges.is_ordinary_user() => {
            refused(&action)
        }
        error => error,
    }
}

fn measure(settings: &Settings, progress: &dyn Fn(&str)) -> Result<Report, BenchError> {
    let mut bench = Bench { settings, cores: Cores::split(None)?, report: Report::new(settings) };
    let has_peers = settings.with_peers && settings.interfaces.is_none();
    let forwarders = Vec::from_iter(
        [Forwarder::Narrows].into_iter().chain(Forwarder::PEERS.into_iter().filter(|_| has_peers)),
    );
    for &frame_bytes in &settings.frame_bytes {
        for &forwarder in &forwarders {
            progress(&format!("{}: frames of {frame_bytes} B", forwarder.name()));
            bench.throughput(forwarder, frame_bytes)?;
        }
    }
    for rate_mbit_s in RATES_MBIT_S {
        for &forwarder in forwarders.iter().filter(|&&forwarder| forwarder != Forwarder::Testpmd) {
            progress(&format!("{}: shaping to {rate_mbit_s} Mbit/s", forwarder.name()));
            bench.shaper(forwarder, rate_mbit_s)?;
        }
    }
    for delay_ms in DELAYS_MS {
        progress(&format!("narrows: a delay of {delay_ms} ms"));
        bench.delay(delay_ms)?;
    }
    if settings.interfaces.is_none() {
        let with_peer = |peer| [Forwarder::Narrows].into_iter().chain(has_peers.then_some(peer));
        for forwarder in with_peer(Forwarder::Htb) {
            progress(&format!("{}: TCP with offloads", forwarder.name()));
            bench.tcp(forwarder)?;
        }
        let sizes = settings.frame_bytes.iter();
        for &frame_bytes in BTreeSet::from_iter(sizes.clone().min().into_iter().chain(sizes.max())) {
            for forwarder in with_peer(Forwarder::Testpmd) {
                progress(&format!("{}: frames of {frame_bytes} B on vhost-user", forwarder.name()));
                bench.vhost_user(forwarder, frame_bytes)?;
            }
        }
    }
    Ok(bench.report)
}

fn parse_link(text: &str) -> io::Result<LinkConfig> {
    Document::parse("link", text).and_then(|link| link.deserialize()).map_err(io::Error::other)
}

fn wide_open() -> io::Result<LinkConfig> {
    parse_link(WIDE_OPEN)
}

impl Bench<'_> {
    /// `None` for a peer that is missing.
    fn rig(&mut self, forwarder: Forwarder, link: &str) -> Result<Option<Rig>, BenchError> {
        if self.report.missing.iter().any(|missing| missing.forwarder == forwarder) {
            return Ok(None);
        }
        let link = parse_link(link)?;
        let (namespace, ports, tester, network) = match &self.settings.interfaces {
            Some((ports, [from, to])) => {
                let here = Namespace::current()?;
                let tester = Tester::new((&here, from), (&here, to)).map_err(BenchError::NoTester)?;
                (here, ports.each_ref().map(String::as_str), tester, None)
            }
            None => {
                let network = Dumbbell::new(1500)?;
                for host in [&network.left, &network.right] {
                    Links::of(host)?.make_plain(Dumbbell::HOST_INTERFACE)?;
                }
                (
                    network.middle.clone(),
                    [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT],
                    Tester::across(&network)?,
                    Some(network),
                )
            }
        };
        self.cores.release()?;
        let started = forwarder.start(
            Site { namespace: &namespace, ports, cores: &self.cores },
            &link,
            self.settings.poll,
        );
        let reason = match started {
            Err(BenchError::Missing(_, reason)) => reason,
            started => {
                let mut rig = Rig { tester, _running: started?, _network: network };
                self.cores.avoid_workers()?;
                // A NIC may reset when a program is attached, and testpmd is slow to start.
                let trickle = Load {
                    frame_bytes: &[60],
                    packets_per_s: Some(200.0),
                    duration: Duration::from_millis(50),
                };
                for _ in 0..50 {
                    let trial = rig.tester.offer(trickle)?;
                    if trial.is_lossless() && !trial.probes.is_empty() {
                        return Ok(Some(rig));
                    }
                }
                if forwarder == Forwarder::Narrows {
                    return Err(BenchError::NothingCrosses(forwarder));
                }
                "it started, but forwarded nothing".to_owned()
            }
        };
        self.report.missing.push(Missing { forwarder, reason });
        Ok(None)
    }

    /// RFC 2544, sections 26.1 and 26.2, with shorter trials.
    fn throughput(&mut self, forwarder: Forwarder, frame_bytes: usize) -> Result<(), BenchError> {
        let Some(mut rig) = self.rig(forwarder, WIDE_OPEN)? else { return Ok(()) };
        let duration = self.settings.trial;
        let mut offer =
            |packets_per_s| rig.tester.offer(Load { frame_bytes: &[frame_bytes], packets_per_s, duration });
        let flat_out = offer(None)?;
        let (limited_by, lossless_pps) = if flat_out.is_lossless() {
            (Limit::Generator, flat_out.packets_per_s)
        } else {
            (Limit::Forwarder, highest_lossless_pps(flat_out.packets_per_s, |pps| offer(Some(pps)))?)
        };
        let latency = Latency::of(&offer(Some(LATENCY_LOAD * lossless_pps))?, 0.0);
        let lossless_mbit_s = lossless_pps * frame_bytes as f64 * 8e-6;
        let generator_pps = flat_out.packets_per_s;
        self.report.throughput.push(Throughput {
            forwarder,
            frame_bytes,
            lossless_pps,
            lossless_mbit_s,
            generator_pps,
            limited_by,
            latency,
        });
        Ok(())
    }

    fn shaper(&mut self, forwarder: Forwarder, setting_mbit_s: f64) -> Result<(), BenchError> {
        // The buffer takes the whole excess, so that a frame's place among those sent is its place among those received.
        let duration = self.settings.trial.clamp(Duration::from_millis(250), Duration::from_secs(2));
        let link = format!("{{ rate: {setting_mbit_s}mbit, buffer: {}ms }}", 100 + duration.as_millis() / 4);
        let Some(mut rig) = self.rig(forwarder, &link)? else { return Ok(()) };
        let mbit_per_packet = FULL_FRAME_BYTES as f64 * 8e-6;
        let wanted_pps = OVERLOAD * setting_mbit_s / mbit_per_packet;
        let trial = rig.tester.offer(Load {
            frame_bytes: &[FULL_FRAME_BYTES],
            packets_per_s: Some(wanted_pps),
            duration,
        })?;
        let limited_by = match (trial.packets_per_s > 0.9 * wanted_pps, trial.is_lossless()) {
            (false, _) => Some(Limit::Generator),
            (true, false) => Some(Limit::Forwarder),
            (true, true) => None,
        };
        let measured_mbit_s = limited_by.is_none().then(|| trial.arrivals_per_s() * mbit_per_packet);
        self.report.shaper.push(Shaper { forwarder, setting_mbit_s, measured_mbit_s, limited_by });
        Ok(())
    }

    fn tcp(&mut self, forwarder: Forwarder) -> Result<(), BenchError> {
        match tcp_mbit_s(forwarder, &self.cores, self.settings.poll, self.settings.trial) {
            Err(BenchError::Missing(_, reason)) => self.skip("TCP", &reason),
            Err(BenchError::System(error)) if error.kind() == io::ErrorKind::NotFound => {
                self.skip("TCP", "iperf3 is not installed")
            }
            goodput_mbit_s => self.report.tcp.push(Tcp { forwarder, goodput_mbit_s: goodput_mbit_s? }),
        }
        Ok(())
    }

    fn vhost_user(&mut self, forwarder: Forwarder, frame_bytes: usize) -> Result<(), BenchError> {
        match vhost_packets_per_s(
            forwarder,
            frame_bytes,
            &self.cores,
            self.settings.poll,
            self.settings.trial,
        ) {
            Err(BenchError::Missing(_, reason)) => {
                self.skip("vhost-user", &format!("its guest is testpmd, and {reason}"))
            }
            pps => self.report.vhost_user.push(VhostUser { forwarder, frame_bytes, pps: pps? }),
        }
        Ok(())
    }

    fn skip(&mut self, measurement: &str, reason: &str) {
        let text = format!("{measurement} was not measured in full: {reason}");
        if !self.report.skipped.contains(&text) {
            self.report.skipped.push(text);
        }
    }

    fn delay(&mut self, setting_ms: f64) -> Result<(), BenchError> {
        let Some(mut rig) = self.rig(Forwarder::Narrows, &format!("{{ delay: {setting_ms}ms }}"))? else {
            return Ok(());
        };
        let trial = rig.tester.offer(Load {
            frame_bytes: &[60],
            packets_per_s: Some(1000.0),
            duration: self.settings.trial,
        })?;
        self.report.delay.push(Delay { setting_ms, excess: Latency::of(&trial, setting_ms / 1e3) });
        Ok(())
    }
}

/// Bisects below a rate that lost frames. The result is a rate that the generator really reached.
fn highest_lossless_pps(
    mut lossy_pps: f64,
    mut offer: impl FnMut(f64) -> io::Result<Trial>,
) -> io::Result<f64> {
    let (mut asked_pps, mut reached_pps) = (0.0, 0.0f64);
    for _ in 0..HALVINGS {
        let middle_pps = (asked_pps + lossy_pps) / 2.0;
        let trial = offer(middle_pps)?;
        if trial.is_lossless() {
            asked_pps = middle_pps;
            reached_pps = reached_pps.max(trial.packets_per_s);
        } else {
            lossy_pps = middle_pps;
        }
    }
    Ok(reached_pps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_ends_just_below_the_rate_at_which_loss_begins() {
        let forwarder = |pps: f64| {
            Ok(Trial {
                offered: pps as u64,
                received: pps.min(333.0) as u64,
                packets_per_s: pps,
                ..Trial::default()
            })
        };
        assert_eq!(highest_lossless_pps(640.0, forwarder).unwrap(), 330.0);
    }
}
