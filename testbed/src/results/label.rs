//! Short names for cases.

use serde_json::{Map, Value};

/// A name for each set of varied keys, such as `vrc, flows.0.count 60`.
///
/// An AQM goes by its kind alone, unless two differ only in their settings.
pub fn labels<'a>(all: impl Iterator<Item = &'a Map<String, Value>> + Clone) -> Vec<String> {
    let part = |(key, value): (&String, &Value)| {
        let mut others = all.clone().filter_map(|settings| settings.get(key)).filter(|&other| other != value);
        match kind(value).filter(|_| key.ends_with("aqm")) {
            Some(name) if !others.any(|other| kind(other) == Some(name)) => name.to_owned(),
            Some(_) => plain(value),
            None => format!("{key} {}", plain(value)),
        }
    };
    let label = |settings: &Map<String, Value>| {
        let text = settings.iter().map(part).collect::<Vec<_>>().join(", ");
        if text.is_empty() { "run".to_owned() } else { text.replace(char::is_control, " ") }
    };
    all.clone().map(label).collect()
}

fn kind(aqm: &Value) -> Option<&str> {
    aqm.as_str().or_else(|| aqm.get("kind")?.as_str())
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(" + "),
        Value::Object(entries) => {
            let entry = |(key, value): (&String, _)| {
                if key == "kind" { plain(value) } else { format!("{key}={}", plain(value)) }
            };
            entries.iter().map(entry).collect::<Vec<_>>().join(" ")
        }
        other => other.to_string(),
    }
}
