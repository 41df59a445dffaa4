//! JSON Schemas of the settings that are read by hand.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use crate::algorithm::AqmConfig;
use crate::rules::{PortRange, Prefix, Protocol};
use crate::units::{QueueLength, Rate, Share, Size, Span};
use crate::{GilbertElliott, HoldBack, Jitter, Loss, RateOrOutage, Reorder, ShapedJitter, Trace};

macro_rules! schemas {
    ($($name:ident = $schema:expr;)*) => {$(
        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                let schema: fn(&mut SchemaGenerator) -> Schema = $schema;
                schema(generator)
            }
        }
    )*};
}

schemas! {
    Rate = |_| quantity(&["10mbit", "1.5gbit"]);
    RateOrOutage = |_| json_schema!({ "anyOf": [quantity(&["10mbit", "0mbit"]), { "enum": [0, "0"] }] });
    Span = |_| quantity(&["50ms", "2s"]);
    Size = |_| quantity(&["1514B", "64kB"]);
    QueueLength = |_| quantity(&["50p", "64kB", "15ms"]);
    Share = |_| json_schema!({ "type": ["number", "string"], "minimum": 0, "maximum": 1, "examples": [0.01, "1%"] });
    Prefix = |_| json_schema!({ "type": "string", "examples": ["10.0.1.0/24"] });
    Protocol = |_| json_schema!({ "type": ["string", "integer"], "examples": ["tcp", "udp", "icmp"] });
    PortRange = |_| json_schema!({ "type": ["string", "integer"], "examples": [5201, "8000..8099"] });
    Trace = |_| json_schema!({ "type": "string" });
    Loss = |generator| json_schema!({ "anyOf": [generator.subschema_for::<Share>(), generator.subschema_for::<GilbertElliott>()] });
    Jitter = |generator| json_schema!({ "anyOf": [generator.subschema_for::<Span>(), generator.subschema_for::<ShapedJitter>()] });
    Reorder = |generator| json_schema!({ "anyOf": [{ "type": "boolean" }, generator.subschema_for::<HoldBack>()] });
    AqmConfig = |generator| json_schema!({ "anyOf": AqmConfig::schemas(generator) });
}

/// A number with its unit.
fn quantity(examples: &[&str]) -> Schema {
    json_schema!({ "type": "string", "pattern": r"^\s*[+.0-9].*[^.0-9\s]\s*$", "examples": examples })
}

/// An algorithm's names, and its settings with `kind` among them.
pub(crate) fn algorithm<C: JsonSchema>(generator: &mut SchemaGenerator, names: &[&str]) -> [Schema; 2] {
    let mut names = Vec::from_iter(names.iter().flat_map(|name| [name.to_string(), name.replace('-', "_")]));
    names.dedup();
    let (name, mut settings) = (json_schema!({ "enum": names }), C::json_schema(generator));
    if let Some(keys) = settings.get_mut("properties").and_then(|keys| keys.as_object_mut()) {
        keys.insert("kind".to_owned(), name.clone().into());
    }
    settings.insert("required".to_owned(), vec!["kind"].into());
    [name, settings]
}
