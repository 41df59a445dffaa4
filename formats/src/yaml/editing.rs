//! Takes documents apart and puts them together, for scenarios that vary their keys.

use serde_json::{Map, Number};

use super::tree::{Entry, Node, Value};
use super::{Document, Fault, FileError};

impl Document {
    fn part(&self, root: Node) -> Self {
        Self { root, ..self.clone() }
    }

    /// The value at a dotted key such as `flows.0.count`.
    pub fn get(&self, key: &str) -> Option<Self> {
        let node = key.split('.').try_fold(&self.root, |node, step| Some(node.child(step)?.1))?;
        Some(self.part(node.clone()))
    }

    /// A list's items. Anything else is a list of one.
    pub fn items(&self) -> Vec<Self> {
        match &self.root.value {
            Value::List(items) => items.iter().map(|item| self.part(item.clone())).collect(),
            Value::Empty => Vec::new(),
            _ => vec![self.clone()],
        }
    }

    /// A map's keys, each with its value. An error calls the map `name`.
    pub fn entries(&self, name: &str) -> Result<Vec<(String, Self)>, FileError> {
        let Value::Map(entries) = &self.root.value else {
            return Err(
                self.error(Fault::new("must give keys, each with a value").at(self.root.line).under(name))
            );
        };
        Ok(entries.iter().map(|entry| (entry.key.clone(), self.part(entry.node.clone()))).collect())
    }

    /// Removes a top-level map, and returns its keys, each with the items of its value.
    pub fn take_lists(&mut self, key: &str) -> Result<Vec<(String, Vec<Self>)>, FileError> {
        let Value::Map(entries) = &mut self.root.value else { return Ok(Vec::new()) };
        let Some(taken) = entries.extract_if(.., |entry| entry.key == key).next() else {
            return Ok(Vec::new());
        };
        match taken.node.value {
            Value::Map(lists) => {
                Ok(lists.into_iter().map(|list| (list.key, self.part(list.node).items())).collect())
            }
            Value::Empty => Ok(Vec::new()),
            _ => Err(self
                .error(Fault::new("must give keys, each with a list of values").at(taken.line).under(key))),
        }
    }

    /// Sets a dotted key, making the maps on the way. A name on the way becomes a map's `kind`.
    pub fn set(&mut self, key: &str, value: &Self) -> Result<(), FileError> {
        self.set_at(&key.split('.').collect::<Vec<_>>(), value)
    }

    /// Likewise, for keys that may hold a dot, as an interface's name may.
    pub fn set_at(&mut self, path: &[&str], value: &Self) -> Result<(), FileError> {
        let line = value.root.line;
        let mut steps = path.iter().take(super::tree::DEEPEST_NESTING);
        match steps.try_fold(&mut self.root, |node, step| node.child_mut(step, line)) {
            Ok(node) => {
                *node = value.root.clone();
                Ok(())
            }
            Err(rule) => Err(self.error(Fault::new(rule).at(line).under(&path.join(".")))),
        }
    }

    /// Removes a map's key or a list's item, which must be there.
    pub fn remove_at(&mut self, path: &[&str]) -> Result<(), FileError> {
        let is_there = path.iter().try_fold(&self.root, |node, step| Some(node.child(step)?.1)).is_some();
        let Some((last, way)) = path.split_last().filter(|_| is_there) else {
            return Err(self.error(Fault::new("is not set, so it cannot be removed").under(&path.join("."))));
        };
        match way
            .iter()
            .try_fold(&mut self.root, |node, step| node.child_mut(step, 0))
            .map(|node| &mut node.value)
        {
            Ok(Value::Map(entries)) => entries.retain(|entry| entry.key != *last),
            Ok(Value::List(items)) => _ = last.parse().map(|position| items.remove(position)),
            _ => {}
        }
        Ok(())
    }

    /// For text that is not from the file that it will be set in, so that errors name no line.
    pub fn without_lines(mut self) -> Self {
        self.root.forget_lines();
        self
    }

    /// The document as JSON. Text that looks like a number or a boolean becomes one.
    pub fn to_json(&self) -> serde_json::Value {
        self.root.to_json()
    }
}

impl Node {
    fn child_mut(&mut self, step: &str, line: usize) -> Result<&mut Self, String> {
        if let Value::Text(_) = self.value {
            self.value =
                Value::Map(vec![Entry { key: "kind".to_owned(), line: self.line, node: self.clone() }]);
        } else if let Value::Empty = self.value {
            self.value = Value::Map(Vec::new());
        }
        match &mut self.value {
            Value::Map(entries) => {
                let position = entries.iter().position(|entry| entry.key == step).unwrap_or_else(|| {
                    let position = if step == "kind" { 0 } else { entries.len() };
                    entries.insert(
                        position,
                        Entry { key: step.to_owned(), line, node: Self { line, value: Value::Empty } },
                    );
                    position
                });
                // An error in the new value should point at where that was written.
                entries[position].line = line;
                Ok(&mut entries[position].node)
            }
            Value::List(items) => {
                let rule = format!(
                    "`{}` is not a position in a list of {}, counting from 0",
                    step.escape_debug(),
                    items.len()
                );
                step.parse().ok().and_then(|position: usize| items.get_mut(position)).ok_or(rule)
            }
            Value::Empty | Value::Text(_) => Err("is not a key".to_owned()),
        }
    }

    fn forget_lines(&mut self) {
        self.line = 0;
        match &mut self.value {
            Value::List(items) => items.iter_mut().for_each(Self::forget_lines),
            Value::Map(entries) => entries.iter_mut().for_each(|entry| {
                entry.line = 0;
                entry.node.forget_lines();
            }),
            Value::Empty | Value::Text(_) => {}
        }
    }

    fn to_json(&self) -> serde_json::Value {
        match &self.value {
            Value::Empty => serde_json::Value::Null,
            Value::Text(text) => match (text.parse::<Number>(), text.to_lowercase().parse::<bool>()) {
                (Ok(number), _) => number.into(),
                (_, Ok(flag)) => flag.into(),
                _ => text.as_str().into(),
            },
            Value::List(items) => items.iter().map(Self::to_json).collect(),
            Value::Map(entries) => entries
                .iter()
                .map(|entry| (entry.key.clone(), entry.node.to_json()))
                .collect::<Map<_, _>>()
                .into(),
        }
    }
}
