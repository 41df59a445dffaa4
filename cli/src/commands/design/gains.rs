//! The AQMs' keys, as flags.

use clap::{Arg, ArgAction, ArgMatches, Args, Command, FromArgMatches};

/// The AQMs' keys, and whose they are.
const KEYS: [(&str, &str); 29] = [
    ("target", "all but red and ered"),
    ("period", "sampled laws; without it the loop is taken as continuous"),
    ("kp", "pi, pid, price"),
    ("ki", "pi, pid, price"),
    ("kd", "pid"),
    ("a", "pi, with --b and --period"),
    ("b", "pi"),
    ("alpha", "vrc, rem"),
    ("beta", "vrc"),
    ("gamma", "vrc, rem"),
    ("smoothing", "pid, vrc"),
    ("phi", "rem"),
    ("min", "red, ered"),
    ("max", "red"),
    ("min_p", "ered"),
    ("max_p", "red, ered"),
    ("weight", "red, ered"),
    ("gentle", "red"),
    ("adaptive", "red"),
    ("utilisation", "ered, state-feedback"),
    ("xi", "ered"),
    ("max_rtt", "ered"),
    ("decay", "state-feedback"),
    ("predictor", "state-feedback"),
    ("integral", "state-feedback"),
    ("joint", "state-feedback, with --scenario; false designs each link by itself"),
    ("udp_port", "price"),
    ("ecn", "all; it does not change the verdict"),
    ("drop_above", "likewise"),
];
const SWITCHES: [&str; 6] = ["ecn", "gentle", "adaptive", "predictor", "integral", "joint"];

/// The keys that were given as flags.
pub struct Gains(pub Vec<(&'static str, String)>);

impl Args for Gains {
    fn augment_args(command: Command) -> Command {
        command.next_help_heading("Gains to judge; the rest are designed").args(KEYS.map(|(key, owners)| {
            let flag = Arg::new(key)
                .long(key.replace('_', "-"))
                .action(ArgAction::Set)
                .value_name("VALUE")
                .help(owners);
            let flag = if key.contains('_') {
                flag.alias(key)
            } else {
                flag.aliases((key == "utilisation").then_some("utilization"))
            };
            if SWITCHES.contains(&key) {
                flag.num_args(0..=1).default_missing_value("true")
            } else {
                flag.allow_hyphen_values(true)
            }
        }))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Gains {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(
            KEYS.iter()
                .filter_map(|&(key, _)| Some((key, matches.get_one::<String>(key)?.clone())))
                .collect(),
        ))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|gains| *self = gains)
    }
}
