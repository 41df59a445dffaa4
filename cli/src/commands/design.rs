//! `narrows design`.

use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::design::{Analysis, Fact, Model, Network, Plant};
use narrows_aqm::units::{Rate, Size, Span};
use narrows_formats::yaml::{self, Document};
use serde_json::{Value, json};

use crate::output::{BadArgument, OutputFile, note, print};
use crate::stability::flow_style;
use crate::table::significant;

/// The AQMs' keys, and whose they are.
const KEYS: [(&str, &str); 28] = [
    ("target", "all but red and ered"),
    ("period", "sampled laws; without it the loop is taken as continuous"),
    ("kp", "pi, pid, price"),
    ("ki", "pi, pid, price"),
    ("kd", "pid"),
    ("a", "pi, with --b and --period"),
    ("b", "pi"),
    ("alpha", "vrc, rem"),
    ("beta", "vrc"),
    ("gamma", "vrc, rem"),
    ("smoothing", "pid, vrc"),
    ("phi", "rem"),
    ("min", "red, ered"),
    ("max", "red"),
    ("min_p", "ered"),
    ("max_p", "red, ered"),
    ("weight", "red, ered"),
    ("gentle", "red"),
    ("adaptive", "red"),
    ("utilisation", "ered, state-feedback"),
    ("xi", "ered"),
    ("max_rtt", "ered"),
    ("decay", "state-feedback"),
    ("predictor", "state-feedback"),
    ("integral", "state-feedback"),
    ("udp_port", "price"),
    ("ecn", "all; it does not change the verdict"),
    ("drop_above", "likewise"),
];
const SWITCHES: [&str; 5] = ["ecn", "gentle", "adaptive", "predictor", "integral"];

#[derive(Args)]
pub struct Arguments {
    /// pi, pid, vrc, rem, red, ered, state-feedback or price
    kind: AqmConfig,
    /// The link's rate
    #[arg(long, value_name = "R", allow_hyphen_values = true)]
    rate: Rate,
    /// The size of a full frame
    #[arg(long, value_name = "B", default_value = "1514B", allow_hyphen_values = true)]
    packet: Size,
    /// The fewest long flows expected; for price, plants
    #[arg(long, value_name = "N", allow_hyphen_values = true)]
    flows: u32,
    /// The longest round trip expected, with queueing
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    rtt: Span,
    /// full, second-order or constant-rtt
    #[arg(long, value_name = "M", default_value = "full")]
    model: Model,
    /// For price: the plants' dynamics, such as '{ a: 0.12, b: 1, k: 4.7 }'
    #[arg(long, value_name = "YAML", default_value = "{}", hide_default_value = true)]
    plant: String,
    /// Print everything as JSON
    #[arg(long)]
    json: bool,
    /// Draw the stable region and a step response, as SVG
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "design.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    gains: Gains,
}

