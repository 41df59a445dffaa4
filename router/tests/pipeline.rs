//! The worker's packet path, on the in-memory port.

use narrows_aqm::Instant;
use narrows_aqm::algorithm::AqmConfig;
use narrows_router::memory::Pipeline;
use narrows_router::yaml::Document;

fn pipeline(link: &str, frames: usize) -> Pipeline {
    Pipeline::new(&Document::parse("link", link).unwrap().deserialize().unwrap(), frames).unwrap()
}

fn at_us(micros: u64) -> Instant {
    Instant::from_nanos(micros * 1000)
}

/// 1000 bytes of IPv4.
fn frame(ecn: u8) -> [u8; 1000] {
    let mut frame = [0; 1000];
    frame[12..16].copy_from_slice(&[8, 0, 0x45, ecn]);
    frame
}

#[test]
fn the_hot_path_allocates_nothing() {
    for kind in AqmConfig::KINDS {
        let mut pipeline = pipeline(
            &format!(
                "{{ rate: 8mbit, delay: 200ms, jitter: 9ms, reorder: true, loss: 1%, buffer: 100p, aqm: {kind} }}"
            ),
            400,
        );
        let counted = allocation_counter::measure(|| {
            for step in 0..40_000 {
                pipeline.offer(&frame(2 * u8::from(step % 50 != 0)));
                pipeline.poll(at_us(step * 400), |_| {}).unwrap();
                if step == 100 {
                    pipeline.restart_statistics(at_us(step * 400));
                }
            }
        });
        assert_eq!(counted.count_total, 0, "{kind}");
        let seen = pipeline.statistics(at_us(16_000_000));
        assert!(
            seen.sent > 0
                && seen.dropped.total() > 0
                && (seen.marked > 0) != ["taildrop", "price"].contains(kind),
            "{seen:?}"
        );
        assert_eq!(seen.arrived, seen.sent + seen.dropped.total() + seen.held);
    }
}

#[test]
fn statistics_match_a_hand_calculation() {
    // Of six packets of 1 ms each, one is sent at once, three wait 1, 2 and 3 ms, and two overflow.
    let mut pipeline = pipeline("{ rate: 8mbit, buffer: 3p }", 100);
    (0..6).for_each(|_| assert!(pipeline.offer(&frame(0))));
    pipeline.poll(at_us(0), |_| {}).unwrap();
    pipeline.poll(at_us(5000), |_| {}).unwrap();
    let seen = pipeline.statistics(at_us(10_000));
    assert_eq!((seen.arrived, seen.sent, seen.dropped.overflow, seen.held), (6, 4, 2, 0));
    for (name, actual, expected) in [
        ("utilisation", seen.utilisation.unwrap(), 0.4),
        ("throughput", seen.throughput_mbit_s, 3.2),
        ("drop rate", seen.drop_rate, 1.0 / 3.0),
        ("mean queue", seen.queue_mean_packets, 0.6),
        ("its deviation", seen.queue_sd_packets, f64::sqrt(1.4 - 0.36)),
        ("mean delay", seen.delay_mean_ms, 1.5),
        ("its deviation", seen.delay_sd_ms, f64::sqrt(3.5 - 2.25)),
        ("median delay", seen.delay_p50_ms, 1.0),
        ("99th percentile", seen.delay_p99_ms, 3.0),
        ("lateness", seen.lateness_max_ms, 4.0),
    ] {
        // The histograms keep three digits.
        assert!((actual / expected - 1.0).abs() < 1e-3, "{name}: {actual}");
    }
}

#[test]
fn a_warm_up_is_left_out_and_the_counts_still_balance() {
    let mut pipeline = pipeline("{ rate: 8mbit, buffer: 3p }", 100);
    (0..6).for_each(|_| assert!(pipeline.offer(&frame(0))));
    for micros in [0, 2000] {
        pipeline.poll(at_us(micros), |_| {}).unwrap();
    }
    pipeline.restart_statistics(at_us(2500));
    pipeline.poll(at_us(3000), |_| {}).unwrap();
    let seen = pipeline.statistics(at_us(3500));
    assert_eq!((seen.arrived, seen.sent, seen.dropped.total(), seen.held), (2, 1, 0, 1));
    assert_eq!((seen.utilisation, seen.queue_mean_packets, seen.delay_mean_ms), (Some(1.0), 0.5, 2.0));
}

#[test]
fn running_out_of_frames_is_counted_apart() {
    let mut pipeline = pipeline("{ delay: 1s }", 10);
    for step in 0..1000 {
        assert!(pipeline.offer(&frame(0)), "the reserve for reception was used up");
        pipeline.poll(at_us(step), |_| {}).unwrap();
    }
    let seen = pipeline.statistics(at_us(1000));
    assert_eq!((seen.arrived, seen.held, seen.dropped.total(), seen.unintended_loss), (10, 10, 0, 990));
    assert_eq!(seen.utilisation, None);
}
