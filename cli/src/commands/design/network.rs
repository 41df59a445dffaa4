//! All the links of a scenario.

use std::path::Path;

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::design::Analysis;
use narrows_aqm::design::joint::{Cluster, JointAnalysis};
use narrows_formats::yaml::{self, Document};
use narrows_testbed::results::labels;
use narrows_testbed::scenario::{Case, Overrides, Plan};
use serde_json::{Map, Value, json};

use super::Arguments;
use super::verdict::{as_comments, millis, verdict_rows};
use crate::output::{BadArgument, print};
use crate::stability::{flow_style, warn};
use crate::table::{self, significant};

pub fn design(file: &Path, arguments: &Arguments) -> anyhow::Result<()> {
    let kind = arguments.kind.kind();
    if !Analysis::KINDS.contains(&kind) || kind == "price" {
        let kinds = Vec::from_iter(Analysis::KINDS.into_iter().filter(|kind| *kind != "price")).join(", ");
        return Err(BadArgument(format!("{kind} has no analysis for a scenario; use one of {kinds}")).into());
    }
    let document = crate::commands::scenario::open(file)?;
    let plan = plan(&document, arguments)?;
    let mut cases = Vec::new();
    for (case, label) in plan.cases.iter().zip(labels(plan.cases.iter().map(|case| &case.settings))) {
        let no_flows = || {
            BadArgument(format!(
                "{label}: no long TCP flows run forward after the warm-up, so there is no loop to judge"
            ))
        };
        let given = case.scenario.joint_analysis().ok_or_else(no_flows)?;
        let is_designed = !gives_gains(&document, case, arguments) && !has_joint_gains(&given);
        let network = is_designed.then(|| given.redesigned()).flatten().unwrap_or(given);
        if arguments.json {
            cases.push(as_json(case, &network));
        } else {
            let heading = if plan.cases.len() > 1 { format!("--- # {label}\n") } else { String::new() };
            print(heading + &as_text(case, &network))?;
        }
        warn(&warnings(&network));
    }
    if arguments.json {
        let is_stable = cases.iter().all(|case| case["stable"] == true);
        print(serde_json::to_string_pretty(&json!({ "stable": is_stable, "cases": cases }))? + "\n")?;
    }
    Ok(())
}

/// With joint gains, unless those were not asked for and cannot be had.
fn plan(document: &Document, arguments: &Arguments) -> anyhow::Result<Plan> {
    let attempt =
        |prefers_joint| Plan::new(document, &overrides(document, arguments, prefers_joint), |_| Ok(()));
    attempt(true).or_else(|error| {
        let plan = attempt(false)?;
        warn(&[format!("each link gets gains of its own, since `joint: true` would fail: {error}")]);
        Ok(plan)
    })
}

/// The keys of the laws that links have of their own, each with that law.
fn own_laws(document: &Document) -> Vec<(String, Document)> {
    let links = document.get("links").and_then(|links| links.entries("links").ok()).unwrap_or_default();
    links
        .into_iter()
        .filter_map(|(name, link)| Some((format!("links.{name}.aqm"), link.get("aqm")?)))
        .collect()
}

/// Gives every link the kind and the flags. A link that has that kind already keeps its other settings.
fn overrides(document: &Document, arguments: &Arguments, prefers_joint: bool) -> Overrides {
    let kind = arguments.kind.kind();
    let mut overrides = Overrides::default();
    overrides.aqms = vec![arguments.kind.clone()];
    let varied = document.get("vary").and_then(|vary| vary.entries("vary").ok()).unwrap_or_default();
    let varied = varied.into_iter().filter(|(key, _)| key == "link.aqm").flat_map(|(_, laws)| laws.items());
    let shared = Vec::from_iter(varied.chain(document.get("link.aqm")).filter(|law| has_kind(law, kind)));
    let mut laws = vec![("link.aqm".to_owned(), shared)];
    for (key, law) in own_laws(document) {
        let is_kept = has_kind(&law, kind);
        overrides.settings.extend((!is_kept).then(|| (key.clone(), kind.to_owned())));
        laws.push((key, Vec::from_iter(is_kept.then_some(law))));
    }
    let is_flag = |key: &str| arguments.gains.0.iter().any(|(flag, _)| *flag == key);
    for (key, written) in laws {
        let is_given = |key: &str| is_flag(key) || written.iter().any(|law| law.get(key).is_some());
        // Joint gains need a real queue and an integral.
        let is_open = !["joint", "gains", "utilisation", "utilization", "integral"].into_iter().any(is_given);
        let joint =
            (kind == "state-feedback" && is_open && prefers_joint).then(|| ("joint", "true".to_owned()));
        let settings = arguments.gains.0.iter().cloned().chain(joint);
        overrides.settings.extend(settings.map(|(flag, value)| (format!("{key}.{flag}"), value)));
    }
    overrides
}

fn has_kind(law: &Document, kind: &str) -> bool {
    law.deserialize::<AqmConfig>().is_ok_and(|law| law.kind() == kind)
}

