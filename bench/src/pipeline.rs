//! The cost of a packet in memory: in instructions, and beside DPDK's scheduler.

use std::hint::black_box;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use narrows_aqm::Instant;
use narrows_bench::udp_frame;
use narrows_router::Cores;
use narrows_router::memory::Pipeline;
use narrows_router::yaml::Document;

use crate::{print_header, print_row, quantile};

pub const COUNTED_PACKETS: u64 = 320_000;
const TIMED_PACKETS: u64 = 6_400_000;
const BATCH: u64 = 32;
/// Of a 60-byte frame at 4.8 Gbit/s.
const PACKET_NS: u64 = 100;
const SOURCE_PORT: usize = 34;

/// Frames of 60 bytes at exactly the link's rate, behind a standing queue.
pub struct Workload {
    pipeline: Pipeline,
    /// One for each flow.
    frames: Vec<[u8; 60]>,
    turn: usize,
    now: Instant,
}

impl Workload {
    pub fn new(kind: &str, held: u64, flows: u64) -> anyhow::Result<Self> {
        // The queue stands just below the target, so that no law has cause to drop.
        let target = match kind {
            "taildrop" | "red" | "ered" | "avq" => String::new(),
            _ => format!(", target: {}us", 10 + (held + 2 * BATCH) * PACKET_NS / 1000),
        };
        let link =
            format!("{{ rate: 4800mbit, packet: 60B, buffer: 200000p, aqm: {{ kind: {kind}{target} }} }}");
        let pipeline = Pipeline::new(&Document::parse("link", &link)?.deserialize()?, held as usize + 1024)?;
        let mut frames = vec![<[u8; 60]>::try_from(&udp_frame(60, 0)?[..])?; flows as usize];
        (0u16..)
            .zip(&mut frames)
            .for_each(|(port, frame)| frame[SOURCE_PORT..][..2].copy_from_slice(&port.to_be_bytes()));
        let mut workload = Self { pipeline, frames, turn: 0, now: Instant::ZERO };
        for _ in 0..held {
            workload.offer();
            workload.pipeline.poll(Instant::ZERO, |_| {})?;
        }
        Ok(workload)
    }

    #[inline]
    fn offer(&mut self) {
        self.turn = if self.turn + 1 == self.frames.len() { 0 } else { self.turn + 1 };
        assert!(self.pipeline.offer(&self.frames[self.turn]));
    }

    /// Gives the packets a second.
    pub fn run(&mut self, packets: u64) -> f64 {
        let (began, mut sent) = (std::time::Instant::now(), 0);
        for _ in 0..packets / BATCH {
            self.now = self.now + Duration::from_nanos(BATCH * PACKET_NS);
            (0..BATCH).for_each(|_| self.offer());
            sent += counted_round(&mut self.pipeline, self.now);
        }
        assert!(sent.abs_diff(packets) <= 2 * BATCH, "{sent} of {packets} were sent");
        packets as f64 / began.elapsed().as_secs_f64()
    }
}

/// All that the router does, without the copy that stands for the kernel.
#[inline(never)]
fn counted_round(pipeline: &mut Pipeline, now: Instant) -> u64 {
    let mut sent = 0;
    let outcome = pipeline.poll(now, |frame| sent += u64::from(!black_box(frame).is_empty()));
    outcome.map_or(0, |()| sent)
}

fn instructions_per_packet(kind: &str, held: u64, flows: u64) -> anyhow::Result<f64> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--toggle-collect=*counted_round*"])
        .arg(std::env::current_exe()?)
        .args(["--workload", kind, &held.to_string(), &flows.to_string()])
        .output()
        .context("valgrind is missing; install it with `scripts/setup --bench`")?;
    let text = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{text}");
    let count = text.split("Collected :").nth(1).and_then(|rest| rest.split_whitespace().next());
    Ok(count.context("callgrind gave no count")?.parse::<f64>()? / COUNTED_PACKETS as f64)
}

pub fn instructions() -> anyhow::Result<bool> {
    print_header(&["AQM", "Packets held", "Flows", "Instructions a packet", "Time, over the first row's"]);
    let laws = [
        "vrc",
        "pi",
        "pid",
        "rem",
        "state-feedback",
        "red",
        "ered",
        "pie",
        "codel",
        "fq-codel",
        "dualpi2",
        "auto",
    ];
    let scales =
        [("vrc", 100_000, 1), ("vrc", 10, 10_000), ("fq-codel", 100_000, 1), ("fq-codel", 10, 10_000)];
    let (mut first, mut all_met) = (Workload::new(laws[0], 10, 1)?, true);
    for (position, (kind, held, flows)) in
        laws.map(|kind| (kind, 10, 1)).into_iter().chain(scales).enumerate()
    {
        let (count, mut own) =
            (instructions_per_packet(kind, held, flows)?, Workload::new(kind, held, flows)?);
        let ratios: Vec<_> = (0..9).map(|_| first.run(COUNTED_PACKETS) / own.run(COUNTED_PACKETS)).collect();
        let cells = [
            kind.to_owned(),
            held.to_string(),
            flows.to_string(),
            format!("{count:.0}"),
            format!("{:.2}", quantile(&ratios, 0.5)),
        ];
        if position < 5 {
            all_met &= print_row(&cells, count < 150.0);
        } else {
            println!("| {} | |", cells.join(" | "));
        }
    }
    Ok(all_met)
}

pub fn beside_sched(cores: &Cores) -> anyhow::Result<bool> {
    let folder = tempfile::tempdir()?;
    std::fs::write(folder.path().join("sched.c"), include_str!("../peers/sched.c"))?;
    let build = "cc -O3 -Wall sched.c -o sched $(pkg-config --cflags --libs libdpdk)";
    let built = Command::new("sh").args(["-c", build]).current_dir(&folder).output()?;
    if !built.status.success() {
        println!("The peer is missing: rte_sched did not build. Install it with `scripts/setup --bench`.");
        eprintln!("{}", String::from_utf8_lossy(&built.stderr));
        return Ok(false);
    }
    let core = cores.workers()[0];
    let peer_pps = |pipes: &str| -> anyhow::Result<f64> {
        let output = Command::new(folder.path().join("sched"))
            .env("RUNTIME_DIRECTORY", folder.path())
            .args([
                "--no-huge",
                "--no-pci",
                "--no-telemetry",
                "-m",
                "256",
                "-l",
                &core.to_string(),
                "--",
                pipes,
                &TIMED_PACKETS.to_string(),
            ])
            .output()?;
        ensure!(output.status.success(), "rte_sched failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8(output.stdout)?.lines().last().unwrap_or_default().parse()?)
    };
    let own_pps = || -> anyhow::Result<f64> {
        cores.join_worker(0)?;
        let pps = Workload::new("vrc", 10, 1)?.run(TIMED_PACKETS);
        cores.release()?;
        Ok(pps)
    };
    print_header(&[
        "rte_sched's pipes",
        "narrows (Mpps)",
        "rte_sched (Mpps)",
        "Ratio, median",
        "Ratio, range",
    ]);
    let mut all_met = true;
    // One pipe is the same job as ours, but it is built for many.
    for pipes in ["1", "8", "256"] {
        let rounds =
            (0..5).map(|_| Ok((own_pps()?, peer_pps(pipes)?))).collect::<anyhow::Result<Vec<_>>>()?;
        let (cells, ratio) = crate::compared(&rounds);
        all_met &= print_row(&[vec![pipes.to_owned()], cells].concat(), ratio >= 2.0);
    }
    Ok(all_met)
}
