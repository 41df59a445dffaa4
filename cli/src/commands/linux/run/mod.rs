//! `narrows run`.

mod writers;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use narrows_aqm::units::{Size, Span};
use narrows_router::telemetry::control::{ConfigFile, ControlSocket, Reply, Request, Settings};
use narrows_router::telemetry::scrape;
use narrows_router::yaml::Document;
use narrows_router::{Options, Router, RouterConfig, Setup, Stopped};
use sd_notify::NotifyState;
use signal_hook::consts::SIGHUP;

use crate::commands::linux::summary;
use crate::output::{BadArgument, OutputFile, note, print};
use writers::{Writers, write_samples};

/// Over five minutes' worth at the usual period.
const SAMPLE_BACKLOG: usize = 1 << 16;
const TICK: Duration = Duration::from_millis(20);
/// More than any frame has.
const WHOLE_FRAME_BYTES: u64 = 65_535;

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
    /// Write a row for each packet here, as CSV
    #[arg(long, value_name = "FILE")]
    packet_log: Option<PathBuf>,
    /// Write the frames that leave here, as pcapng
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,
    /// Capture only this much of each frame, such as 128B
    #[arg(long, value_name = "SIZE", requires = "capture")]
    snaplen: Option<Size>,
    /// Serve Prometheus metrics at HOST:PORT; a port alone is on the loopback address
    #[arg(long, value_name = "ADDR", value_parser = scrape::address)]
    metrics: Option<SocketAddr>,
    /// Listen here for `narrows ctl` and `narrows top`
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
}

/// Where the results go. All is checked before a port is touched.
struct Outputs {
    summary: Option<OutputFile>,
    samples: Option<OutputFile>,
    packet_log: Option<OutputFile>,
    capture: Option<OutputFile>,
}

impl Outputs {
    fn check(arguments: &Arguments) -> Result<Self, BadArgument> {
        let mut taken = Vec::from_iter(arguments.config.canonicalize());
        let mut check = |path: &Option<PathBuf>| {
            path.as_ref().map(|path| OutputFile::check(path, &mut taken)).transpose()
        };
        let outputs = Self {
            summary: check(&arguments.summary)?,
            samples: check(&arguments.samples)?,
            packet_log: check(&arguments.packet_log)?,
            capture: check(&arguments.capture)?,
        };
        match outputs.on_stdout() {
            0 | 1 => Ok(outputs),
            _ => Err(BadArgument("only one file can be standard output".to_owned())),
        }
    }

    fn on_stdout(&self) -> usize {
        [&self.summary, &self.samples, &self.packet_log, &self.capture]
            .into_iter()
            .flatten()
            .filter(|file| file.is_stdout)
            .count()
    }
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let (interrupted, hung_up) = (crate::interruption()?, Arc::new(AtomicBool::new(false)));
    signal_hook::flag::register(SIGHUP, Arc::clone(&hung_up))?;
    let document = Document::read(&arguments.config)?;
    let config = RouterConfig::from_document(&document)?;
    let outputs = Outputs::check(arguments)?;
    let warnings = [document.doubts(), crate::surprises::of_router(&config)].concat();
    let stdout_is_taken = outputs.on_stdout() > 0;
    let snaplen = arguments.snaplen.map_or(WHOLE_FRAME_BYTES, Size::bytes);
    if snaplen < 14 {
        return Err(BadArgument("--snaplen must be at least 14B, an Ethernet header".to_owned()).into());
    }
    let control = arguments.control.as_deref().map(ControlSocket::bind).transpose();
    let control = control.map_err(|error| BadArgument(error.to_string()))?;
    let listen =
        |address| TcpListener::bind(address).with_context(|| format!("cannot serve metrics at {address}"));
    let scrapers = arguments.metrics.map(listen).transpose()?;

