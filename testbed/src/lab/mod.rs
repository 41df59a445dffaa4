//! Real TCP flows through the real router.

mod iperf;
mod sockets;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use narrows_aqm::LinkConfig;
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::{Rate, Span};
use narrows_router::{Cores, Options, Router, RouterConfig, RouterError, Setup, Statistics};

use crate::net::Dumbbell;
use iperf::Flows;

const ETHERNET_HEADER_BYTES: u64 = 14;
const TICK: Duration = Duration::from_millis(50);

/// Why a trial has no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LabError {
    /// The caller asked to stop.
    #[error("interrupted")]
    Interrupted,
    /// Namespaces cannot be made.
    #[error("not permitted to make network namespaces; run as root")]
    NotPermitted,
    /// iperf3 is not on the path.
    #[error("iperf3 is not installed; install it with `apt install iperf3`")]
    NoIperf,
    /// A flow did not start, or ended early.
    #[error("iperf3 failed: {0}")]
    Iperf(String),
    /// The router failed.
    #[error(transparent)]
    Router(#[from] RouterError),
    /// The system refused something.
    #[error("cannot run the lab: {0}")]
    System(io::Error),
}

impl From<io::Error> for LabError {
    fn from(error: io::Error) -> Self {
        if error.raw_os_error() == Some(libc::EPERM) { Self::NotPermitted } else { Self::System(error) }
    }
}

/// Long Reno flows across one bottleneck.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Trial {
    /// The bottleneck. Its delay and `expect` are set from the flows.
    pub link: LinkConfig,
    /// How many flows.
    pub flows: u16,
    /// Their round trip, without queueing.
    pub rtt: Span,
    /// Whether they use ECN.
    pub ecn: bool,
    /// Left out of the statistics.
    pub warmup: Duration,
    /// The time measured.
    pub measure: Duration,
}

/// What a trial measured.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    /// What the router obtained.
    pub setup: Setup,
    /// The bottleneck's statistics.
    pub link: Statistics,
    /// Payload that the receivers got in order.
    pub goodput_mbit_s: f64,
    /// Packets lost unasked, in either direction.
    pub unintended_loss: u64,
}

impl Trial {
    /// The short comparison's trial for one AQM, with its default settings.
    pub fn comparison(aqm: AqmConfig) -> Self {
        let mut link = LinkConfig::default();
        (link.rate, link.aqm) = (Rate::from_bits_per_s(20e6), Some(aqm));
        let (warmup, measure) = (Duration::from_secs(9), Duration::from_secs(10));
        Self { link, flows: 10, rtt: Span::from_millis(40), ecn: true, warmup, measure }
    }

    /// Runs the trial, telling `progress` how long it has run. It ends early if `interrupted` is set.
    pub fn run(
        &self,
        interrupted: &AtomicBool,
        mut progress: impl FnMut(Duration) + Send,
    ) -> Result<Outcome, LabError> {
        let network = Dumbbell::new((self.link.packet_bytes().saturating_sub(ETHERNET_HEADER_BYTES)) as u32)?;
        for host in [&network.left, &network.right] {
            host.set_sysctl("ipv4/tcp_ecn", if self.ecn { "1" } else { "0" })?;
            // Otherwise a flow whose SYN the AQM drops goes on without ECN.
            host.set_sysctl("ipv4/tcp_ecn_fallback", "0")?;
        }
        network.middle.run(|| Ok(self.measure_on(&network, interrupted, &mut progress)))?
    }

    fn measure_on(
        &self,
        network: &Dumbbell,
        interrupted: &AtomicBool,
        progress: &mut impl FnMut(Duration),
    ) -> Result<Outcome, LabError> {
        let router = Router::start(&self.router_config(), Options::default())?;
        Cores::avoid_workers(&router.setup().cores)?;
        let mut flows = Flows::start(network, self.flows)?;
        let began = Instant::now();
        let mut wait_until = |flows: &mut Flows, time: Duration| {
            while began.elapsed() < time && router.is_running() {
                if interrupted.load(Ordering::Relaxed) {
                    return Err(LabError::Interrupted);
                }
                flows.check_running()?;
                progress(began.elapsed());
                std::thread::sleep(TICK.min(time.saturating_sub(began.elapsed())));
            }
            Ok(())
        };

        wait_until(&mut flows, self.warmup)?;
        router.restart_statistics();
        let (measured_from, bytes_before) = (Instant::now(), flows.received_bytes());
        wait_until(&mut flows, self.warmup + self.measure)?;
        let (measured, bytes_after) = (measured_from.elapsed(), flows.received_bytes());

        let setup = router.setup().clone();
        let mut stopped = router.stop();
        stopped.failure.map_or(Ok(()), Err)?;
        Ok(Outcome {
            setup,
            goodput_mbit_s: (bytes_after? - bytes_before?) as f64 * 8e-6 / measured.as_secs_f64(),
            unintended_loss: stopped.summary.ports.values().map(|port| port.unintended_loss).sum(),
            link: stopped.summary.ports.remove(Dumbbell::RIGHT_PORT).unwrap_or_default(),
        })
    }

    fn router_config(&self) -> RouterConfig {
        let (mut forward, mut back) = (self.link.clone(), LinkConfig::default());
        forward.delay = Some(Span::from_seconds(self.rtt.seconds() / 2.0));
        back.delay = forward.delay;
        let expect = forward.expect.get_or_insert_default();
        expect.flows.get_or_insert(self.flows.into());
        expect.rtt.get_or_insert(self.rtt);
        RouterConfig::bridge([(Dumbbell::LEFT_PORT, back), (Dumbbell::RIGHT_PORT, forward)])
    }
}
