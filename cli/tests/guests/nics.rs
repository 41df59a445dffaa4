//! The router on real drivers, with emulated NICs.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use libtest_mimic::Trial;

use crate::rig::{Nic, PORTS, Rig, router_image};
use crate::traffic::{check_frames, exchange, frame_as_sent, send, transfer};

type Case = (&'static str, fn(&mut Rig) -> Result<()>);

macro_rules! cases {
    ($($case:ident),* $(,)?) => { &[$((stringify!($case), $case)),*] };
}

const ZERO_COPY_CASES: &[Case] = cases![
    frames_and_tcp_cross,
    a_sleeping_worker_forwards,
    busy_polling_forwards,
    routing_forwards,
    a_long_ring_forwards_and_idles_quietly,
    a_large_mtu_works_or_is_refused_with_its_cure,
    a_flap_loses_only_what_fell_due,
    a_restart_after_kill_forwards,
    a_flood_during_a_pause_is_accounted_for,
    each_port_can_step_round_its_driver,
];
const VIRTIO_CASES: &[Case] = cases![short_frames_are_padded, the_devices_own_drops_are_counted];
const IGB_CASES: &[Case] = cases![
    a_nic_that_stops_sending_is_reported,
    a_ring_that_grows_is_reported_and_forwards,
    frames_caught_by_a_lost_carrier_are_not_sent_later,
    frames_above_the_mtu_are_not_cut
];
const COPYING_CASES: &[Case] = cases![copy_mode_is_foretold_and_forwards];
const OLD_KERNEL_CASES: &[Case] =
    cases![copy_mode_forwards, copy_mode_routes, what_the_kernel_lacks_is_refused_with_its_cure];

pub fn trials() -> Vec<Trial> {
    let mut groups = Vec::new();
    for kernel in ["linux-6.18", "linux-newest"] {
        groups.extend([Nic::Igb, Nic::IgbPaired, Nic::Virtio].map(|nic| (kernel, nic, ZERO_COPY_CASES)));
        groups.push((kernel, Nic::Igb, IGB_CASES));
        groups.push((kernel, Nic::Virtio, VIRTIO_CASES));
        groups.push((kernel, Nic::PlainVirtio, COPYING_CASES));
    }
    for kernel in ["linux-6.1", "linux-5.10"] {
        groups.extend([Nic::Igb, Nic::PlainVirtio].map(|nic| (kernel, nic, OLD_KERNEL_CASES)));
    }
    let last_rig = Arc::new(Mutex::new(None));
    let mut trials = Vec::new();
    for (kernel, nic, cases) in groups {
        for &(name, case) in cases {
            let last_rig = Arc::clone(&last_rig);
            let name = format!("nics::{kernel}::{}::{name}", nic.name());
            trials.push(crate::trial(name, move || run(case, kernel, nic, &last_rig)));
        }
    }
    trials
}

/// Booting is slow, so a case that passes leaves its guest to the next.
fn run(
    case: fn(&mut Rig) -> Result<()>,
    kernel: &'static str,
    nic: Nic,
    last_rig: &Mutex<Option<(&'static str, Rig)>>,
) -> Result<()> {
    let last = last_rig.lock().unwrap().take();
    let mut rig = match last.filter(|(last_kernel, rig)| *last_kernel == kernel && rig.nic == nic) {
        Some((_, rig)) => rig.reset()?,
        None => Rig::boot(&router_image(kernel)?, nic)?,
    };
    case(&mut rig).map_err(|error| anyhow!("{error:#}\n{}", rig.evidence()))?;
    *last_rig.lock().unwrap() = Some((kernel, rig));
    Ok(())
}

const LINK_MBIT_S: f64 = 20.0;
const LINKS: &str = "ports: { eth0: &link { rate: 20mbit, delay: 10ms, aqm: vrc }, eth1: *link }";
const PLAIN: &str = "ports: { eth0: , eth1: }";
/// With Ethernet's, and TCP's timestamps.
const TCP_HEADERS_BYTES: usize = 66;

/// Starts the router, and checks that both ports have the mode `copying`, and that nothing is amiss.
fn start(rig: &mut Rig, config: &str, copying: &str) -> Result<()> {
    let messages = rig.start(config)?;
    for port in PORTS {
        ensure!(messages.contains(&format!("{port}: native XDP, {copying}")), "{messages}");
    }
    ensure!(!messages.contains("carrier"), "{messages}");
    Ok(())
}

/// Every length of frame crosses whole, TCP fills the link each way, and each of VRC's marks arrives.
fn check_forwarding(rig: &mut Rig, mtu: usize) -> Result<()> {
    check_frames(rig, mtu)?;
    let frame_bytes = mtu + 14;
    let payload_share = (frame_bytes - TCP_HEADERS_BYTES) as f64 / frame_bytes as f64;
    for from in 0..2 {
        let egress = PORTS[1 - from];
        let marked_before = rig.status()?[egress].statistics.marked;
        let seen = transfer(rig, from)?;
        let marked = rig.status()?[egress].statistics.marked - marked_before;
        let share = seen.goodput_mbit_s / payload_share / LINK_MBIT_S;
        print!("[{:.2} Mbit/s, {:.1}% of the link, {marked} marks] ", seen.goodput_mbit_s, share * 100.0);
        ensure!(share >= 0.95, "TCP got {share} of the link");
        ensure!(marked > 0 && seen.marks == marked, "{} of {marked} marks arrived", seen.marks);
    }
    Ok(())
}

/// Stops a router that had no cause to lose anything, or to complain.
fn stop_without_loss(rig: &mut Rig) -> Result<()> {
    let summary = rig.stop()?;
    let messages = rig.messages()?;
    ensure!(summary.ports.values().all(|port| port.unintended_loss == 0), "{messages}");
    let since_ready = messages.lines().skip_while(|line| !line.contains("forwarding on")).skip(1);
    ensure!(since_ready.filter(|line| !line.contains("lateness")).count() == 0, "{messages}");
    Ok(())
}

fn forwards(rig: &mut Rig, settings: &str, copying: &str, mtu: usize) -> Result<()> {
    start(rig, &format!("{settings} {LINKS}"), copying)?;
    check_forwarding(rig, mtu)?;
    stop_without_loss(rig)
}

fn refusal(rig: &mut Rig, config: &str) -> Result<String> {
    let Err(error) = rig.start(config) else { anyhow::bail!("the router started") };
    ensure!(rig.guest.attempt("wait $router")?.0 == 1, "{error}");
    rig.messages()
}

fn frames_and_tcp_cross(rig: &mut Rig) -> Result<()> {
    let report = rig.guest.run("narrows doctor eth0 eth1")?;
    ensure!(report.matches("has native XDP, with zero-copy").count() == 2, "{report}");
    forwards(rig, "", "zero-copy", 1500)
}

fn a_sleeping_worker_forwards(rig: &mut Rig) -> Result<()> {
    forwards(rig, "poll: sleep,", "zero-copy", 1500)
}

fn busy_polling_forwards(rig: &mut Rig) -> Result<()> {
    // First without the interrupts deferred, as by a user who skips that step.
    start(rig, &format!("busy_poll: true, {PLAIN}"), "zero-copy")?;
    check_frames(rig, 1500)?;
    stop_without_loss(rig)?;
    rig.each_port("echo 2 >/sys/class/net/$port/napi_defer_hard_irqs")?;
    rig.each_port("echo 200000 >/sys/class/net/$port/gro_flush_timeout")?;
    forwards(rig, "busy_poll: true,", "zero-copy", 1500)
}

fn routing_forwards(rig: &mut Rig) -> Result<()> {
    rig.route()?;
    forwards(rig, "mode: route,", "zero-copy", 1500)
}

fn a_long_ring_forwards_and_idles_quietly(rig: &mut Rig) -> Result<()> {
    // QEMU's virtio-net keeps the size that it was started with.
    if rig.nic.is_igb() {
        rig.each_port("ethtool -G $port rx 4096 tx 4096")?;
    }
    start(rig, LINKS, "zero-copy")?;
    let count = "awk '/^intr/ { print $2 }' /proc/stat; awk '/^ *LOC/ { for (i = 2; i <= NF; i++) n += $i; print n }' /proc/interrupts";
    let counts = rig.guest.run(&format!("{count}; sleep 2; {count}"))?;
    let counts = counts.lines().map(str::parse).collect::<Result<Vec<i64>, _>>()?;
    let beyond_timers = (counts[2] - counts[3]) - (counts[0] - counts[1]);
    print!("[{beyond_timers} interrupts in 2 idle seconds] ");
    ensure!(beyond_timers < 500);
    check_forwarding(rig, 1500)?;
    stop_without_loss(rig)
}

fn a_large_mtu_works_or_is_refused_with_its_cure(rig: &mut Rig) -> Result<()> {
    // Round the 3 kB that Intel's drivers make of a chunk, the most for one chunk, and a jumbo MTU.
    let zero_copy = Some("zero-copy");
    let modes = match rig.nic.is_igb() {
        true => [zero_copy, None, None, None],
        false => [zero_copy, zero_copy, zero_copy, Some("copy mode")],
    };
    for (mtu, mode) in [3000, 3100, 3498, 9000].into_iter().zip(modes) {
        rig.set_mtu(mtu)?;
        if let Some(copying) = mode {
            start(rig, PLAIN, copying)?;
            ensure!(rig.messages()?.contains("keep its far end's MTU") == rig.nic.is_igb());
        } else {
            let messages = refusal(rig, PLAIN)?;
            ensure!(messages.contains(&format!("MTU of {mtu}")) && messages.contains("`driver: packet`"));
            rig.start(&format!("driver: packet, {PLAIN}"))?;
        }
        check_frames(rig, mtu)?;
        stop_without_loss(rig)?;
    }
    rig.each_port("ethtool -K $port gro off")?;
    let driver = if rig.nic.is_igb() { "packet" } else { "xdp" };
    let links = "ports: { eth0: &link { rate: 20mbit, delay: 10ms, packet: 9014B, aqm: vrc }, eth1: *link }";
    rig.start(&format!("driver: {driver}, {links}"))?;
    check_forwarding(rig, 9000)?;
    stop_without_loss(rig)
}

fn await_port(rig: &mut Rig, is_up: bool, lost: u64) -> Result<()> {
    crate::support::eventually(&format!("eth1 had up: {is_up}, and {lost} lost"), || {
        let port = rig.status()?.remove("eth1").unwrap();
        Ok(port.now.up == is_up && port.statistics.unintended_loss == lost)
    })
}

fn a_flap_loses_only_what_fell_due(rig: &mut Rig) -> Result<()> {
    start(rig, LINKS, "zero-copy")?;
    rig.guest.tell_qemu("set_link eth1 off")?;
    await_port(rig, false, 0)?;
    send(rig, 0, 100, 200)?;
    await_port(rig, false, 100)?;
    rig.guest.tell_qemu("set_link eth1 on")?;
    await_port(rig, true, 100)?;
    check_frames(rig, 1500)?;

    rig.guest.run("ip link set eth1 down")?;
    rig.await_message("`eth1` is down")?;
    send(rig, 0, 100, 200)?;
    await_port(rig, false, 200)?;
    rig.guest.run("ip link set eth1 up")?;
    rig.await_message("bound again: eth1: native XDP, zero-copy")?;
    await_port(rig, true, 200)?;
    check_forwarding(rig, 1500)?;
    ensure!(rig.stop()?.ports["eth1"].unintended_loss == 200);
    Ok(())
}

fn a_restart_after_kill_forwards(rig: &mut Rig) -> Result<()> {
    for _ in 0..2 {
        start(rig, PLAIN, "zero-copy")?;
        exchange(rig, 0, &[frame_as_sent(rig, 0, 1514)])?;
        rig.guest.run("kill -9 $router")?;
    }
    forwards(rig, "", "zero-copy", 1500)
}

/// The NIC's ring runs dry, and its driver must then be woken.
fn a_flood_during_a_pause_is_accounted_for(rig: &mut Rig) -> Result<()> {
    start(rig, PLAIN, "zero-copy")?;
    rig.guest.run("kill -STOP $router")?;
    // Slowly enough for the driver, until it has no buffers left.
    for _ in 0..60 {
        send(rig, 0, 100, 200)?;
        std::thread::sleep(Duration::from_millis(25));
    }
    rig.guest.run("kill -CONT $router; sleep 3")?;
    if rig.nic.is_igb() {
        // QEMU's model keeps no count of what it had no buffer for.
        let taken = rig.guest.run("cat /sys/class/net/eth0/statistics/rx_packets")?.trim().parse::<u64>()?;
        ensure!(taken < 6000, "the ring never ran dry");
        rig.excuse_sent(0, 6000 - taken);
    }
    check_frames(rig, 1500)?;
    print!("[{} lost] ", rig.stop()?.ports["eth1"].unintended_loss);
    Ok(())
}

fn each_port_can_step_round_its_driver(rig: &mut Rig) -> Result<()> {
    for (setting, expected) in
        [("zero_copy: false", "native XDP, copy mode"), ("driver: packet", "packet socket")]
    {
        let messages =
            rig.start(&format!("ports: {{ eth0: {{ {setting} }}, eth1: {{ zero_copy: true }} }}"))?;
        ensure!(messages.contains(&format!("eth0: {expected}")), "{messages}");
        ensure!(messages.contains("eth1: native XDP, zero-copy"), "{messages}");
        check_frames(rig, 1500)?;
        stop_without_loss(rig)?;
    }
    Ok(())
}

/// virtio-net pads nothing itself, so it shows what the router gave it.
fn short_frames_are_padded(rig: &mut Rig) -> Result<()> {
    start(rig, PLAIN, "zero-copy")?;
    // Every chunk that is used again then holds old bytes.
    (0..3).try_for_each(|_| check_frames(rig, 1500))?;
    for bytes in [15, 16, 17, 42, 59] {
        let mut frame = frame_as_sent(rig, 0, 60);
        // An EtherType for experiments.
        frame[12..14].copy_from_slice(&[0x88, 0xb5]);
        frame.truncate(bytes);
        let received = exchange(rig, 0, &[frame.clone()])?;
        frame.resize(60, 0);
        ensure!(received == [frame], "{bytes} bytes came as {received:?}");
    }
    stop_without_loss(rig)
}

/// In copy mode the driver drops a frame that is above the MTU and spans several of its buffers, before XDP.
fn the_devices_own_drops_are_counted(rig: &mut Rig) -> Result<()> {
    rig.set_hosts_mtu(9000)?;
    start(rig, &format!("zero_copy: false, {PLAIN}"), "copy mode")?;
    send(rig, 0, 5, 9014)?;
    rig.await_message("`eth0` dropped frames before the router saw them")?;
    check_frames(rig, 1500)?;
    ensure!(rig.stop()?.ports["eth1"].unintended_loss == 5);
    // In zero-copy too.
    start(rig, PLAIN, "zero-copy")?;
    send(rig, 0, 5, 9014)?;
    check_frames(rig, 1500)?;
    ensure!(rig.stop()?.ports["eth1"].unintended_loss == 5);
    Ok(())
}

/// Writes one of an igb's registers, behind its driver's back.
fn write_register(rig: &mut Rig, port: &str, offset: u32, value: u32) -> Result<()> {
    let base = format!("$(awk 'NR == 1 {{ print $1 }}' /sys/class/net/{port}/device/resource)");
    rig.guest.run(&format!("devmem $(({base} + {offset})) 32 {value}")).map(drop)
}

fn halt_transmitter(rig: &mut Rig, port: &str) -> Result<()> {
    /// The first queue's TXDCTL, whose bit 25 enables it (82576 datasheet).
    const TRANSMIT_CONTROL: u32 = 0xe028;
    write_register(rig, port, TRANSMIT_CONTROL, 0)
}

fn frames_caught_by_a_lost_carrier_are_not_sent_later(rig: &mut Rig) -> Result<()> {
    start(rig, PLAIN, "zero-copy")?;
    halt_transmitter(rig, "eth1")?;
    // More than the NIC's own ring of 256 takes.
    for _ in 0..4 {
        send(rig, 0, 100, 200)?;
        std::thread::sleep(Duration::from_millis(50));
    }
    rig.guest.tell_qemu("set_link eth1 off")?;
    rig.await_message("bound again")?;
    rig.guest.tell_qemu("set_link eth1 on")?;
    rig.await_carriers()?;
    rig.guest.run("sleep 1")?;
    ensure!(rig.received(1)? == 0, "stale frames were sent");
    // The driver reports those in the NIC's ring as sent when it discards them.
    let port = rig.status()?.remove("eth1").unwrap().statistics;
    ensure!(port.sent <= 256 && port.sent + port.unintended_loss == 400, "{port:?}");
    check_frames(rig, 1500)
}

fn a_ring_that_grows_is_reported_and_forwards(rig: &mut Rig) -> Result<()> {
    start(rig, PLAIN, "zero-copy")?;
    rig.guest.run("ethtool -G eth1 rx 4096")?;
    rig.await_message("`eth1` now has rings of 4096 entries")?;
    await_port(rig, true, 0)?;
    check_frames(rig, 1500)?;
    rig.stop().map(drop)
}

fn a_nic_that_stops_sending_is_reported(rig: &mut Rig) -> Result<()> {
    start(rig, PLAIN, "zero-copy")?;
    halt_transmitter(rig, "eth1")?;
    send(rig, 0, 3, 200)?;
    let messages = rig.await_message("`eth1` has stopped sending")?;
    ensure!(messages.contains("`zero_copy: false`") && !messages.contains("`eth0` has"), "{messages}");
    Ok(())
}

fn frames_above_the_mtu_are_not_cut(rig: &mut Rig) -> Result<()> {
    rig.set_hosts_mtu(9000)?;
    start(rig, PLAIN, "zero-copy")?;
    for bytes in [3072, 3073, 4000, 9014] {
        send(rig, 0, 1, bytes)?;
    }
    // QEMU's model keeps no count of what was too long.
    rig.excuse_sent(0, 4);
    check_frames(rig, 1500)?;
    stop_without_loss(rig)
}

fn copy_mode_is_foretold_and_forwards(rig: &mut Rig) -> Result<()> {
    let report = rig.guest.run("narrows doctor eth0 eth1")?;
    ensure!(report.contains("in copy mode") && report.contains("iommu_platform=on"), "{report}");
    let messages = refusal(rig, &format!("zero_copy: true, {PLAIN}"))?;
    ensure!(messages.contains("iommu_platform=on"), "{messages}");
    copy_mode_forwards(rig)
}

fn copy_mode_forwards(rig: &mut Rig) -> Result<()> {
    forwards(rig, "", "copy mode", 1500)
}

fn copy_mode_routes(rig: &mut Rig) -> Result<()> {
    rig.route()?;
    forwards(rig, "mode: route,", "copy mode", 1500)
}

fn what_the_kernel_lacks_is_refused_with_its_cure(rig: &mut Rig) -> Result<()> {
    let messages = refusal(rig, &format!("zero_copy: true, {PLAIN}"))?;
    ensure!(
        messages.contains("`eth0` cannot be zero-copy") && messages.contains("`zero_copy: auto`"),
        "{messages}"
    );
    if rig.guest.run("uname -r")?.starts_with("5.10.") {
        let messages = refusal(rig, &format!("busy_poll: true, {PLAIN}"))?;
        ensure!(messages.contains("Linux 5.11"), "{messages}");
    }
    rig.set_mtu(9000)?;
    let messages = refusal(rig, PLAIN)?;
    ensure!(messages.contains("MTU of 9000") && messages.contains("mtu 1500`"), "{messages}");
    Ok(())
}
