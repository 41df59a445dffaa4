//! A shell's two links, from a file and from flags.

use std::path::{Path, PathBuf};

use narrows_aqm::units::{Rate, Size, Span};
use narrows_aqm::{LinkConfig, SettingError, Trace};
use narrows_formats::RouterConfig;
use narrows_formats::yaml::{Document, FileError};
use narrows_router::telemetry::control::Source;
use serde::Deserialize;

use crate::caller::Caller;

pub(super) const DIRECTIONS: [&str; 2] = ["down", "up"];
const COMMAND_LINE: &str = "command line";
/// For frames, where the links need much less: `narrows ctl` may ask for more, and a link without a rate holds
/// whole windows.
const ROOMY_MEMORY: Size = Size::from_bytes(128 << 20);

/// The flags, as they were typed. They take the place of what the file says.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs, reason = "each is the flag of its name")]
pub struct LinkFlags {
    pub file: Option<PathBuf>,
    pub rate: Option<String>,
    /// For each direction, a rate or a trace.
    pub down_and_up: [Option<String>; 2],
    pub rtt: Option<Span>,
    pub aqm: Option<String>,
    pub buffer: Option<String>,
    pub loss: Option<String>,
}

/// The settings of `down` and `up`, as if a file held them all.
#[derive(Clone, Debug)]
pub struct Links {
    flags: LinkFlags,
    /// That file.
    pub document: Document,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct LinksFile {
    down: LinkConfig,
    up: LinkConfig,
    seed: Option<u64>,
    memory: Option<Size>,
}

impl Links {
    /// Reads the file, if there is one.
    pub fn new(flags: LinkFlags) -> Result<Self, FileError> {
        let mut document = match &flags.file {
            Some(file) => Document::read(file)?,
            None => Document::parse(COMMAND_LINE, "")?.without_lines(),
        };
        // A file that is wrong in itself is blamed before any flag goes into it.
        document.deserialize::<LinksFile>()?;
        for (direction, own) in DIRECTIONS.into_iter().zip(&flags.down_and_up) {
            apply_flags(&mut document, direction, own.as_ref(), &flags)?;
        }
        // Where no queue can form, these go to both directions, and are refused with the reason.
        let limited =
            [load(&document, DIRECTIONS[0])?.has_rate(), load(&document, DIRECTIONS[1])?.has_rate()];
        for (direction, _) in
            DIRECTIONS.into_iter().zip(limited).filter(|&(_, is_limited)| is_limited || limited == [false; 2])
        {
            set(&mut document, [direction, "aqm"], flags.aqm.as_ref())?;
            set(&mut document, [direction, "buffer"], flags.buffer.as_ref())?;
        }
        Ok(Self { flags, document })
    }
}

fn apply_flags(
    document: &mut Document,
    direction: &str,
    own: Option<&String>,
    flags: &LinkFlags,
) -> Result<(), FileError> {
    let refuse = |document: &Document, rule: &str| {
        Err(document.locate(&SettingError::new("trace", rule).under(direction)))
    };
    if let Some(text) = own.filter(|text| text.parse::<Rate>().is_ok() && Path::new(text).is_file()) {
        return refuse(
            document,
            &format!("`{text}` is both a rate and a file; write ./{text}, or the rate in another way"),
        );
    }
    let own_trace = own.filter(|text| names_trace(text));
    set(document, [direction, "trace"], own_trace)?;
    let trace = load(document, direction)?.trace;
    let gives_rate = trace.as_ref().is_some_and(Trace::gives_rate);
    let [gives_delay, gives_loss] = trace.as_ref().map(Trace::gives_delay_and_loss).unwrap_or_default();
    let rate = own.filter(|_| own_trace.is_none()).or(flags.rate.as_ref());
    if gives_rate && own_trace.is_some() {
        // It need not be there.
        let _ = document.remove_at(&[direction, "rate"]);
    } else if rate.is_some() {
        if gives_rate && (gives_delay || gives_loss) {
            return refuse(document, "gives more than the rate, so a flag cannot take its place");
        }
        if gives_rate {
            document.remove_at(&[direction, "trace"])?;
        }
        set(document, [direction, "rate"], rate)?;
    }
    if gives_delay && flags.rtt.is_some() {
        return refuse(
            document,
            "gives the delay, so `--rtt` cannot; give the other direction its `delay` with `--link`",
        );
    }
    if gives_loss && flags.loss.is_some() {
        return refuse(document, "gives the loss, so `--loss` cannot");
    }
    let delay = flags.rtt.map(|rtt| Span::from_seconds(rtt.seconds() / 2.0).to_string());
    set(document, [direction, "delay"], delay.as_ref())?;
    set(document, [direction, "loss"], flags.loss.as_ref())
}

/// One direction, with its traces.
fn load(document: &Document, direction: &str) -> Result<LinkConfig, FileError> {
    let LinksFile { down, up, .. } = document.deserialize()?;
    let mut link = if direction == DIRECTIONS[0] { down } else { up };
    document.load_trace(&mut link, &[direction])?;
    Ok(link)
}

/// What begins with a digit and is no file is taken for a rate, so that a slip gets the error that lists the units.
fn names_trace(text: &str) -> bool {
    let is_like_rate = text.starts_with(|first: char| first.is_ascii_digit()) && !Path::new(text).exists();
    text.parse::<Rate>().is_err() && !is_like_rate
}

fn set(document: &mut Document, path: [&str; 2], text: Option<&String>) -> Result<(), FileError> {
    let Some(text) = text else { return Ok(()) };
    // JSON's strings are YAML's too.
    let quoted = serde_json::Value::from(text.as_str()).to_string();
    document.set_at(&path, &Document::parse(COMMAND_LINE, &quoted)?.without_lines())
}

pub(super) fn convert(document: &Document) -> Result<RouterConfig, FileError> {
    convert_for(document, None)
}

/// The hosts' MTU is set once, so a `running` shell keeps its packet size.
fn convert_for(document: &Document, running: Option<&RouterConfig>) -> Result<RouterConfig, FileError> {
    let LinksFile { seed, memory, .. } = document.deserialize()?;
    let mut links = [load(document, DIRECTIONS[0])?, load(document, DIRECTIONS[1])?];
    let first_bytes = running.map(|running| running.ports.0[0].1.packet_bytes());
    let given_bytes = links.iter().find_map(|link| Some(link.packet?.bytes()));
    let packet_bytes =
        first_bytes.or(given_bytes).unwrap_or(links[0].packet_bytes().min(links[1].packet_bytes()));
    let rtt = Span::from_seconds(links.iter().map(|link| link.longest_own_delay().seconds()).sum());
    for (direction, link) in DIRECTIONS.into_iter().zip(&mut links) {
        let is_same = link.packet.get_or_insert(Size::from_bytes(packet_bytes)).bytes() == packet_bytes;
        SettingError::unless(
            is_same,
            "packet",
            format!("must be {packet_bytes}B, which sets both hosts' MTU"),
        )
        .map_err(|error| document.locate(&error.under(direction)))?;
        if link.has_rate() {
            link.expect
                .get_or_insert_default()
                .rtt
                .get_or_insert(rtt.clamp(Span::from_millis(1), Span::from_millis(3_600_000)));
        }
    }
    let [down, up] = links;
    let mut config = RouterConfig::bridge([(DIRECTIONS[0], down), (DIRECTIONS[1], up)]);
    config.seed = seed;
    config.memory = memory;
    config.effective().map_err(|error| document.locate(&without_ports(&error)))?;
    Ok(config)
}

/// A router's error, for a file that has its ports at the top.
fn without_ports(error: &SettingError) -> SettingError {
    let path = error.path().strip_prefix(&["ports".to_owned()]).unwrap_or(error.path());
    let Some((key, parents)) = path.split_last() else { return error.clone() };
    parents.iter().rfold(SettingError::new(key, error.rule()), |error, parent| error.under(parent))
}

pub(super) fn leave_room(config: &mut RouterConfig) {
    if config.frame_memory().is_ok_and(|needed| 2 * needed.bytes() < ROOMY_MEMORY.bytes()) {
        config.memory.get_or_insert(ROOMY_MEMORY);
    }
}

/// A running shell's settings, for `narrows ctl`.
pub(super) struct Live {
    pub links: Links,
    pub running: RouterConfig,
}

/// The command has only its caller's rights, and must not get root to read a file for it.
fn as_caller<T>(work: impl FnOnce() -> T) -> T {
    match Caller::behind_sudo() {
        Some(caller) => caller.with_own_files(work),
        None => work(),
    }
}

impl Source for Live {
    fn name(&self) -> String {
        self.links.flags.file.as_ref().map_or(COMMAND_LINE.to_owned(), |file| file.display().to_string())
    }

    fn ports_path(&self) -> &[&str] {
        &[]
    }

    fn read(&self) -> Result<Document, FileError> {
        as_caller(|| Links::new(self.links.flags.clone())).map(|links| links.document)
    }

    fn convert(&self, document: &Document) -> Result<RouterConfig, FileError> {
        let new = as_caller(|| convert_for(document, Some(&self.running)))?;
        let mut config = self.running.clone();
        config.ports = new.ports;
        config.seed = new.seed;
        config.memory = new.memory.or(config.memory);
        Ok(config)
    }
}
