//! The simulator beside ns-2: for speed, for growth, and for agreement on cases that no test has.

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, ensure};
use narrows_router::Cores;
use narrows_testbed::results::Folder;

use crate::{percentile, print_header, print_row};

const SCRIPT: &str = include_str!("../../testbed/tests/fixtures/dumbbell.tcl");

/// Long Reno flows across one link, as both simulators can be told.
#[derive(Clone, Copy)]
struct Case {
    aqm: &'static str,
    ecn: bool,
    flows: u32,
    mbit_s: u32,
    packet_bytes: u32,
    buffer: u32,
    rtt_ms: [u32; 2],
    measured_s: [u32; 2],
}

const LIU: Case = Case {
    aqm: "red",
    ecn: true,
    flows: 1000,
    mbit_s: 300,
    packet_bytes: 1040,
    buffer: 90,
    rtt_ms: [200, 400],
    measured_s: [10, 40],
};

/// What one process took, and its mean queue, utilisation and drop rate.
struct Outcome {
    seconds: f64,
    megabytes: f64,
    figures: [f64; 3],
}

impl Case {
    fn in_ns2(&self, cores: &Cores, seed: u32) -> anyhow::Result<Outcome> {
        let Self {
            aqm,
            ecn,
            flows,
            mbit_s,
            packet_bytes,
            buffer,
            rtt_ms: [low, high],
            measured_s: [warm, stop],
        } = *self;
        let (folder, (min, max, target), ecn) = (tempfile::tempdir()?, self.thresholds(), u8::from(ecn));
        std::fs::write(folder.path().join("dumbbell.tcl"), SCRIPT)?;
        let split = u8::from(flows == LIU.flows);
        let line = format!(
            "ns dumbbell.tcl aqm={aqm} ecn={ecn} n={flows} seed={seed} mbps={mbit_s} size={packet_bytes} buffer={buffer} rtt_lo={low} \
             rtt_hi={high} split={split} warm={warm} stop={stop} min_th={min} max_th={max} target={target}"
        );
        let (seconds, megabytes, text) = time(folder.path(), cores, &line.split(' ').collect::<Vec<_>>())
            .context("ns-2 did not run; install it with `scripts/setup --bench`")?;
        let numbers: Vec<f64> = text.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        ensure!(numbers.len() > 5, "ns-2 printed: {text}");
        Ok(Outcome { seconds, megabytes, figures: [numbers[0], numbers[4], numbers[5]] })
    }

    /// With its results and its report written, as a user would have them.
    fn in_narrows(&self, narrows: &Path, cores: &Cores, seed: u32) -> anyhow::Result<Outcome> {
        let Self {
            aqm,
            ecn,
            flows,
            mbit_s,
            packet_bytes,
            buffer,
            rtt_ms: [low, high],
            measured_s: [warm, stop],
        } = *self;
        let (folder, (min, max, target)) = (tempfile::tempdir()?, self.thresholds());
        let aqm = match aqm {
            "red" => format!("red, min: {min}p, max: {max}p, max_p: 0.1, weight: 0.002"),
            "pi" => format!("pi, target: {target}p, a: 0.000304, b: 0.0003, period: 10ms"),
            _ => "taildrop".to_owned(),
        };
        let scenario = format!(
            "{{ duration: {stop}s, warmup: {warm}s, seed: {seed}, probe: false,
                link: {{ rate: {mbit_s}mbit, packet: {packet_bytes}B, buffer: {buffer}p, aqm: {{ kind: {aqm} }} }},
                flows: [{{ tcp: reno, count: {flows}, rtt: {low}ms..{high}ms, start: 0s..5s, ecn: {ecn} }}] }}"
        );
        std::fs::write(folder.path().join("case.yaml"), scenario)?;
        let binary = narrows.canonicalize()?.display().to_string();
        let (seconds, megabytes, _) =
            time(folder.path(), cores, &[&binary, "sim", "case.yaml", "--out", "out"])?;
        let link = Folder::open(&folder.path().join("out"))?.1.runs.remove(0).link;
        Ok(Outcome {
            seconds,
            megabytes,
            figures: [link.queue_mean_packets, link.utilisation.unwrap_or(0.0), link.drop_rate],
        })
    }

    fn thresholds(&self) -> (u32, u32, u32) {
        (self.buffer / 5, 3 * self.buffer / 5, self.buffer / 2)
    }
}

