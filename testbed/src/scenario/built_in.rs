//! The scenarios that come with narrows.

/// A scenario that needs no file.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BuiltIn {
    /// What the command line calls it.
    pub name: &'static str,
    /// Its YAML.
    pub source: &'static str,
}

macro_rules! built_in {
    ($($name:literal),* $(,)?) => {
        &[$(BuiltIn { name: $name, source: include_str!(concat!("../../scenarios/", $name, ".yaml")) }),*]
    };
}

/// All of them. The first is the one that runs when none is named.
pub const BUILT_IN: &[BuiltIn] = built_in![
    "compare",
    "which-aqm",
    "l4s",
    "auto-changes",
    "park-1",
    "park-2",
    "park-3",
    "hammouri-stability",
    "hammouri-convergence",
    "hammouri-plants",
    "kim-predictor",
    "parking-lot",
    "liu-large-capacity",
    "liu-large-delay",
    "liu-averaged",
    "liu-udp-burst",
    "liu-xi",
    "liu-highspeed-scalable",
    "liu-six-routers",
    "rfc7928-packet-sizes",
    "rfc7928-ecn",
    "rfc7928-single-flow",
    "rfc7928-initial-window",
    "rfc7928-udp-flood",
    "rfc7928-udp-and-tcp",
    "rfc7928-rtt-fairness",
    "rfc7928-bursts",
    "rfc7928-congestion-levels",
    "rfc7928-varying-congestion",
    "rfc7928-varying-capacity",
    "rfc7928-fast-varying-capacity",
    "rfc7928-traffic-mix",
    "rfc7928-bidirectional",
    "rfc7928-asymmetric",
    "rfc7928-multi-aqm",
];
