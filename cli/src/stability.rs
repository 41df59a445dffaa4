//! Warnings about gains that the fluid model finds unstable.

use narrows_aqm::LinkConfig;
use narrows_aqm::design::Analysis;
use narrows_formats::{RouterConfig, yaml};
use narrows_testbed::results::labels;
use narrows_testbed::scenario::Plan;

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
        let links = case.scenario.modelled_links().into_iter();
        warnings.extend(
            links
                .filter_map(|(name, link)| Some(format!("{label}`{name}`: {}", of_link(link)?)))
                .take(MOST_WARNINGS + 1),
        );
        if warnings.len() > MOST_WARNINGS {
            warnings.truncate(MOST_WARNINGS);
            warnings.push("and so on; the report has each case's prediction".to_owned());
            break;
        }
    }
    warn(&warnings);
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
}

fn of_link(link: &LinkConfig) -> Option<String> {
    let analysis = Analysis::of_link(link)?;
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
            format!("{text}; `aqm: {}` is stable{but}", flow_style(&stable))
        }
        None => format!("{text}; see `narrows design`"),
    })
}

/// Its settings on one line of YAML, with four digits to each gain.
pub fn flow_style(analysis: &Analysis) -> String {
    let settings = yaml::to_json(analysis.aqm());
    let shown =
        settings.as_object().into_iter().flatten().filter(|(key, value)| *key != "ecn" || **value != true);
    let entry = |(key, value): (&String, &serde_json::Value)| {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        // φ is 1 and a little, so its digits are all needed.
        let (digits, unit) = text.strip_suffix('p').map_or((text.as_str(), ""), |digits| (digits, "p"));
        match digits.parse::<f64>() {
            Ok(number) if key != "phi" && key != "udp_port" && (unit.is_empty() || number.fract() != 0.0) => {
                format!("{key}: {}{unit}", crate::table::significant(number))
            }
            _ => format!("{key}: {text}"),
        }
    };
    format!("{{ {} }}", shown.map(entry).collect::<Vec<_>>().join(", "))
}
