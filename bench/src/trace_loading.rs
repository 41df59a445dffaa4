//! The time and memory that a long trace takes to load, beside awk reading the same file.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::ensure;
use narrows_aqm::Rng;

use crate::{print_header, print_row};

const ROUNDS: usize = 5;

/// A format's name, its header, and its row for a millisecond and a draw from 0 to 1.
type Format = (&'static str, &'static str, fn(u32, f64) -> String);

const FORMATS: [Format; 3] = [
    ("Mahimahi", "", |time_ms, _| format!("{time_ms}\n")),
    ("Seconds and Mbit/s", "", |time_ms, draw| {
        format!("{:.3}\t{:.3}\n", f64::from(time_ms) / 1e3, 20.0 * draw)
    }),
    ("Four columns, decimal commas", "time_ms;rate_mbit_s;delay_ms;loss_percent\r\n", |time_ms, draw| {
        format!("{time_ms};{:.3};{:.2};{:.2}\r\n", 20.0 * draw, 20.0 + 9.0 * draw, draw).replace('.', ",")
    }),
];

pub fn run(narrows: &Path) -> anyhow::Result<bool> {
    print_header(&[
        "Format",
        "Rows",
        "File (MB)",
        "`narrows check` (s)",
        "Over awk's time",
        "Peak resident (MB)",
    ]);
    let folder = tempfile::tempdir()?;
    let [trace, config] = ["trace", "router.yaml"].map(|name| folder.path().join(name));
    fs::write(&config, "ports: { a: , b: { trace: trace, aqm: pi } }")?;
    let mut all_met = true;
    for ((name, header, row), rows) in
        FORMATS.into_iter().flat_map(|format| [(format, 250_000), (format, 1_000_000)])
    {
        let mut rng = Rng::new(1);
        let text =
            header.to_owned() + &String::from_iter((1..=rows).map(|time_ms| row(time_ms, rng.next_unit())));
        fs::write(&trace, &text)?;
        let (seconds, resident_bytes) = measure(narrows, &["check"], &config)?;
        let (awk_s, _) =
            measure(Path::new("awk"), &["-F", "[;\t]", "{ for (i = 1; i <= NF; i++) sum += $i }"], &trace)?;
        let cells = [
            name.to_owned(),
            rows.to_string(),
            format!("{:.1}", text.len() as f64 / 1e6),
            format!("{seconds:.2}"),
            format!("{:.1}", seconds / awk_s),
            format!("{:.0}", resident_bytes / 1e6),
        ];
        all_met &= print_row(&cells, seconds < 1.0);
    }
    Ok(all_met)
}

/// The median time, and the peak resident bytes.
fn measure(program: &Path, arguments: &[&str], file: &Path) -> anyhow::Result<(f64, f64)> {
    let (mut times_s, mut resident_bytes) = (Vec::new(), 0.0);
    for _ in 0..ROUNDS {
        let began = Instant::now();
        let mut command = Command::new("time");
        let output = command
            .args(["-f", "%M"])
            .arg(program)
            .args(arguments)
            .arg(file)
            .stdout(Stdio::null())
            .output()?;
        times_s.push(began.elapsed().as_secs_f64());
        let messages = String::from_utf8(output.stderr)?;
        ensure!(output.status.success(), "{messages}");
        resident_bytes = 1024.0 * messages.lines().last().unwrap_or_default().parse::<f64>()?;
    }
    times_s.sort_by(f64::total_cmp);
    Ok((times_s[ROUNDS / 2], resident_bytes))
}
