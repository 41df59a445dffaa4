//! Cases and settings in words, such as "RED, 20 flows".

use std::collections::BTreeSet;

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::units::{Rate, Share};
use serde_json::{Map, Value};

use crate::results::labels;

/// How the papers write them, where that is not in capitals.
const SPELLINGS: [(&str, &str); 15] = [
    ("taildrop", "Tail drop"),
    ("ered", "E-RED"),
    ("codel", "CoDel"),
    ("fq-codel", "FQ-CoDel"),
    ("dualpi2", "DualPI2"),
    ("state-feedback", "State feedback"),
    ("auto", "Auto"),
    ("price", "Price"),
    ("reno", "Reno"),
    ("newreno", "NewReno"),
    ("highspeed", "HighSpeed"),
    ("scalable", "Scalable"),
    ("rtt", "RTT"),
    ("linux", "Linux"),
    ("ns2", "ns-2"),
];

/// An AQM's name, a congestion control's or a stack's.
pub(super) fn proper_name(name: &str) -> String {
    let kind = name.parse::<AqmConfig>().map_or(name.to_lowercase(), |aqm| aqm.kind().to_owned());
    let spelling = SPELLINGS.iter().find(|(known, _)| *known == kind);
    spelling.map_or_else(|| kind.to_uppercase(), |(_, spelling)| (*spelling).to_owned())
}

/// The first run's scenario, in which a group whose name differs between the runs is known by its position.
pub(super) fn common_scenario<'a>(mut scenarios: impl Iterator<Item = &'a Value>) -> Value {
    let mut common = scenarios.next().cloned().unwrap_or_default();
    for other in scenarios {
        let groups = common.get_mut("flows").and_then(Value::as_array_mut).into_iter().flatten();
        for (position, name) in
            groups.enumerate().filter_map(|(position, group)| Some((position, group.get_mut("name")?)))
        {
            if *name != other["flows"][position]["name"] {
                *name = format!("group {position}").into();
            }
        }
    }
    common
}

/// A name for each set of varied keys. `scenario` is their [`common_scenario`].
pub(super) fn case_names(all: &[&Map<String, Value>], scenario: &Value) -> Vec<String> {
    let name = |settings: &&Map<String, Value>| {
        let parts = settings.iter().map(|(key, value)| {
            let others = all.iter().filter_map(|settings| settings.get(key)).filter(|&other| other != value);
            phrase(key, value, others.collect(), scenario)
        });
        let text = Vec::from_iter(parts).join(", ").replace(char::is_control, " ");
        if text.is_empty() { "The run".to_owned() } else { text }
    };
    let names = Vec::from_iter(all.iter().map(name));
    let are_distinct =
        BTreeSet::from_iter(&names).len() == BTreeSet::from_iter(labels(all.iter().copied())).len();
    if are_distinct { names } else { labels(all.iter().copied()) }
}

/// A dotted key's owner, if it must be named, and the rest of the key.
fn split_key<'a>(key: &'a str, scenario: &Value) -> (Option<String>, &'a str) {
    match key.split_once('.') {
        Some(("link", rest)) => (None, rest),
        Some(("reverse", rest)) => (Some("reverse".to_owned()), rest),
        Some(("links", rest)) => {
            rest.split_once('.').map_or((None, rest), |(name, rest)| (Some(name.to_owned()), rest))
        }
        Some(("flows", rest)) => {
            let Some((position, rest)) = rest.split_once('.') else { return (None, key) };
            let groups = scenario["flows"].as_array().filter(|groups| groups.len() > 1);
            let name =
                groups.and_then(|groups| groups.get(position.parse::<usize>().ok()?)?["name"].as_str());
            (name.map(str::to_owned), rest)
        }
        _ => (None, key),
    }
}

fn words(key: &str) -> String {
    match key.strip_prefix("aqm.").or(key.strip_prefix("env.")).unwrap_or(key) {
        "count" => "flows".to_owned(),
        "rtt" => proper_name("rtt"),
        "tcp" => "congestion control".to_owned(),
        "udp" => "UDP rate".to_owned(),
        rest if key.starts_with("env.") => rest.to_owned(),
        rest => rest.replace(['.', '_'], " "),
    }
}

/// For an axis.
pub(super) fn key_name(key: &str, scenario: &Value) -> String {
    let (owner, rest) = split_key(key, scenario);
    let words = words(rest);
    let (first, others) = words.split_at(words.chars().next().map_or(0, char::len_utf8));
    first.to_uppercase() + others + &owner.map(|owner| format!(" of {owner}")).unwrap_or_default()
}