/// Whether the file or the flags give gains, which are then judged as they are.
fn gives_gains(document: &Document, case: &Case, arguments: &Arguments) -> bool {
    let kind = arguments.kind.kind();
    let mut flags = json!({ "kind": kind });
    arguments.gains.0.iter().for_each(|(key, value)| flags[key] = value.as_str().into());
    let varied = case.settings.iter().filter_map(|(key, value)| match key.rsplit_once("aqm.") {
        Some((_, setting)) => Some(json!({ "kind": kind, setting: value })),
        None => key.ends_with("aqm").then(|| value.clone()),
    });
    let mut written =
        own_laws(document).into_iter().map(|(_, law)| law.to_json()).chain(varied).chain([flags]);
    written.any(|law| {
        let law = Document::parse("aqm", &law.to_string()).and_then(|law| law.deserialize::<AqmConfig>());
        law.is_ok_and(|law| law.kind() == kind && law.gives_gains())
    })
}

fn has_joint_gains(network: &JointAnalysis) -> bool {
    let mut laws = network.links().into_iter().map(|(_, link)| link.aqm);
    laws.any(|law| matches!(law, Some(AqmConfig::StateFeedback(law)) if law.gains.is_some()))
}

fn warnings(network: &JointAnalysis) -> Vec<String> {
    let unjudged = (0..network.link_points().len()).filter_map(|link| network.why_unjudged(link));
    let changing = network.links().into_iter().filter(|(_, link)| link.rate_changes());
    let changing = changing.map(|(name, _)| {
        format!("the rate of `{name}` changes: it is judged at its highest, and gains that you paste will not follow it")
    });
    network.clusters().iter().flat_map(Cluster::caveats).chain(unjudged).chain(changing).collect()
}

fn as_json(case: &Case, network: &JointAnalysis) -> Value {
    let links = network.links();
    let link_entries = links.iter().zip(network.link_points()).map(|((name, link), point)| {
        let entry = json!({
            "aqm": yaml::to_json(&link.aqm),
            "expect": yaml::to_json(&link.expect),
            "bottleneck": point.is_bottleneck(),
            "load": point.load,
            "probability": point.probability.min(1.0),
            "queue_packets": point.queue_packets,
        });
        (name.clone(), entry)
    });
    let groups = network.groups().map(|(group, point)| {
        json!({ "name": group.name, "rtt_s": point.rtt_s, "rate_pps": point.rate_pps, "window_packets": point.window_packets })
    });
    let verdicts = Vec::from_iter(network.clusters().iter().map(|cluster| {
        let mut verdict = json!(cluster.verdict());
        verdict["links"] = cluster.links.iter().map(|&link| links[link].0.as_str()).collect();
        verdict
    }));
    json!({
        "settings": case.settings,
        "stable": verdicts.iter().all(|verdict| verdict["stable"] == true),
        "links": Map::from_iter(link_entries),
        "groups": Vec::from_iter(groups),
        "verdicts": verdicts,
        "warnings": warnings(network),
    })
}

/// The links' settings, and the rest as comments.
fn as_text(case: &Case, network: &JointAnalysis) -> String {
    let mut text = settings(case, network);
    let link_rows = network.links().into_iter().zip(network.link_points()).map(|((name, _), point)| {
        let load = format!("{:.0}%", 100.0 * point.load);
        vec![name, load, significant(point.probability.min(1.0)), significant(point.queue_packets)]
    });
    let group_rows = network.groups().map(|(group, point)| {
        let window = point.window_packets.map_or("-".to_owned(), significant);
        vec![group.name.escape_debug().to_string(), significant(point.rate_pps), millis(point.rtt_s), window]
    });
    text +=
        &commented(&table::render(&["Link", "Load", "Probability", "Queue (p)"], &Vec::from_iter(link_rows)));
    text += &commented(&table::render(
        &["Group", "Packets/s", "Round trip", "Window (p)"],
        &Vec::from_iter(group_rows),
    ));
    for cluster in network.clusters() {
        let basis = if cluster.alone().is_some() { "by itself, for its `expect`" } else { "together" };
        let mut rows = vec![("For", network.names(&cluster.links))];
        rows.extend(verdict_rows(&cluster.verdict(), basis));
        text += &format!("#\n{}", as_comments(&rows));
    }
    let is_stable = network.clusters().iter().all(Cluster::is_stable);
    if let Some(stable) = (!is_stable).then(|| network.redesigned()).flatten() {
        text += &commented(&format!("Stable instead:\n{}", settings(case, &stable)));
    }
    text
}

fn settings(case: &Case, network: &JointAnalysis) -> String {
    let (mut text, indent) =
        if case.scenario.links.is_some() { ("links:\n".to_owned(), "  ") } else { (String::new(), "") };
    for (name, link) in network.links() {
        let (aqm, expect) = (flow_style(&link.aqm), flow_style(&link.expect));
        text += &format!("{indent}{name}:\n{indent}  aqm: {aqm}\n{indent}  expect: {expect}\n");
    }
    text
}

fn commented(text: &str) -> String {
    text.lines().fold("#\n".to_owned(), |all, line| format!("{all}# {line}\n"))
}