/// The keys that were given as flags.
struct Gains(Vec<(&'static str, String)>);

impl Args for Gains {
    fn augment_args(command: Command) -> Command {
        command.next_help_heading("Gains to judge; the rest are designed").args(KEYS.map(|(key, owners)| {
            let flag = Arg::new(key)
                .long(key.replace('_', "-"))
                .action(ArgAction::Set)
                .value_name("VALUE")
                .help(owners);
            let flag = if key.contains('_') {
                flag.alias(key)
            } else {
                flag.aliases((key == "utilisation").then_some("utilization"))
            };
            if SWITCHES.contains(&key) {
                flag.num_args(0..=1).default_missing_value("true")
            } else {
                flag.allow_hyphen_values(true)
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Gains {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(
            KEYS.iter()
                .filter_map(|&(key, _)| Some((key, matches.get_one::<String>(key)?.clone())))
                .collect(),
        ))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|gains| *self = gains)
    }
}

pub fn design(arguments: &Arguments) -> anyhow::Result<()> {
    let plot = arguments.plot.as_ref().map(|path| OutputFile::check(path, &mut Vec::new())).transpose()?;
    let analysis = analyse(arguments)?;
    let text = if arguments.json {
        serde_json::to_string_pretty(&as_json(&analysis))? + "\n"
    } else {
        as_text(&analysis, arguments)
    };
    if plot.as_ref().is_some_and(|file| file.is_stdout) {
        note(text.trim_end())
    } else {
        print(text)?
    }
    crate::stability::warn(&analysis.caveats());
    plot.map_or(Ok(()), |file| file.replace(narrows_testbed::report::design_plot(&analysis).as_bytes()))
}

fn analyse(arguments: &Arguments) -> anyhow::Result<Analysis> {
    let packet_bytes = arguments.packet.bytes() as f64;
    if !(40.0..=65_535.0).contains(&packet_bytes) {
        return Err(BadArgument("packet: must be from 40B to 65535B".to_owned()).into());
    }
    let is_price = arguments.kind.kind() == "price";
    if (is_price && arguments.model != Model::Full) || (!is_price && arguments.plant != "{}") {
        return Err(
            BadArgument("--plant is only for price, and --model only for the others".to_owned()).into()
        );
    }
    let mut settings = json!({ "kind": arguments.kind.kind() });
    arguments.gains.0.iter().for_each(|(key, value)| settings[key] = value.as_str().into());
    let aqm = Document::parse(arguments.kind.kind(), &settings.to_string())?.without_lines().deserialize()?;
    let plant: Plant = Document::parse("--plant", &arguments.plant)?.without_lines().deserialize()?;
    let network = Network::new(
        arguments.flows.into(),
        arguments.rtt.seconds(),
        arguments.rate.bytes_per_s() / packet_bytes,
    );
    Ok(Analysis::new(&aqm, network, packet_bytes, arguments.model, plant)
        .map_err(|error| BadArgument(error.to_string()))?)
}

fn as_json(analysis: &Analysis) -> Value {
    let facts = analysis.facts().into_iter().map(|(name, _, fact)| (name.to_owned(), json!(fact))).collect();
    let rest = json!({ "model": analysis.model(), "tolerates": analysis.tolerance(), "warnings": analysis.caveats() });
    let parts = [yaml::to_json(analysis.aqm()), json!(analysis.verdict()), rest, Value::Object(facts)];
    parts.into_iter().filter_map(|part| part.as_object().cloned()).flatten().collect()
}

/// A port's settings, and the verdict as comments.
fn as_text(analysis: &Analysis, arguments: &Arguments) -> String {
    let (verdict, millis) = (analysis.verdict(), |seconds: f64| format!("{} ms", significant(seconds * 1e3)));
    let [real, imaginary] = verdict.rightmost_root.map(significant);
    let mut rows = vec![
        ("For a port with", format!("rate: {}, packet: {}", arguments.rate, arguments.packet)),
        (
            "Verdict",
            format!(
                "{} ({} model)",
                if verdict.stable { "stable" } else { "UNSTABLE" },
                analysis.model().name()
            ),
        ),
        (
            "Rightmost root, per second",
            if verdict.rightmost_root[1] > 0.0 { format!("{real} ± {imaginary}j") } else { real },
        ),
    ];
    if let Some(tolerance) = analysis.tolerance() {
        let range = |[low, high]: [Option<String>; 2]| match (low, high) {
            (Some(low), Some(high)) => format!("{low} to {high}"),
            (Some(low), None) => format!("{low} or more"),
            (None, Some(high)) => format!("up to {high}"),
            (None, None) => "no limit found".to_owned(),
        };
        let or_none = |text: Option<String>| text.unwrap_or_else(|| "no limit".to_owned());
        let flows = [tolerance.flows[0].map(f64::ceil), tolerance.flows[1].map(f64::floor)];
        rows.extend([
            ("Gain margin", or_none(verdict.gain_margin.map(significant))),
            ("Delay margin", or_none(verdict.delay_margin_s.map(millis))),
            ("Peak sensitivity; under 2 is comfortable", or_none(verdict.peak_sensitivity.map(significant))),
            ("Flows tolerated", range(flows.map(|limit| limit.map(|count| count.to_string())))),
            ("Round trips tolerated", range(tolerance.rtt_s.map(|limit| limit.map(millis)))),
        ]);
    } else if let Some(stable) = analysis.redesigned() {
        rows.push(("Stable instead", flow_style(&stable)));
    }
    rows.extend(analysis.facts().into_iter().map(|(_, meaning, fact)| match fact {
        Fact::Holds(holds) => (meaning, if holds { "holds" } else { "fails" }.to_owned()),
        Fact::Number(number) => (meaning, significant(number)),
        Fact::List(numbers) if !numbers.is_empty() => {
            (meaning, numbers.into_iter().map(significant).collect::<Vec<_>>().join(", "))
        }
        _ => (meaning, "none".to_owned()),
    }));

    let base_rtt = Span::from_seconds((analysis.propagation_s().max(1e-6) * 1e6).round() / 1e6);
    let plant =
        Some(&arguments.plant).filter(|plant| *plant != "{}").and_then(|text| Document::parse("", text).ok());
    let plant = plant.map_or_else(String::new, |plant| format!(", plant: {}", plant.to_json()));
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let mut text = format!(
        "aqm: {}\nexpect: {{ flows: {}, rtt: {base_rtt}{plant} }}\n",
        flow_style(analysis),
        arguments.flows
    );
    text.extend(rows.iter().map(|(name, value)| format!("# {name:<width$}  {value}\n")));
    text
}