fn phrase(key: &str, value: &Value, others: Vec<&Value>, scenario: &Value) -> String {
    let (owner, rest) = split_key(key, scenario);
    let text = shown(value);
    let phrase = match rest {
        "aqm" => aqm_name(value, &others),
        "aqm.kind" | "tcp" => proper_name(&text),
        "stack" => format!("{} stack", proper_name(&text)),
        "count" => format!("{text} {}", if text == "1" { "flow" } else { "flows" }),
        "ecn" | "aqm.ecn" if value.is_boolean() => if *value == true { "ECN" } else { "no ECN" }.to_owned(),
        "loss" if !value.is_object() => format!("{} loss", percent(&text)),
        "rate" | "title" => text,
        _ => format!("{} {text}", words(rest)),
    };
    match owner {
        Some(owner) => format!("{phrase} ({owner})"),
        None => phrase,
    }
}

/// Its kind alone, unless another case has the same kind.
fn aqm_name(aqm: &Value, others: &[&Value]) -> String {
    let kind = |aqm: &Value| aqm.as_str().or_else(|| aqm.get("kind")?.as_str()).map(proper_name);
    let name = kind(aqm).unwrap_or_default();
    let mut settings = aqm.as_object().cloned().unwrap_or_default();
    settings.shift_remove("kind");
    let is_alone = others.iter().all(|other| kind(other).as_ref() != Some(&name));
    if is_alone || settings.is_empty() { name } else { format!("{name} with {}", shown(&settings.into())) }
}

pub(super) fn percent(share: &str) -> String {
    share.parse::<Share>().map_or(share.to_owned(), |share| format!("{}%", (share.get() * 1e8).round() / 1e6))
}

/// A value, with its unit spelt out.
pub(super) fn shown(value: &Value) -> String {
    match value {
        Value::String(text) => match text.split_once("..") {
            Some((low, high)) if low.starts_with(|first: char| first.is_ascii_digit()) => {
                format!("{} to {}", quantity(low), quantity(high))
            }
            _ => quantity(text),
        },
        Value::Array(items) => Vec::from_iter(items.iter().map(shown)).join(" + "),
        Value::Object(entries) => {
            let entry = |(key, value): (&String, &Value)| format!("{} {}", words(key), shown(value));
            Vec::from_iter(entries.iter().map(entry)).join(" and ")
        }
        other => other.to_string(),
    }
}

fn quantity(text: &str) -> String {
    if let Ok(rate) = text.parse::<Rate>() {
        return rate.to_string();
    }
    let (number, unit) = text
        .split_at(text.find(|character: char| !character.is_ascii_digit() && character != '.').unwrap_or(0));
    match unit {
        _ if number.is_empty() => text.to_owned(),
        "p" => format!("{number} packets"),
        "us" | "ms" | "s" | "min" | "B" | "kB" | "MB" => format!("{number} {unit}"),
        _ => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn names(cases: Value, scenario: Value) -> Vec<String> {
        case_names(&Vec::from_iter(cases.as_array().unwrap().iter().filter_map(Value::as_object)), &scenario)
    }

    #[test]
    fn cases_read_as_words() {
        let cases = json!([
            { "link.aqm": "red", "flows.0.count": 20 },
            { "link.aqm": { "kind": "fq_codel", "flows": 9 }, "link.rate": "5mbit", "link.loss": 0.01 },
            { "link.aqm": { "kind": "red", "min": "5p" }, "flows.0.rtt": "10ms..1s", "flows.0.ecn": false },
        ]);
        let expected = [
            "RED, 20 flows",
            "FQ-CoDel, 5 Mbit/s, 1% loss",
            "RED with min 5 packets, RTT 10 ms to 1 s, no ECN",
        ];
        assert_eq!(names(cases, json!({ "flows": [{ "name": "all" }] })), expected);
        let groups = json!({ "flows": [{ "name": "web" }, { "name": "bulk" }] });
        assert_eq!(
            names(json!([{ "flows.1.tcp": "cubic", "flows.0.count": 1 }]), groups.clone()),
            ["CUBIC (bulk), 1 flow (web)"]
        );
        assert_eq!(key_name("flows.1.count", &groups), "Flows of bulk");
    }

    #[test]
    fn a_group_whose_name_varies_is_known_by_its_position() {
        let scenarios =
            ["reno 0", "cubic 0"].map(|name| json!({ "flows": [{ "name": name }, { "name": "web" }] }));
        let cases = json!([{ "flows.0.tcp": "cubic", "flows.1.count": 3 }]);
        assert_eq!(names(cases, common_scenario(scenarios.iter())), ["CUBIC (group 0), 3 flows (web)"]);
    }

    #[test]
    fn cases_that_would_read_alike_keep_their_keys() {
        let cases = json!([{ "link.rate": "1mbit" }, { "link.rate": "1000kbit" }]);
        assert_eq!(names(cases, json!({})), ["link.rate 1mbit", "link.rate 1000kbit"]);
    }
}
