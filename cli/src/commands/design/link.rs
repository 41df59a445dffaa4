//! One link, described by flags.

use narrows_aqm::design::{Analysis, Fact, Model, Network, Plant};
use narrows_aqm::units::Span;
use narrows_formats::yaml::{self, Document};
use serde_json::{Value, json};

use super::Arguments;
use super::verdict::{as_comments, millis, verdict_rows};
use crate::output::{BadArgument, OutputFile, note, print};
use crate::stability::flow_style;
use crate::table::significant;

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
    if arguments.gains.0.iter().any(|(key, _)| *key == "joint") {
        return Err(BadArgument("--joint needs --scenario".to_owned()).into());
    }
    let mut settings = json!({ "kind": arguments.kind.kind() });
    arguments.gains.0.iter().for_each(|(key, value)| settings[key] = value.as_str().into());
    let aqm = Document::parse(arguments.kind.kind(), &settings.to_string())?.without_lines().deserialize()?;
    let plant: Plant = Document::parse("--plant", &arguments.plant)?.without_lines().deserialize()?;
    let (Some(rate), Some(flows), Some(rtt)) = (arguments.rate, arguments.flows, arguments.rtt) else {
        return Err(BadArgument("give --rate, --flows and --rtt, or --scenario".to_owned()).into());
    };
    let network = Network::new(flows.into(), rtt.seconds(), rate.bytes_per_s() / packet_bytes);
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
    let rate = arguments.rate.map(|rate| rate.to_string()).unwrap_or_default();
    let mut rows = vec![("For a port with", format!("rate: {rate}, packet: {}", arguments.packet))];
    rows.extend(verdict_rows(&analysis.verdict(), &format!("{} model", analysis.model().name())));
    if let Some(tolerance) = analysis.tolerance() {
        let range = |[low, high]: [Option<String>; 2]| match (low, high) {
            (Some(low), Some(high)) => format!("{low} to {high}"),
            (Some(low), None) => format!("{low} or more"),
            (None, Some(high)) => format!("up to {high}"),
            (None, None) => "no limit found".to_owned(),
        };
        let flows = [tolerance.flows[0].map(f64::ceil), tolerance.flows[1].map(f64::floor)];
        rows.extend([
            ("Flows tolerated", range(flows.map(|limit| limit.map(|count| count.to_string())))),
            ("Round trips tolerated", range(tolerance.rtt_s.map(|limit| limit.map(millis)))),
        ]);
    } else if let Some(stable) = analysis.redesigned() {
        rows.push(("Stable instead", flow_style(stable.aqm())));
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
    let text = format!(
        "aqm: {}\nexpect: {{ flows: {}, rtt: {base_rtt}{plant} }}\n",
        flow_style(analysis.aqm()),
        analysis.network().flows
    );
    text + &as_comments(&rows)
}
