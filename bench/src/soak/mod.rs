//! A long overload with live changes, pauses and link flaps, after which everything must add up.

mod guests;
mod veths;

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use narrows_aqm::Rng;
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::Span;
use narrows_bench::RouterProcess;
use narrows_router::Cores;
use nix::sys::signal::Signal;

use crate::{print_header, print_row};

pub use guests::Guests;
pub use veths::Veths;

/// The settings of the port `right`, which all traffic leaves by.
const LINK: &str = "rate: 50mbit, delay: 20ms, aqm: vrc";
/// Twice the link's highest rate.
const OFFERED_BYTES_PER_S: f64 = 100e6 / 8.0;
const FRAME_BYTES: [usize; 7] = [60, 1514, 576, 60, 1514, 200, 1000];
const MOST_GROWTH_MB: f64 = 2.0;

/// A generator and a receiver, on some kind of port. They count wire packets.
pub trait Ends: Sync {
    fn start_router(&self, narrows: &Path, flags: &[&str]) -> anyhow::Result<RouterProcess>;

    /// Overloads the link, and says how many packets the router's port was given.
    fn offer(&self, duration: Duration) -> anyhow::Result<u64>;

    /// Takes the egress away for `pause`, in one of two ways.
    fn flap(&self, way: usize, pause: Duration) -> anyhow::Result<()>;

    fn received(&self) -> anyhow::Result<u64>;
}

/// Calls `send` at the offered rate for `duration`. It says how many bytes it sent.
fn pace(duration: Duration, mut send: impl FnMut() -> anyhow::Result<usize>) -> anyhow::Result<()> {
    let (began, mut bytes) = (Instant::now(), 0);
    while began.elapsed() < duration {
        if bytes as f64 > OFFERED_BYTES_PER_S * began.elapsed().as_secs_f64() {
            sleep(Duration::from_millis(1));
        } else {
            bytes += send()?;
        }
    }
    Ok(())
}

#[derive(Default)]
struct Mischief {
    changes: u32,
    pauses: u32,
    flaps: u32,
    /// A fifth of the way in, and at the end.
    resident_mb: [f64; 2],
}

pub fn run(ends: &dyn Ends, narrows: &Path, cores: &Cores, duration: Span) -> anyhow::Result<bool> {
    let mut router = ends.start_router(narrows, &["--control", "socket"])?;
    let (duration, is_over) = (duration.duration(), AtomicBool::new(false));
    let (accepted, mischief) = thread::scope(|scope| {
        let sending = scope.spawn(|| {
            cores.avoid_workers()?;
            let mut accepted = 0;
            while !is_over.load(Ordering::Relaxed) {
                accepted += ends.offer((duration / 10).min(Duration::from_secs(5)))?;
            }
            anyhow::Ok(accepted)
        });
        let mischief = make_mischief(narrows, ends, &mut router, duration);
        is_over.store(true, Ordering::Relaxed);
        (sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), mischief)
    });
    let (accepted, Mischief { changes, pauses, flaps, resident_mb: [early_mb, late_mb] }) =
        (accepted?, mischief?);
    sleep(Duration::from_secs(1));
    // A router that cannot account for every frame exits with 1.
    let link = router.stop()?.summary.ports.remove("right").context("no statistics")?;
    let received = ends.received()?;

    println!(
        "{changes} changes, {pauses} pauses and {flaps} flaps; forwarding resumed after each, and every frame was accounted for.\n"
    );
    print_header(&["Check", "Found", "Expected"]);
    let sums = [
        (
            "Sent, dropped and held, against arrived",
            link.sent + link.dropped.total() + link.held,
            link.arrived,
        ),
        ("Arrived and lost, against the generator's count", link.arrived + link.unintended_loss, accepted),
        ("Sent, against the receiver's count", link.sent, received),
        ("Held at the end", link.held, 0),
    ];
    let balances = sums.map(|(name, found, expected)| {
        print_row(&[name.to_owned(), found.to_string(), expected.to_string()], found == expected)
    });
    let memory = [
        "Resident at the end (MB), against early on".to_owned(),
        format!("{late_mb:.1}"),
        format!("{early_mb:.1}"),
    ];
    Ok(print_row(&memory, late_mb - early_mb < MOST_GROWTH_MB) && !balances.contains(&false))
}

fn make_mischief(
    narrows: &Path,
    ends: &dyn Ends,
    router: &mut RouterProcess,
    duration: Duration,
) -> anyhow::Result<Mischief> {
    let (mut rng, mut done, began) = (Rng::new(1), Mischief::default(), Instant::now());
    let mut below = |bound: usize| (rng.next_unit() * bound as f64) as usize;
    while began.elapsed() < duration {
        let pause = Duration::from_millis(10 + below(300) as u64);
        match below(6) {
            0 => {
                router.signal(Signal::SIGSTOP)?;
                sleep(pause);
                router.signal(Signal::SIGCONT)?;
                done.pauses += 1;
            }
            1 => {
                ends.flap(below(2), pause)?;
                done.flaps += 1;
            }
            _ => {
                let settings = [
                    format!("aqm={}", AqmConfig::KINDS[below(AqmConfig::KINDS.len())]),
                    format!("rate={}mbit", 30 + below(21)),
                    format!("delay={}ms", below(40)),
                ];
                let socket = router.folder().join("socket");
                let output = Command::new(narrows)
                    .args(["ctl", "set", "right"])
                    .args(settings)
                    .arg("--control")
                    .arg(socket)
                    .output()?;
                ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
                done.changes += 1;
            }
        }
        let (before, waiting) = (ends.received()?, Instant::now());
        loop {
            sleep(Duration::from_millis(500));
            if ends.received()? > before {
                break;
            }
            ensure!(
                waiting.elapsed() < Duration::from_secs(3),
                "forwarding stopped after {:?}",
                began.elapsed()
            );
        }
        done.resident_mb[usize::from(began.elapsed() > duration / 5)] =
            router.peak_resident_bytes()? as f64 / 1e6;
    }
    Ok(done)
}
