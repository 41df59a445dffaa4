//! Whether real hosts send and receive merged packets.

use narrows_aqm::LinkConfig;
use narrows_formats::yaml::auto_or_bool;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// What one core carries as single segments, with room to spare: 605 Mbit/s of full frames. It is fixed, and not
/// measured, so that a scenario runs alike on every machine.
const MOST_SINGLE_PACKETS_PER_S: f64 = 50_000.0;

/// Whether the hosts of the lab or the shell use TSO and GRO. The link sees each wire packet either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Offloads {
    /// `auto`: only for a link that single segments could not fill.
    #[default]
    Auto,
    /// `false`: single segments.
    Off,
    /// `true`: merged packets, on packet sockets.
    On,
}

impl Offloads {
    /// Whether they are used where TCP crosses these links.
    pub(crate) fn are_used_for<'a>(self, links: impl IntoIterator<Item = &'a LinkConfig>) -> bool {
        let packets_per_s =
            |link: &LinkConfig| link.peak_bytes_per_s().unwrap_or(0.0) / link.packet_bytes() as f64;
        match self {
            Self::Auto => links.into_iter().map(packets_per_s).any(|pps| pps > MOST_SINGLE_PACKETS_PER_S),
            choice => choice == Self::On,
        }
    }
}

impl Serialize for Offloads {
    fn serialize<S: Serializer>(&self, sink: S) -> Result<S::Ok, S::Error> {
        auto_or_bool::write((*self != Self::Auto).then_some(*self == Self::On), sink)
    }
}

impl<'de> Deserialize<'de> for Offloads {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let choice = auto_or_bool::read(source)?;
        Ok(choice.map_or(Self::Auto, |is_on| if is_on { Self::On } else { Self::Off }))
    }
}

#[cfg(feature = "schema")]
impl schemars::JsonSchema for Offloads {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Offloads".into()
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        // It has the same three values.
        narrows_formats::ZeroCopy::json_schema(generator)
    }
}
