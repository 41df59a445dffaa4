//! The figures of a run that are averaged over seeds.
#![allow(missing_docs, reason = "each is documented as the field that it names")]

use super::Run;

/// A figure, under the name that its field has.
#[derive(Clone, Copy)]
pub struct Metric {
    pub key: &'static str,
    pub(super) of: fn(&Run) -> Option<f64>,
}

macro_rules! metrics {
    ($($name:ident: $([$part:ident])? $field:ident,)*) => {
        impl Metric {
            $(pub const $name: Self = Self { key: stringify!($field), of: |run| run$(.$part)?.$field.into() };)*
            pub(super) const ALL: &[Self] = &[$(Self::$name),*];
        }
    };
}

// Each is a field of a run, or of the part of it that is in brackets.
metrics! {
    GOODPUT: goodput_mbit_s,
    JAIN_INDEX: jain_index,
    UTILISATION: [link] utilisation,
    DROP_RATE: [link] drop_rate,
    MARK_RATE: [link] mark_rate,
    QUEUE_MEAN: [link] queue_mean_packets,
    QUEUE_SD: [link] queue_sd_packets,
    DELAY_MEAN: [link] delay_mean_ms,
    DELAY_SD: [link] delay_sd_ms,
    DELAY_P50: [link] delay_p50_ms,
    DELAY_P99: [link] delay_p99_ms,
}
