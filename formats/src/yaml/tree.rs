//! YAML as a tree of text with line numbers.
//!
//! Scalars stay text until a type asks for them, so an interface may be called `no` or `010`.

use std::collections::HashMap;

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, StrInput};

use super::Fault;

pub(super) const DEEPEST_NESTING: usize = 32;
/// Counted with aliases expanded, which is how a small file could fill the memory.
const MOST_VALUES: usize = 100_000;
const LONGEST_SCALAR_BYTES: usize = 4096;
/// When an alias copies text, this much of it counts as one value more.
const BYTES_PER_VALUE: usize = 64;

#[derive(Clone, Debug)]
pub(super) struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub(super) enum Value {
    Empty,
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub key: String,
    pub line: usize,
    pub node: Node,
}

impl Node {
    pub fn line_of(&self, path: &[String]) -> usize {
        self.deepest_line(path).unwrap_or(self.line)
    }

    fn deepest_line(&self, path: &[String]) -> Option<usize> {
        let (key, rest) = path.split_first()?;
        let (line, child) = self.child(key)?;
        Some(child.deepest_line(rest).unwrap_or(line))
    }

    /// A map's value or a list's item, with the line of its key.
    pub fn child(&self, key: &str) -> Option<(usize, &Self)> {
        match &self.value {
            Value::Map(entries) => {
                entries.iter().find(|entry| entry.key == key).map(|entry| (entry.line, &entry.node))
            }
            Value::List(items) => items.get(key.parse::<usize>().ok()?).map(|item| (item.line, item)),
            Value::Empty | Value::Text(_) => None,
        }
    }

    /// The values in this node, and how deeply they nest.
    fn extent(&self) -> (usize, usize) {
        let add = |(values, depth): (usize, usize), child: &Node| {
            let (child_values, child_depth) = child.extent();
            (values + child_values, depth.max(child_depth + 1))
        };
        match &self.value {
            Value::List(items) => items.iter().fold((1, 0), add),
            Value::Map(entries) => {
                let key_bytes: usize = entries.iter().map(|entry| entry.key.len()).sum();
                entries.iter().map(|entry| &entry.node).fold((1 + key_bytes / BYTES_PER_VALUE, 0), add)
            }
            Value::Text(text) => (1 + text.len() / BYTES_PER_VALUE, 0),
            Value::Empty => (1, 0),
        }
    }
}

pub(super) fn parse(text: &str) -> Result<Node, Fault> {
    let mut builder = Builder { events: Parser::new_from_str(text), anchors: HashMap::new(), values: 0 };
    let root = builder.next_node(0)?.unwrap_or(Node { line: 1, value: Value::Empty });
    while let Some(another) = builder.next_node(0)? {
        if !matches!(another.value, Value::Empty) {
            return Err(Fault::new("starts a second YAML document; keep one to a file").at(another.line));
        }
    }
    Ok(root)
}

struct Builder<'text> {
    events: Parser<'text, StrInput<'text>>,
    anchors: HashMap<usize, Node>,
    values: usize,
}

impl Builder<'_> {
    /// The next node, or `None` at the end of the enclosing collection or of the file.
    fn next_node(&mut self, depth: usize) -> Result<Option<Node>, Fault> {
        while let Some(event) = self.events.next() {
            let (event, span) = event.map_err(|error| {
                Fault::new(format!("is not valid YAML: {}", error.info())).at(error.marker().line())
            })?;
            let line = span.start.line();
            self.count((1, depth), line)?;
            let (value, anchor) = match event {
                Event::Scalar { value, style, anchor_id, .. } => (scalar(&value, style, line)?, anchor_id),
                Event::SequenceStart { anchor_id, .. } => (self.list(depth + 1)?, anchor_id),
                Event::MappingStart { anchor_id, .. } => (self.map(depth + 1)?, anchor_id),
                Event::Alias { anchor_id, .. } => (self.expand(anchor_id, depth, line)?, 0),
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => break,
                _ => continue,
            };
            let node = Node { line, value };
            if anchor != 0 {
                self.count(node.extent(), line)?;
                self.anchors.insert(anchor, node.clone());
            }
            return Ok(Some(node));
        }
        Ok(None)
    }

    fn count(&mut self, (values, depth): (usize, usize), line: usize) -> Result<(), Fault> {
        self.values += values;
        if depth > DEEPEST_NESTING {
            return Err(
                Fault::new(format!("nests deeper than the limit of {DEEPEST_NESTING} levels")).at(line)
            );
        }
        if self.values > MOST_VALUES {
            return Err(Fault::new(format!("expands past the limit of {MOST_VALUES} values")).at(line));
        }
        Ok(())
    }

    fn expand(&mut self, anchor: usize, depth: usize, line: usize) -> Result<Value, Fault> {
        let node = self.anchors.get(&anchor).cloned();
        let node = node.ok_or_else(|| Fault::new("has an alias inside its own anchor").at(line))?;
        let (values, inner_depth) = node.extent();
        self.count((values, depth + inner_depth), line)?;
        Ok(node.value)
    }

    fn list(&mut self, depth: usize) -> Result<Value, Fault> {
        let mut items = Vec::new();
        while let Some(item) = self.next_node(depth).map_err(|fault| fault.under(&items.len().to_string()))? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn map(&mut self, depth: usize) -> Result<Value, Fault> {
        let (mut entries, mut merged, mut lines) = (Vec::new(), Vec::new(), HashMap::new());
        while let Some(Node { line, value }) = self.next_node(depth)? {
            let Value::Text(key) = value else {
                return Err(Fault::new("has a key that is not a name").at(line));
            };
            if let Some(first) = lines.insert(key.clone(), line) {
                let rule = format!("is given twice (first on line {first}); remove one");
                return Err(Fault::new(rule).at(line).under(&key));
            }
            let node = self.next_node(depth).map_err(|fault| fault.under(&key))?;
            let node = node.unwrap_or(Node { line, value: Value::Empty });
            if key == "<<" {
                collect_merged(node, &mut merged)?;
            } else {
                entries.push(Entry { key, line, node });
            }
        }
        entries.extend(merged.into_iter().filter(|entry| lines.insert(entry.key.clone(), 0).is_none()));
        // A map's `kind` decides how the rest is read, so it goes first.
        entries.sort_by_key(|entry| entry.key != "kind");
        Ok(Value::Map(entries))
    }
}

fn collect_merged(node: Node, merged: &mut Vec<Entry>) -> Result<(), Fault> {
    match node.value {
        Value::Map(entries) => merged.extend(entries),
        Value::List(items) => items.into_iter().try_for_each(|item| collect_merged(item, merged))?,
        Value::Empty | Value::Text(_) => return Err(Fault::new("`<<` needs a map to merge").at(node.line)),
    }
    Ok(())
}

fn scalar(text: &str, style: ScalarStyle, line: usize) -> Result<Value, Fault> {
    if text.len() > LONGEST_SCALAR_BYTES {
        return Err(
            Fault::new(format!("has a value longer than the limit of {LONGEST_SCALAR_BYTES} bytes")).at(line)
        );
    }
    let is_null = matches!(text, "" | "~") || text.eq_ignore_ascii_case("null");
    Ok(if is_null && matches!(style, ScalarStyle::Plain { .. }) {
        Value::Empty
    } else {
        Value::Text(text.to_owned())
    })
}
