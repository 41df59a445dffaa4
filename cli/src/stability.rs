//! Warnings about gains that the fluid model finds unstable.

use narrows_aqm::LinkConfig;
use narrows_aqm::design::Analysis;
use narrows_formats::{RouterConfig, yaml};
use narrows_testbed::results::labels;
use narrows_testbed::scenario::{Plan, Scenario};
use serde_json::Value;

use crate::output::note;

/// A large sweep that crosses the boundary on purpose need not hear of every case.
const MOST_WARNINGS: usize = 5;

/// One for each port whose loop is predicted unstable, or has no equilibrium.
pub fn of_router(config: &RouterConfig) -> Vec<String> {
    config.ports.0.iter().filter_map(|(name, link)| Some(format!("`{name}`: {}", of_link(link)?))).collect()
}

pub fn warn_of_plan(plan: &Plan) {
    let mut warnings = Vec::new();
    for (case, label) in plan.cases.iter().zip(labels(plan.cases.iter().map(|case| &case.settings))) {
        let label = if plan.cases.len() > 1 { format!("{label}: ") } else { String::new() };
        warnings.extend(of_scenario(&case.scenario).into_iter().map(|warning| format!("{label}{warning}")));
        if warnings.len() > MOST_WARNINGS {
            warnings.truncate(MOST_WARNINGS);
            warnings.push("and so on; the report has each case's prediction".to_owned());
            break;
        }
    }
    warn(&warnings);
}

fn of_scenario(scenario: &Scenario) -> Vec<String> {
    let Some(network) = scenario.links.as_ref().and_then(|_| scenario.joint_analysis()) else {
        let links = scenario.modelled_links().into_iter();
        return links.filter_map(|(name, link)| Some(format!("`{name}`: {}", of_link(link)?))).collect();
    };
    let mut warnings = Vec::new();
    for cluster in network.clusters() {
        let instability = match cluster.alone() {
            Some(analysis) => of_analysis(analysis),
            None => (!cluster.is_stable()).then(|| {
                "their gains are predicted unstable together; `narrows design KIND --scenario FILE` gives stable ones".to_owned()
            }),
        };
        warnings.extend(instability.map(|text| format!("{}: {text}", network.names(&cluster.links))));
        warnings.extend(cluster.doubts.iter().cloned());
    }
    warnings.extend((0..network.link_points().len()).filter_map(|link| network.why_unjudged(link)));
    warnings
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

fn of_link(link: &LinkConfig) -> Option<String> {
    of_analysis(&Analysis::of_link(link)?)
}

fn of_analysis(analysis: &Analysis) -> Option<String> {
    if analysis.is_stable() {
        return analysis.obstacle();
    }
    let network = analysis.network();
    let mut text = format!(
        "{}'s gains are predicted unstable for {} flows at {:.0} ms with queueing",
        analysis.aqm().kind(),
        network.flows,
        network.rtt_s * 1e3
    );
    analysis.caveats().iter().for_each(|caveat| text += &format!(", though {caveat}"));
    Some(match analysis.redesigned() {
        Some(stable) => {
            let but = stable.obstacle().map_or_else(String::new, |obstacle| format!(", but {obstacle}"));
            format!("{text}; `aqm: {}` is stable{but}", flow_style(stable.aqm()))
        }
        None => format!("{text}; see `narrows design`"),
    })
}

/// Settings on one line of YAML, with four digits to each gain.
pub fn flow_style(settings: &impl serde::Serialize) -> String {
    flow_value("", &yaml::to_json(settings))
}

fn flow_value(key: &str, value: &Value) -> String {
    let text = match value {
        Value::Object(settings) => {
            let shown = settings.iter().filter(|(key, value)| *key != "ecn" || **value != true);
            let entries = shown.map(|(key, value)| format!("{key}: {}", flow_value(key, value)));
            return format!("{{ {} }}", Vec::from_iter(entries).join(", "));
        }
        Value::Array(items) => {
            return format!(
                "[{}]",
                Vec::from_iter(items.iter().map(|item| flow_value(key, item))).join(", ")
            );
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let (digits, unit) = text.strip_suffix('p').map_or((text.as_str(), ""), |digits| (digits, "p"));
    // φ is 1 and a little, so its digits are all needed.
    let is_exact = ["phi", "udp_port", "flows"].contains(&key);
    match digits.parse::<f64>() {
        Ok(number) if !is_exact && (unit.is_empty() || number.fract() != 0.0) => {
            format!("{}{unit}", crate::table::significant(number))
        }
        _ => text,
    }
}
