//! The cost of a packet without the kernel: each AQM's decision, and the whole pipeline.
#![allow(missing_docs, reason = "criterion's macros make undocumented items")]

use std::hint::black_box;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::{Instant, LinkConfig, Packet, Probability};
use narrows_bench::udp_frame;
use narrows_router::memory::Pipeline;
use narrows_router::yaml::Document;

const BATCH: u64 = 32;

struct Weightless;

impl Packet for Weightless {
    fn len_bytes(&self) -> u32 {
        1000
    }

    fn mark(&mut self) -> bool {
        true
    }
}

fn link_config(yaml: &str) -> LinkConfig {
    Document::parse("link", yaml).and_then(|document| document.deserialize()).expect("a valid link")
}

/// One packet in and one out, behind a standing queue of 50 that keeps every law on its ramp.
/// Tail-drop is the cost of the queue alone.
fn decision(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("decision");
    group.throughput(Throughput::Elements(1));
    for kind in AqmConfig::KINDS {
        let settings = match *kind {
            "red" => ", min: 20p, max: 80p",
            // At full utilisation the virtual queue stands where the real one does.
            "ered" => ", utilisation: 1, min: 20p",
            _ => "",
        };
        let config =
            link_config(&format!("{{ rate: 8mbit, packet: 1000B, aqm: {{ kind: {kind}{settings} }} }}"));
        let (mut link, control) = config.build(1).expect("a valid link");
        link.set_probability(Probability::clamped(if control.is_some() { 0.05 } else { 0.0 }));
        let mut now = Instant::ZERO;
        (0..50).for_each(|_| link.enqueue(now, Weightless, &mut |_, _| {}));
        group.bench_function(*kind, |bencher| {
            bencher.iter(|| {
                now = now + Duration::from_millis(1);
                link.enqueue(now, Weightless, &mut |_, _| {});
                black_box(link.release(now, &mut |_, _| {}))
            });
        });
    }
}

/// Batches at exactly the link's rate. The time includes copying each frame in, as the kernel would.
fn pipeline(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("pipeline");
    group.throughput(Throughput::Elements(BATCH));
    for (kind, frame_bytes) in AqmConfig::KINDS.iter().flat_map(|kind| [(kind, 60), (kind, 1514)]) {
        let config =
            link_config(&format!("{{ rate: 8gbit, delay: 100us, packet: {frame_bytes}B, aqm: {kind} }}"));
        let mut pipeline = Pipeline::new(&config, 4096).expect("a valid link");
        let (frame, mut now) = (udp_frame(frame_bytes, 0).expect("a valid frame"), Instant::ZERO);
        group.bench_function(BenchmarkId::new(*kind, frame_bytes), |bencher| {
            bencher.iter(|| {
                now = now + Duration::from_nanos(BATCH * frame_bytes as u64);
                (0..BATCH).for_each(|_| assert!(pipeline.offer(&frame)));
                pipeline.poll(now, |sent| _ = black_box(sent))
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(500)).measurement_time(Duration::from_secs(2));
    targets = decision, pipeline
}
criterion_main!(benches);