    let (sample_sender, samples) =
        outputs.samples.is_some().then(|| mpsc::sync_channel(SAMPLE_BACKLOG)).unzip();
    let mut options = Options::default();
    options.samples = sample_sender;
    options.packet_log = outputs.packet_log.is_some();
    options.drop_privileges = true;
    options.capture_bytes = outputs.capture.is_some().then_some(snaplen.min(WHOLE_FRAME_BYTES) as u32);
    let mut router = Router::start(&config, options)?;
    let began = Instant::now();
    router.setup().cores.avoid_workers()?;
    narrows_router::drop_privileges()?;

    let mut writers = Writers::default();
    if let Some((file, inbox)) = outputs.samples.zip(samples) {
        writers.start(file, move |file| write_samples(&inbox, file));
    }
    if let Some((file, log)) = outputs.packet_log.zip(router.take_packet_log()) {
        writers.start(file, |file| log.write(file));
    }
    if let Some((file, capture)) = outputs.capture.zip(router.take_capture()) {
        writers.start(file, |file| capture.write(file));
    }
    let settings = Settings::new(
        Box::new(ConfigFile(arguments.config.clone())),
        router.remote(),
        document,
        config,
        |news| note(news),
        crate::surprises::of_router,
    );
    let settings = Arc::new(settings);
    control.iter().try_for_each(|socket| socket.serve(Arc::clone(&settings)))?;
    if let Some(listener) = scrapers {
        note(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        scrape::serve_metrics(listener, router.remote());
    }
    crate::stability::warn(&warnings);
    announce(router.setup());

    let duration = arguments.duration.map_or(Duration::MAX, Span::duration);
    while router.is_running() && !interrupted.load(Ordering::Relaxed) && began.elapsed() < duration {
        thread::sleep(TICK.min(duration.saturating_sub(began.elapsed())));
        router.events().iter().for_each(note);
        if hung_up.swap(false, Ordering::Relaxed) {
            reload(Arc::clone(&settings));
        }
    }
    tell_systemd(NotifyState::Stopping);
    drop(control);
    let stopped = router.stop();
    // A pipe that nobody reads can block what follows, so the next signal ends the process.
    interrupted.store(true, Ordering::Relaxed);
    deliver(stopped, outputs.summary, stdout_is_taken, writers)
}

fn announce(setup: &Setup) {
    setup.ports.iter().for_each(note);
    setup.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let memory = Size::from_bytes(setup.memory.bytes() + setup.kernel_memory.bytes());
    note(format_args!(
        "forwarding on cores {:?}, with {memory} of memory: {} for frames, and {} for the kernel",
        setup.cores.workers(),
        setup.memory,
        setup.kernel_memory
    ));
    tell_systemd(NotifyState::Ready);
}

/// On a thread of its own, so that a file that is slow to read cannot delay the end of the run.
fn reload(settings: Arc<Settings>) {
    thread::spawn(move || match settings.answer(Request::Reload) {
        Reply::Refused(reason) | Reply::Failed(reason) => {
            note(format_args!("warning: cannot reload: {reason}"))
        }
        Reply::Config(_, warnings) => crate::stability::warn(&warnings),
        Reply::Status(_) => {}
    });
}

/// Does nothing unless systemd has asked for it.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        note(format_args!("warning: cannot notify systemd: {error}"));
    }
}

/// Each result is delivered even if another cannot be.
fn deliver(
    stopped: Stopped,
    summary_file: Option<OutputFile>,
    stdout_is_taken: bool,
    writers: Writers,
) -> anyhow::Result<()> {
    let json = serde_json::to_string_pretty(&stopped.summary)? + "\n";
    let saved = summary_file.map_or(Ok(()), |file| file.replace(json.as_bytes()));
    let table = summary::table(&stopped.summary);
    let printed = if stdout_is_taken {
        note(table.trim_end());
        Ok(())
    } else {
        print(table)
    };
    summary::warn(&stopped);
    let written = writers.finish();
    stopped.failure.map_or(Ok(()), Err)?;
    saved.and(written).and(printed)
}
