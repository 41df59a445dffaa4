//! A long overload with live changes, pauses and link flaps, after which everything must add up.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use narrows_aqm::Rng;
use narrows_aqm::algorithm::AqmConfig;
use narrows_bench::RouterProcess;
use narrows_router::Cores;
use narrows_testbed::measure::{Load, Tester};
use narrows_testbed::net::{Dumbbell, Links};
use nix::sys::signal::Signal;

use crate::{print_header, print_row};

const CONFIG: &str = "ports: { left: , right: { rate: 50mbit, delay: 20ms, aqm: vrc } }";
const FRAME_BYTES: [usize; 7] = [60, 1514, 576, 60, 1514, 200, 1000];
/// Twice the link's highest rate.
const OFFERED_MBIT_S: f64 = 100.0;
const MOST_GROWTH_MB: f64 = 2.0;

#[derive(Default)]
struct Mischief {
    changes: u32,
    pauses: u32,
    flaps: u32,
    /// A fifth of the way in, and at the end.
    resident_mb: [f64; 2],
}

pub fn run(narrows: &Path, cores: &Cores, duration: Duration) -> anyhow::Result<bool> {
    let network = Dumbbell::new(1500)?;
    let mut router = RouterProcess::start(narrows, &network.middle, CONFIG, &["--control", "socket"])?;
    let (mut tester, is_over) = (Tester::across(&network)?, AtomicBool::new(false));
    let mean_bytes = FRAME_BYTES.iter().sum::<usize>() as f64 / FRAME_BYTES.len() as f64;
    let (accepted, mischief) = thread::scope(|scope| {
        let sending = scope.spawn(|| {
            cores.avoid_workers()?;
            let packets_per_s = Some(OFFERED_MBIT_S * 125e3 / mean_bytes);
            let mut accepted = 0;
            while !is_over.load(Ordering::Relaxed) {
                let trial = tester.offer(Load {
                    frame_bytes: &FRAME_BYTES,
                    packets_per_s,
                    duration: duration / 10,
                })?;
                accepted += trial.offered - trial.refused;
            }
            anyhow::Ok(accepted)
        });
        let mischief = make_mischief(narrows, &network, &mut router, duration);
        is_over.store(true, Ordering::Relaxed);
        (sending.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), mischief)
    });
    let (accepted, Mischief { changes, pauses, flaps, resident_mb: [early_mb, late_mb] }) =
        (accepted?, mischief?);
    sleep(Duration::from_secs(1));
    // A router that cannot account for every frame exits with 1.
    let link = router.stop()?.summary.ports.remove("right").context("no statistics")?;
    let received = Links::of(&network.right)?.received_packets(Dumbbell::HOST_INTERFACE)?;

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
    network: &Dumbbell,
    router: &mut RouterProcess,
    duration: Duration,
) -> anyhow::Result<Mischief> {
    let (mut rng, mut done, began) = (Rng::new(1), Mischief::default(), Instant::now());
    let mut below = |bound: usize| (rng.next_unit() * bound as f64) as usize;
    let mut far_links = Links::of(&network.right)?;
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
                let (host, name) =
                    [(&network.middle, Dumbbell::RIGHT_PORT), (&network.right, Dumbbell::HOST_INTERFACE)]
                        [below(2)];
                for state in ["down", "up"] {
                    ensure!(host.command("ip").args(["link", "set", name, state]).status()?.success());
                    sleep(pause);
                }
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
        let (before, waiting) = (far_links.received_packets(Dumbbell::HOST_INTERFACE)?, Instant::now());
        loop {
            sleep(Duration::from_millis(500));
            if far_links.received_packets(Dumbbell::HOST_INTERFACE)? > before {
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
