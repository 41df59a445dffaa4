//! Values that are valid here, and mean something else in `tc` or Mininet.

use narrows_aqm::units::{Rate, Share};

use super::tree::{Node, Value};
use super::{Document, Fault};

const RATE_KEYS: [&str; 3] = ["rate", "udp", "access"];
const SHARE_KEYS: [&str; 8] =
    ["loss", "duplicate", "corrupt", "share", "to_bad", "to_good", "in_good", "in_bad"];
/// Of those, the ones for which a large share is unusual.
const SMALL_SHARE_KEYS: usize = 4;
/// A smaller number, such as 0.01, is hardly meant as a percentage.
const LEAST_DOUBTFUL_SHARE: f64 = 0.1;

/// A sentence with both readings, if `text` may not mean what its writer thinks. `key` may be a dotted one.
pub fn doubt(key: &str, text: &str) -> Option<String> {
    let (key, text) = (key.rsplit('.').next()?, text.trim());
    if RATE_KEYS.contains(&key) {
        let has_capital =
            text.ends_with("B/s") || text.ends_with("B/S") || text.ends_with("Bps") || text.ends_with("BPS");
        let rate: Rate = text.parse().ok().filter(|_| has_capital)?;
        let as_bytes = rounded(8.0 * rate.bits_per_s() / 1e6);
        return Some(format!("`{text}` is read as bits, {rate}; if you mean bytes, write {as_bytes}mbit"));
    }
    let is_bare =
        SMALL_SHARE_KEYS > SHARE_KEYS.iter().position(|known| *known == key)? && !text.ends_with('%');
    let share: Share =
        text.parse().ok().filter(|share: &Share| is_bare && share.get() >= LEAST_DOUBTFUL_SHARE)?;
    let percent = as_percent(share);
    Some(format!(
        "`{text}` is read as {percent}; write {percent} to confirm that, or {text}% if you mean percent"
    ))
}

/// Without the stray last digits of binary fractions.
fn rounded(number: f64) -> f64 {
    format!("{number:.13e}").parse().unwrap_or(number)
}

fn as_percent(share: Share) -> String {
    format!("{}%", rounded(100.0 * share.get()))
}

/// Gives each share of the packets its unit.
pub(super) fn write_shares_as_percent(value: &mut serde_json::Value) {
    if let Some(list) = value.as_array_mut() {
        list.iter_mut().for_each(write_shares_as_percent);
    }
    for (key, value) in value.as_object_mut().into_iter().flatten() {
        match value.as_str().filter(|_| SHARE_KEYS.contains(&key.as_str())).and_then(|text| text.parse().ok())
        {
            Some(share) => *value = as_percent(share).into(),
            None => write_shares_as_percent(value),
        }
    }
}

impl Document {
    /// A sentence for each value that may not mean what its writer thinks, with its place.
    #[doc(hidden)]
    pub fn doubts(&self) -> Vec<String> {
        let mut faults = Vec::new();
        collect(&self.root, "", &mut Vec::new(), &mut faults);
        let sentence = |fault| super::FileError { file: self.file.clone(), fault }.to_string();
        faults.into_iter().map(sentence).collect()
    }
}

/// A list's items stand under its key, as those of `vary` do.
fn collect(node: &Node, key: &str, path: &mut Vec<String>, faults: &mut Vec<Fault>) {
    let mut descend = |step: String, key: &str, child: &Node, faults: &mut Vec<Fault>| {
        path.push(step);
        collect(child, key, path, faults);
        path.pop();
    };
    match &node.value {
        Value::Empty => {}
        Value::List(items) => {
            items.iter().enumerate().for_each(|(index, item)| descend(index.to_string(), key, item, faults))
        }
        Value::Map(entries) => {
            entries.iter().for_each(|entry| descend(entry.key.clone(), &entry.key, &entry.node, faults))
        }
        Value::Text(text) => {
            faults.extend(doubt(key, text).map(|rule| Fault {
                line: Some(node.line),
                path: path.clone(),
                rule,
            }));
        }
    }
}
