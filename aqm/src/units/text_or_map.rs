//! Reads a setting that is either one value or a map.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::UnitError;

/// Unlike an untagged enum, this keeps the error of the form that was written.
pub(crate) fn text_or_map<'de, D: Deserializer<'de>, M: Deserialize<'de>, T>(
    source: D,
    expected: &'static str,
    from_text: fn(&str) -> Result<T, UnitError>,
    from_map: fn(M) -> T,
) -> Result<T, D::Error> {
    source.deserialize_any(Forms { expected, from_text, from_map })
}

struct Forms<M, T> {
    expected: &'static str,
    from_text: fn(&str) -> Result<T, UnitError>,
    from_map: fn(M) -> T,
}

impl<'de, M: Deserialize<'de>, T> Visitor<'de> for Forms<M, T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
        (self.from_text)(text).map_err(E::custom)
    }

    fn visit_bool<E: Error>(self, flag: bool) -> Result<T, E> {
        self.visit_str(&flag.to_string())
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
        M::deserialize(MapAccessDeserializer::new(map)).map(self.from_map)
    }
}
