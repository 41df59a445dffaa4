//! A setting that is `true`, `false`, or `auto`, which is `None` here.

use std::fmt;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserializer, Serializer};

pub fn write<S: Serializer>(choice: Option<bool>, sink: S) -> Result<S::Ok, S::Error> {
    match choice {
        None => sink.serialize_str("auto"),
        Some(is_on) => sink.serialize_bool(is_on),
    }
}

pub fn read<'de, D: Deserializer<'de>>(source: D) -> Result<Option<bool>, D::Error> {
    source.deserialize_any(ChoiceVisitor)
}

struct ChoiceVisitor;

impl Visitor<'_> for ChoiceVisitor {
    type Value = Option<bool>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("auto, true or false")
    }

    fn visit_bool<E>(self, is_on: bool) -> Result<Option<bool>, E> {
        Ok(Some(is_on))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Option<bool>, E> {
        let word = text.trim().to_lowercase();
        match super::parse_bool(&word) {
            None if word != "auto" => Err(E::invalid_type(Unexpected::Str(text), &self)),
            choice => Ok(choice),
        }
    }
}