/// Runs a whole process on one core. Gives its seconds, its peak resident megabytes, and its output.
fn time(folder: &Path, cores: &Cores, words: &[&str]) -> anyhow::Result<(f64, f64, String)> {
    let mut command = Command::new("time");
    command
        .args(["--format=%M", "--output=peak", "taskset", "-c", &cores.workers()[0].to_string()])
        .args(words);
    let began = Instant::now();
    let mut child =
        command.current_dir(folder).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().map_err(
            |error| match error.kind() {
                ErrorKind::NotFound => {
                    anyhow::anyhow!("GNU time is missing; install it with `scripts/setup --bench`")
                }
                _ => error.into(),
            },
        )?;
    let mut text = String::new();
    child.stdout.take().context("no pipe")?.read_to_string(&mut text)?;
    ensure!(child.wait()?.success(), "{} failed", words[0]);
    let kilobytes: f64 = std::fs::read_to_string(folder.join("peak"))?.trim().parse()?;
    Ok((began.elapsed().as_secs_f64(), kilobytes / 1024.0, text))
}

pub fn speed(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    let median = |case: Case, repeats| -> anyhow::Result<(f64, f64)> {
        let runs: Vec<_> =
            (0..repeats).map(|_| case.in_narrows(narrows, cores, 1)).collect::<Result<_, _>>()?;
        let of = |figure: fn(&Outcome) -> f64| percentile(&runs.iter().map(figure).collect::<Vec<_>>(), 50);
        Ok((of(|run| run.seconds), of(|run| run.megabytes)))
    };
    print_header(&["Run", "Time (s)", "Peak memory (MB)", "Time, over the first row's"]);
    // In turns, because the machine's speed drifts.
    let (mut own, mut peers) = (vec![median(LIU, 7)?], Vec::new());
    for _ in 0..3 {
        peers.push(LIU.in_ns2(cores, 1)?);
        own.push(median(LIU, 7)?);
    }
    let ratios = Vec::from_iter(
        peers
            .iter()
            .zip(own.windows(2))
            .map(|(peer, around)| 2.0 * peer.seconds / (around[0].0 + around[1].0)),
    );
    eprintln!("ns-2 over narrows, in each turn: {ratios:.1?}");
    let (base_s, base_mb) = (own.iter().map(|run| run.0).sum::<f64>() / own.len() as f64, own[0].1);
    let peer_s = peers.iter().map(|peer| peer.seconds).sum::<f64>() / peers.len() as f64;
    let row = |name: &str, (seconds, megabytes): (f64, f64), is_met: bool| {
        print_row(
            &[
                name.to_owned(),
                format!("{seconds:.2}"),
                format!("{megabytes:.0}"),
                format!("{:.1}", seconds / base_s),
            ],
            is_met,
        )
    };
    let mut all_met = row("narrows", (base_s, base_mb), base_mb < 60.0);
    all_met &= row("ns-2", (peer_s, peers[0].megabytes), peer_s >= 30.0 * base_s);
    let longer = median(Case { measured_s: [10, 400], ..LIU }, 3)?;
    all_met &= row("Ten times the duration", longer, longer.0 <= 13.0 * base_s && longer.1 <= 1.1 * base_mb);
    for (name, case) in [
        ("Ten times the flows", Case { flows: 10 * LIU.flows, ..LIU }),
        (
            "Ten times the flows, rate and buffer",
            Case { flows: 10 * LIU.flows, mbit_s: 10 * LIU.mbit_s, buffer: 10 * LIU.buffer, ..LIU },
        ),
    ] {
        let larger = median(case, 3)?;
        all_met &= row(name, larger, larger.0 <= 13.0 * base_s);
    }
    Ok(all_met)
}

pub fn agreement(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    print_header(&[
        "AQM",
        "ECN",
        "Flows",
        "Mbit/s",
        "Queue (p), ours",
        "ns-2",
        "Utilisation, ours",
        "ns-2",
        "Drops, ours",
        "ns-2",
    ]);
    let mut all_met = true;
    for (flows, mbit_s, packet_bytes, buffer, rtt_ms) in
        [(7, 2, 576, 40, [30, 90]), (35, 25, 1500, 150, [20, 200]), (320, 20, 1000, 200, [80, 120])]
    {
        for (aqm, ecn) in [("droptail", false), ("red", false), ("red", true), ("pi", false), ("pi", true)] {
            let case = Case { aqm, ecn, flows, mbit_s, packet_bytes, buffer, rtt_ms, measured_s: [30, 100] };
            // With seed 1, both draw the same round trips and starts.
            let (ours, theirs) =
                (case.in_narrows(narrows, cores, 1)?.figures, case.in_ns2(cores, 1)?.figures);
            let mut cells = vec![
                aqm.to_owned(),
                if ecn { "on" } else { "off" }.to_owned(),
                flows.to_string(),
                mbit_s.to_string(),
            ];
            let mut agrees = true;
            for (figure, (share, least, decimals)) in
                [(0.1, 3.0, 1), (0.0, 0.02, 3), (0.25, 0.005, 4)].into_iter().enumerate()
            {
                agrees &= (ours[figure] - theirs[figure]).abs() <= f64::max(share * theirs[figure], least);
                cells.extend([ours, theirs].map(|side| format!("{:.decimals$}", side[figure])));
            }
            all_met &= print_row(&cells, agrees);
        }
    }
    Ok(all_met)
}
