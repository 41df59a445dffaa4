//! Serde over the tree. An error gathers its line and keys on the way out.

use std::fmt::Display;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, Expected, MapAccess, SeqAccess, Unexpected, Visitor};

use super::tree::{Entry, Node, Value};

/// A broken rule, with as much of its place as is known.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{rule}")]
pub(super) struct Fault {
    pub line: Option<usize>,
    pub path: Vec<String>,
    pub rule: String,
}

impl Fault {
    pub fn new(rule: impl Into<String>) -> Self {
        Self { line: None, path: Vec::new(), rule: rule.into() }
    }

    /// The innermost line wins.
    pub fn at(mut self, line: usize) -> Self {
        self.line.get_or_insert(line);
        self
    }

    pub fn under(mut self, key: &str) -> Self {
        self.path.insert(0, key.to_owned());
        self
    }
}

impl de::Error for Fault {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message.to_string())
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(text) => format!("`{}`", text.escape_debug()),
            Unexpected::Seq => "a list".to_owned(),
            Unexpected::Map => "keys with values".to_owned(),
            Unexpected::Unit => "nothing".to_owned(),
            other => other.to_string(),
        };
        Self::new(format!("expected {expected}, found {found}"))
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown key; {}", suggest(key, known)))
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::new(format!("unknown value `{}`; {}", name.escape_debug(), suggest(name, known)))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::new(format!("needs the key `{key}`"))
    }

    fn duplicate_field(key: &'static str) -> Self {
        Self::new(format!("`{key}` is given twice, in two spellings; remove one"))
    }
}

fn suggest(typed: &str, known: &[&str]) -> String {
    let typed = typed.to_lowercase();
    let scored = known.iter().map(|name| (likeness(&typed, name), name));
    let choices = format!("the choices here are {}", known.join(", "));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, name)) if score > 0.6 => format!("did you mean `{name}`? ({choices})"),
        _ => choices,
    }
}

/// From 0 to 1. A slip of the fingers scores high, and so does a longer or shorter form of the name.
fn likeness(typed: &str, name: &str) -> f64 {
    let is_extension =
        typed.len().min(name.len()) >= 3 && (typed.starts_with(name) || name.starts_with(typed));
    strsim::normalized_damerau_levenshtein(typed, name).max(if is_extension { 0.65 } else { 0.0 })
}

/// `word` is in lower case.
pub(crate) fn parse_bool(word: &str) -> Option<bool> {
    match word {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

impl Node {
    fn mismatch(&self, expected: &str) -> Fault {
        let found = match &self.value {
            Value::Empty => Unexpected::Unit,
            Value::Text(text) => Unexpected::Str(text),
            Value::List(_) => Unexpected::Seq,
            Value::Map(_) => Unexpected::Map,
        };
        <Fault as de::Error>::invalid_type(found, &expected).at(self.line)
    }

    fn parse<T>(&self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, Fault> {
        let Value::Text(text) = &self.value else { return Err(self.mismatch(expected)) };
        parse(&text.trim().to_lowercase()).ok_or_else(|| self.mismatch(expected))
    }
}

macro_rules! whole_numbers {
    ($($method:ident $visit:ident $type:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            let expected = format!("a whole number from 0 to {}", <$type>::MAX);
            visitor.$visit(self.parse(&expected, |text| text.parse().ok())?)
        }
    )*};
}

impl<'de> Deserializer<'de> for &Node {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Empty => visitor.visit_unit(),
            Value::Text(text) => visitor.visit_str(text),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        // Read as "not set", a forgotten `rate:` would silently remove the bottleneck.
        match self.value {
            Value::Empty => Err(Fault::new("has no value; give one, or remove the key")),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_bool(self.parse("true or false", parse_bool)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_f64(self.parse("a number", |text| text.parse().ok().filter(|n: &f64| n.is_finite()))?)
    }

    whole_numbers! {
        deserialize_u8 visit_u8 u8,
        deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64,
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let items = match &self.value {
            Value::List(items) => items.as_slice(),
            // One item needs no brackets.
            _ => std::slice::from_ref(self),
        };
        visitor.visit_seq(Items(items.iter().enumerate()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let entries = match &self.value {
            Value::Map(entries) => entries.as_slice(),
            Value::Empty => &[],
            _ => return Err(self.mismatch("keys with values, each written `key: value`")),
        };
        visitor.visit_map(Entries { rest: entries.iter(), current: None })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.deserialize_map(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let name = self.parse(&format!("one of {}", names.join(", ")), |text| Some(text.to_owned()))?;
        visitor.visit_enum(StrDeserializer::new(&name))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 char str string bytes byte_buf unit unit_struct newtype_struct tuple
        tuple_struct identifier ignored_any
    }
}

struct Items<'a>(std::iter::Enumerate<std::slice::Iter<'a, Node>>);

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        let Some((index, item)) = self.0.next() else { return Ok(None) };
        seed.deserialize(item).map(Some).map_err(|fault| fault.at(item.line).under(&index.to_string()))
    }
}

struct Entries<'a> {
    rest: std::slice::Iter<'a, Entry>,
    current: Option<&'a Entry>,
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.current = self.rest.next();
        let Some(entry) = self.current else { return Ok(None) };
        let key = seed.deserialize(StrDeserializer::<Fault>::new(&entry.key));
        key.map(Some).map_err(|fault| fault.at(entry.line).under(&entry.key))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let entry = self.current.ok_or_else(|| Fault::new("has a value without a key"))?;
        seed.deserialize(&entry.node).map_err(|fault| fault.at(entry.line).under(&entry.key))
    }
}
