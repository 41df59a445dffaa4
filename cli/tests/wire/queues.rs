//! Several receive queues, and several workers.

use std::time::Duration;

use anyhow::Result;
use narrows_router::Cores;
use narrows_testbed::net::{Dumbbell, RawSocket};

use crate::support::{PLAIN, add_veth, carry, eventually, load, numbered_frames, run_in, start};

crate::tests![
    twenty_four_flows_on_four_queues_share_one_rate,
    each_flow_keeps_its_order_however_the_workers_are_laid_out,
    a_queue_added_later_is_bound,
];

const FLOWS: u64 = 24;

/// A `cores` setting that deals the allowed cores out to this many workers.
pub fn cores(workers: usize) -> String {
    let split = Cores::split(None).unwrap();
    format!("{:?}", Vec::from_iter(split.workers().iter().chain(split.others()).cycle().take(workers)))
}

fn with_four_queues() -> Result<Dumbbell> {
    let network = Dumbbell::new(1500)?;
    for (port, host, number) in [("left", &network.left, 1), ("right", &network.right, 2)] {
        run_in(&network.middle, &format!("ip link delete {port}"))?;
        add_veth(&network.middle, port, host, "numtxqueues 4 numrxqueues 4")?;
        run_in(host, &format!("ip address add 198.18.0.{number}/24 dev wire"))?;
    }
    Ok(network)
}

fn busy_queues(network: &Dumbbell) -> Result<usize> {
    let counters = run_in(&network.middle, "ethtool -S left")?;
    Ok(counters.lines().filter(|line| line.contains("_xdp_redirect:") && !line.ends_with(": 0")).count())
}

/// Flows that differ in their source port, each with its frames in order.
fn interleaved_flows(count: u64) -> Result<Vec<Vec<u8>>> {
    let mut frames = numbered_frames(count, |number| 60 + number % 1000)?;
    for (frame, number) in frames.iter_mut().zip(0..) {
        frame[35] = (number % FLOWS) as u8;
        // No checksum.
        frame[40..42].fill(0);
    }
    Ok(frames)
}

fn twenty_four_flows_on_four_queues_share_one_rate() -> Result<()> {
    let network = with_four_queues()?;
    let router = start(&network, "ports: { left: , right: { rate: 40mbit, delay: 5ms, buffer: 200ms } }")?;
    assert!(router.messages().contains("left: native XDP, copy mode, 4 queues"));
    let _flows = load(&network, FLOWS as u32)?;
    std::thread::sleep(Duration::from_millis(1500));
    // Timed by the receiver's kernel. In 4 s, a stall of 30 ms at one end is 0.75%.
    let (listener, mut buffer) =
        (RawSocket::listener(&network.right, "wire", Duration::from_secs(2))?, [0; 2048]);
    let (began, mut bytes, mut seconds) = (listener.receive(&mut buffer)?.unwrap().1, 0, 0.0);
    while seconds < 4.0 {
        let (length, at) = listener.receive(&mut buffer)?.unwrap();
        if buffer[30..34] == Dumbbell::RIGHT_ADDRESS.octets() {
            (bytes, seconds) = (bytes + length, at.duration_since(began).unwrap_or_default().as_secs_f64());
        }
    }
    let mbit_s = bytes as f64 * 8e-6 / seconds;
    assert!((mbit_s / 40.0 - 1.0).abs() < 0.01, "{mbit_s}");
    // All 24 flows miss two given queues once in 2²⁴ times.
    assert!(busy_queues(&network)? >= 3);
    Ok(())
}

fn each_flow_keeps_its_order_however_the_workers_are_laid_out() -> Result<()> {
    for (workers, poll) in [(1, "spin"), (3, "spin"), (4, "sleep"), (6, "sleep")] {
        let network = with_four_queues()?;
        let settings = format!(
            "poll: {poll}\ncores: {}\nports: {{ left: , right: {{ rate: 500mbit }} }}",
            cores(workers)
        );
        let router = start(&network, &settings)?;
        let mut frames = interleaved_flows(2000)?;
        let mut received = carry(&network, &frames)?;
        // The sort is stable, so it keeps the order within each flow.
        [&mut frames, &mut received].into_iter().for_each(|list| list.sort_by_key(|frame| frame[35]));
        assert!(
            received == frames && busy_queues(&network)? >= 3,
            "{workers} workers: {} came",
            received.len()
        );

        let mut seats = Vec::new();
        for thread in std::fs::read_dir(format!("/proc/{}/task", router.id()))? {
            let status = std::fs::read_to_string(thread?.path().join("status"))?;
            let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap();
            seats.extend(status.starts_with("Name:\tworker").then(|| allowed.parse::<usize>().unwrap()));
        }
        assert_eq!(format!("{seats:?}"), cores(workers));
    }
    Ok(())
}

fn a_queue_added_later_is_bound() -> Result<()> {
    let network = with_four_queues()?;
    run_in(&network.middle, "ethtool -L left rx 1 tx 1")?;
    let refusal = start(&network, PLAIN).err().unwrap().to_string();
    assert!(refusal.contains("`ethtool -L PEER tx 1`"), "{refusal}");
    run_in(&network.left, "ethtool -L wire tx 1")?;
    let mut router = start(&network, PLAIN)?;

    run_in(&network.middle, "ethtool -L left rx 4")?;
    run_in(&network.left, "ethtool -L wire tx 4")?;
    router.await_message("with more queues, the router takes")?;
    router.await_message("4 queues")?;
    assert_eq!(carry(&network, &interleaved_flows(200)?)?.len(), 200);
    eventually("the new queues were used", || Ok(busy_queues(&network)? >= 3))
}
