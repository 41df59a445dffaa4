//! `narrows design`.

mod gains;
mod link;
mod network;
mod verdict;

use std::path::PathBuf;

use clap::Args;
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::design::Model;
use narrows_aqm::units::{Rate, Size, Span};

use gains::Gains;

#[derive(Args)]
pub struct Arguments {
    /// pi, pid, vrc, rem, red, ered, state-feedback or price
    kind: AqmConfig,
    /// Instead of one link: all those of this file or built-in scenario, with its flows
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rate", "packet", "flows", "rtt", "model", "plant", "plot"])]
    scenario: Option<PathBuf>,
    /// The link's rate
    #[arg(long, value_name = "R", allow_hyphen_values = true, required_unless_present = "scenario")]
    rate: Option<Rate>,
    /// The size of a full frame
    #[arg(long, value_name = "B", default_value = "1514B", allow_hyphen_values = true)]
    packet: Size,
    /// The fewest long flows expected; for price, plants
    #[arg(long, value_name = "N", allow_hyphen_values = true, required_unless_present = "scenario")]
    flows: Option<u32>,
    /// The longest round trip expected, with queueing
    #[arg(long, value_name = "T", allow_hyphen_values = true, required_unless_present = "scenario")]
    rtt: Option<Span>,
    /// full, second-order or constant-rtt
    #[arg(long, value_name = "M", default_value = "full")]
    model: Model,
    /// For price: the plants' dynamics, such as '{ a: 0.12, b: 1, k: 4.7 }'
    #[arg(long, value_name = "YAML", default_value = "{}", hide_default_value = true)]
    plant: String,
    /// Print everything as JSON
    #[arg(long)]
    json: bool,
    /// Draw the stable region and a step response, as SVG
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "design.svg")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    gains: Gains,
}

pub fn design(arguments: &Arguments) -> anyhow::Result<()> {
    match &arguments.scenario {
        Some(scenario) => network::design(scenario, arguments),
        None => link::design(arguments),
    }
}
