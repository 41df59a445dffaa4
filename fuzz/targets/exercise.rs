//! Puts a few packets through a link that the fuzzer has described.

use narrows_aqm::{Instant, LinkConfig, Packet};

struct Frame(u32);

impl Packet for Frame {
    fn len_bytes(&self) -> u32 {
        self.0
    }

    fn mark(&mut self) -> bool {
        self.0.is_multiple_of(2)
    }
}

pub fn exercise(config: &LinkConfig) {
    let Ok((mut link, mut control)) = config.build(1) else { return };
    for step in 0..40u32 {
        let now = Instant::from_nanos(u64::from(step).pow(6));
        link.enqueue(now, Frame(60 + 37 * step), &mut |_, _| {});
        link.release_batch(now, &mut |_, _| {}).copying(|frame| Some(Frame(frame.0))).for_each(drop);
        let seen = link.snapshot(now, &mut |_, _| {});
        assert_eq!(
            seen.counters.arrived + seen.counters.duplicated,
            seen.counters.sent + seen.counters.dropped.total() + seen.held
        );
        if let Some(control) = &mut control {
            link.set_probability(control.sample(&seen));
        }
    }
}
