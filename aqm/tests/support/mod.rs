//! A link in virtual time, with its control loop.
#![allow(dead_code, reason = "each test binary uses a part")]

use narrows_aqm::rules::{FlowKey, Fragment};
use narrows_aqm::{ControlLoop, Departure, DropReason, Ecn, Instant, Link, LinkConfig, Packet, Snapshot};

pub const MS: u64 = 1_000_000;
pub const SECOND: u64 = 1000 * MS;

#[derive(Clone, Debug)]
pub struct TestPacket {
    pub number: u64,
    pub size_bytes: u32,
    pub ecn_capable: bool,
    pub marked: bool,
    pub flow: Option<FlowKey>,
    pub is_l4s: bool,
    pub fragment: Option<Fragment>,
    pub is_corrupt: bool,
}

/// A packet of this size stands for ARP.
pub const ARP_BYTES: u32 = 42;

impl Packet for TestPacket {
    fn len_bytes(&self) -> u32 {
        self.size_bytes
    }

    fn flow(&self) -> Option<FlowKey> {
        self.flow
    }

    fn ip_fragment(&self) -> Option<Fragment> {
        self.fragment
    }

    fn is_housekeeping(&self) -> bool {
        self.size_bytes == ARP_BYTES
    }

    fn flip_bit(&mut self, _place: f64) -> bool {
        self.is_corrupt = true;
        true
    }

    fn ecn(&self) -> Ecn {
        match (self.ecn_capable, self.is_l4s) {
            (false, _) => Ecn::NotCapable,
            (true, false) => Ecn::Ect0,
            (true, true) => Ecn::Ect1,
        }
    }

    fn mark(&mut self) -> bool {
        self.marked = self.ecn_capable;
        self.marked
    }
}

pub struct TestLink {
    pub link: Link<TestPacket>,
    control: Option<ControlLoop>,
    next_sample: Instant,
    pub offered: u64,
    /// For the packets offered next.
    pub flow: Option<FlowKey>,
    pub is_l4s: bool,
    pub fragment: Option<Fragment>,
    pub dropped: Vec<(TestPacket, DropReason)>,
}

pub fn link_config(config: serde_json::Value) -> LinkConfig {
    let mut config: LinkConfig = serde_json::from_value(config).unwrap();
    // A test gives a trace's text in place of its name.
    let of_rules = config.rules.iter_mut().flatten().filter_map(|rule| rule.trace.as_mut());
    for trace in config.trace.iter_mut().chain(of_rules) {
        trace.load(&trace.file().display().to_string()).unwrap();
    }
    config
}

impl TestLink {
    pub fn new(config: serde_json::Value) -> Self {
        Self::seeded(config, 1)
    }

    pub fn seeded(config: serde_json::Value, seed: u64) -> Self {
        let (link, control) = link_config(config).build(seed).unwrap();
        Self {
            link,
            control,
            next_sample: Instant::ZERO,
            offered: 0,
            flow: None,
            is_l4s: false,
            fragment: None,
            dropped: Vec::new(),
        }
    }

    pub fn change(&mut self, now_ns: u64, config: serde_json::Value) {
        let running = self.snapshot(now_ns);
        let (mut successor, control) = link_config(config).build_successor(now_ns, &running).unwrap();
        self.link
            .adopt(running.at, &mut successor, &mut |packet, reason| self.dropped.push((packet, reason)));
        self.next_sample = running.at + control.as_ref().map(ControlLoop::period).unwrap_or_default();
        self.control = control;
    }

    pub fn offer(&mut self, now_ns: u64, size_bytes: u32, ecn_capable: bool) {
        let now = self.run_control_until(now_ns);
        let packet = TestPacket {
            number: self.offered,
            size_bytes,
            ecn_capable,
            marked: false,
            flow: self.flow,
            is_l4s: self.is_l4s,
            fragment: self.fragment,
            is_corrupt: false,
        };
        self.offered += 1;
        self.link.enqueue(now, packet, &mut |packet, reason| self.dropped.push((packet, reason)));
    }

    pub fn release(&mut self, now_ns: u64) -> Vec<Departure<TestPacket>> {
        let now = self.run_control_until(now_ns);
        let mut discard = |packet, reason| self.dropped.push((packet, reason));
        self.link.release_batch(now, &mut discard).copying(|packet| Some(packet.clone())).collect()
    }

    pub fn snapshot(&mut self, now_ns: u64) -> Snapshot {
        let now = self.run_control_until(now_ns);
        self.link.snapshot(now, &mut |packet, reason| self.dropped.push((packet, reason)))
    }

    fn run_control_until(&mut self, now_ns: u64) -> Instant {
        let now = Instant::from_nanos(now_ns);
        while let Some(control) = self.control.as_mut().filter(|_| self.next_sample <= now) {
            let mut discard = |packet, reason| self.dropped.push((packet, reason));
            let snapshot = self.link.snapshot(self.next_sample, &mut discard);
            self.link.set_probability(control.sample(&snapshot));
            self.next_sample = self.next_sample + control.period();
        }
        now
    }
}

/// A law with its defaults, but for a period that would not hold a whole number of a test's packets.
pub fn law(kind: &str) -> serde_json::Value {
    if kind == "state-feedback" { serde_json::json!({ "kind": kind, "period": "10ms" }) } else { kind.into() }
}
