//! Only for testing that a rate-based sender needs no more than its own file.

use narrows_formats::yaml::Document;

use super::control::CongestionControl;
use crate::scenario::{Overrides, Plan};
use crate::sim::Simulator;
use crate::sweep::Engine;

#[derive(Clone, Copy, Default)]
pub(crate) struct FixedRate;

impl CongestionControl for FixedRate {
    fn rate_pps(&self) -> Option<f64> {
        Some(500.0)
    }
}

#[test]
fn it_keeps_to_its_rate_and_builds_no_queue() {
    let text = "{ duration: 12s, warmup: 2s, probe: false, link: { rate: 8mbit, packet: 1000B },
                  flows: [{ tcp: fixed_rate, rtt: 20ms }] }";
    let plan =
        Plan::new(&Document::parse("", text).unwrap(), &Overrides::default(), Simulator::check).unwrap();
    let link = Simulator::default().run(&plan.cases[0].scenario, 1, &|_| {}).unwrap().link;
    assert!((link.throughput_mbit_s - 4.0).abs() < 0.01 && link.delay_p99_ms == 0.0, "{link:?}");
}
