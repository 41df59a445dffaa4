//! The batch interface against the per-packet one, and laws from outside the crate.

mod support;

use std::time::Duration;

use narrows_aqm::algorithm::{AqmConfig, Backlog, Discipline};
use narrows_aqm::rules::FlowKey;
use narrows_aqm::{Departure, Instant, Link, LinkConfig, Packet, Probability};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;
use support::{MS, SECOND, TestLink, TestPacket};

fn packet(number: u64, size_bytes: u32) -> TestPacket {
    let host = [198, 18, 0, (size_bytes % 5) as u8].into();
    let flow = Some(FlowKey { source: host, destination: host, protocol: 17, ports: None });
    TestPacket {
        fragment: None,
        is_corrupt: false,
        number,
        size_bytes,
        ecn_capable: !number.is_multiple_of(3),
        marked: false,
        flow,
        is_l4s: number % 2 == 1,
    }
}

fn described(departures: impl Iterator<Item = Departure<TestPacket>>) -> Vec<String> {
    departures.map(|departure| format!("{departure:?}")).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_batch_does_what_its_packets_would_one_by_one(
        kind in prop::sample::select(AqmConfig::KINDS),
        is_impaired: bool,
        steps in prop::collection::vec((0..40 * MS, prop::collection::vec(60..1500u32, 0..40), 0..50usize), 1..60),
    ) {
        let mut config = json!({ "rate": "4mbit", "buffer": "50p", "delay": "9ms", "aqm": kind });
        if is_impaired {
            config["jitter"] = json!("5ms");
            config["reorder"] = json!(true);
            config["loss"] = json!("5%");
        }
        let [mut single, mut batched] = [(); 2].map(|()| TestLink::new(config.clone()));
        let (mut now_ns, mut offered) = (0, 0);
        for (wait_ns, sizes, most) in steps {
            now_ns += wait_ns;
            // This also runs the control loops.
            prop_assert_eq!(single.snapshot(now_ns), batched.snapshot(now_ns));
            let now = Instant::from_nanos(now_ns);
            let packets = || (offered..).zip(&sizes).map(|(number, &size_bytes)| packet(number, size_bytes));

            let mut discard = |packet, reason| single.dropped.push((packet, reason));
            packets().for_each(|packet| single.link.enqueue(now, packet, &mut discard));
            let one_by_one = described(std::iter::from_fn(|| single.link.release(now, &mut discard)).take(most));

            let mut discard = |packet, reason| batched.dropped.push((packet, reason));
            batched.link.enqueue_batch(now, packets(), &mut discard);
            prop_assert_eq!(described(batched.link.release_batch(now, &mut discard).take(most)), one_by_one);
            offered += sizes.len() as u64;
        }
        prop_assert_eq!(format!("{:?}", single.dropped), format!("{:?}", batched.dropped));
    }
}

/// Gives short packets priority, with numbers that are out of range wherever the trait allows that.
struct Careless {
    queue_count: usize,
    period: Option<Duration>,
}

impl Discipline for Careless {
    fn queue_count(&self) -> usize {
        self.queue_count
    }

    fn classify(&self, packet: &dyn Packet) -> usize {
        if packet.len_bytes() < 1000 { 0 } else { usize::MAX }
    }

    fn next_queue(&mut self, _now: Instant, _queues: &[Backlog]) -> usize {
        7
    }

    fn period(&self) -> Option<Duration> {
        self.period
    }

    fn probability(&self, _now: Instant) -> Probability {
        Probability::ZERO
    }
}

fn link_with(law: Careless) -> Result<Link<TestPacket>, String> {
    let config: LinkConfig = serde_json::from_value(json!({ "rate": "8mbit" })).unwrap();
    config.build_with_discipline(1, law).map_err(|error| error.to_string())
}

#[test]
fn an_outside_law_has_several_queues_and_cannot_strand_a_packet() {
    let mut link = link_with(Careless { queue_count: 2, period: Some(Duration::MAX) }).unwrap();
    let packets =
        (0..).zip([1000, 1000, 500, 1000, 500]).map(|(number, size_bytes)| packet(number, size_bytes));
    link.enqueue_batch(Instant::ZERO, packets, &mut |_, _| panic!("nothing is to be dropped"));
    let departures = link.release_batch(Instant::from_nanos(SECOND), &mut |_, _| {});
    assert_eq!(Vec::from_iter(departures.map(|departure| departure.packet.number)), [0, 2, 4, 1, 3]);
}

#[test]
fn an_outside_law_with_no_queue_or_no_period_is_refused() {
    let refusal = |queue_count, period| link_with(Careless { queue_count, period }).err().unwrap();
    assert!(refusal(0, None).contains("from 1 to 65536 queues, not 0"));
    assert!(refusal(1, Some(Duration::ZERO)).contains("at least 1us"));
}
