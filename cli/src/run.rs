//! `narrows run`.

use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use narrows_aqm::units::Span;
use narrows_router::{Options, Router, RouterConfig, Sample, SampleWriter, Setup, Stopped, Summary};

use crate::output::{OutputFile, note, print};
use crate::table::{self, percent};

/// Over five minutes' worth at the usual period.
const SAMPLE_BACKLOG: usize = 1 << 16;
const TICK: Duration = Duration::from_millis(20);
/// The router is called late when one packet in a hundred is later than this.
const LATENESS_WARNING_MS: f64 = 5.0;

#[derive(clap::Args)]
pub struct Arguments {
    /// The YAML file
    config: PathBuf,
    /// Stop after this long, such as 30s
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    duration: Option<Span>,
    /// Write each port's statistics here at the end, as JSON
    #[arg(long, value_name = "FILE")]
    summary: Option<PathBuf>,
    /// Write each port's state here once a period, as CSV
    #[arg(long, value_name = "FILE")]
    samples: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let config = RouterConfig::load(&arguments.config)?;
    let mut taken = Vec::from_iter(arguments.config.canonicalize());
    let mut check =
        |path: &Option<PathBuf>| path.as_ref().map(|path| OutputFile::check(path, &mut taken)).transpose();
    let (summary_file, samples_file) = (check(&arguments.summary)?, check(&arguments.samples)?);
    let stdout_is_taken = [&summary_file, &samples_file].into_iter().flatten().any(|file| file.is_stdout);
    let interrupted = crate::interruption()?;

    let mut options = Options::default();
    let samples = samples_file.map(|file| {
        let (sender, inbox) = mpsc::sync_channel(SAMPLE_BACKLOG);
        options.samples = Some(sender);
        (file, inbox)
    });
    let router = Router::start(&config, options)?;
    let began = Instant::now();
    router.setup().cores.avoid_workers()?;
    announce(router.setup());
    let writer = samples.map(|(file, inbox)| thread::spawn(move || write_samples(&file, &inbox)));

    let duration = arguments.duration.map_or(Duration::MAX, Span::duration);
    while router.is_running() && !interrupted.load(Ordering::Relaxed) && began.elapsed() < duration {
        thread::sleep(TICK.min(duration.saturating_sub(began.elapsed())));
    }
    let stopped = router.stop();
    // A pipe that nobody reads can block what follows, so the next signal ends the process.
    interrupted.store(true, Ordering::Relaxed);

    // Each result is delivered even if another cannot be.
    let json = serde_json::to_string_pretty(&stopped.summary)? + "\n";
    let saved = summary_file.map_or(Ok(()), |file| file.replace(json.as_bytes()));
    let table = summary_table(&stopped.summary);
    let printed = if stdout_is_taken {
        note(table.trim_end());
        Ok(())
    } else {
        print(table)
    };
    warn(&stopped);
    let sampled = writer
        .map_or(Ok(()), |writer| writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    stopped.failure.map_or(Ok(()), Err)?;
    saved.and(sampled).and(printed)
}

fn announce(setup: &Setup) {
    setup.ports.iter().for_each(note);
    setup.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    note(format_args!("forwarding on cores {:?}, with {} for frames", setup.cores.workers(), setup.memory));
}

fn write_samples(file: &OutputFile, inbox: &Receiver<Sample>) -> anyhow::Result<()> {
    let write = || -> anyhow::Result<()> {
        let mut writer = SampleWriter::new(file.create()?);
        loop {
            match inbox.try_recv() {
                Ok(sample) => writer.write(sample),
                Err(TryRecvError::Empty) => writer.flush().map(|()| thread::sleep(TICK)),
                Err(TryRecvError::Disconnected) => return writer.flush().with_context(|| file.failure()),
            }
            .with_context(|| file.failure())?;
        }
    };
    write().inspect_err(|error| note(format_args!("warning: {error:#}; forwarding goes on without samples")))
}

fn summary_table(summary: &Summary) -> String {
    let header = [
        "Port",
        "Sent",
        "Mbit/s",
        "Utilisation",
        "Queue (p)",
        "Delay (ms)",
        "p99 (ms)",
        "Marks",
        "Drops",
        "Lost",
    ];
    let rows = summary.ports.iter().map(|(name, port)| {
        vec![
            name.clone(),
            port.sent.to_string(),
            format!("{:.3}", port.throughput_mbit_s),
            port.utilisation.map_or_else(|| "-".to_owned(), percent),
            format!("{:.1}", port.queue_mean_packets),
            format!("{:.2}", port.delay_mean_ms),
            format!("{:.2}", port.delay_p99_ms),
            percent(port.mark_rate),
            percent(port.drop_rate),
            port.unintended_loss.to_string(),
        ]
    });
    table::render(&header, &rows.collect::<Vec<_>>())
}

fn warn(stopped: &Stopped) {
    for (name, port) in &stopped.summary.ports {
        if port.unintended_loss > 0 {
            note(format_args!(
                "warning: {} packets for `{name}` were lost unasked. Its far end was down, frames were too long for \
                 a port, the router could not keep up, or it ran out of frames (raise `memory`)",
                port.unintended_loss
            ));
        }
        if port.lateness_p99_ms > LATENESS_WARNING_MS {
            note(format_args!(
                "warning: on `{name}`, the 99th percentile of lateness was {:.1} ms; give the router a core of its own",
                port.lateness_p99_ms
            ));
        }
    }
    if stopped.skipped_samples > 0 {
        note(format_args!(
            "warning: the samples file could not keep up, so {} samples were merged into later ones",
            stopped.skipped_samples
        ));
    }
}
