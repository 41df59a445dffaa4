//! What the hosts of a [`Rig`] send each other, and the checks on what arrives.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use etherparse::{IpEcn, NetHeaders, PacketBuilder, PacketHeaders, TransportHeader};
use narrows_testbed::net::RawSocket;

use crate::rig::{DISCARD_PORT, Rig, host_address, host_mac, port_mac};
use crate::support::{iperf_server, run_in};

const ETHERNET_HEADER_BYTES: usize = 14;
const UDP_HEADERS_BYTES: usize = ETHERNET_HEADER_BYTES + 20 + 8;
/// Few enough for any NIC's ring.
const FRAMES_AT_ONCE: usize = 32;
/// More would queue for long enough that an AQM dropped some, as they are not ECN-capable.
const BYTES_AT_ONCE: usize = FRAMES_AT_ONCE * 1514;
const WARMUP_S: usize = 2;
const MEASURED_S: usize = 3;

/// A frame from one host to the other. Its length seeds its payload, and picks its flow and so its queue.
fn frame(from: usize, macs: [[u8; 6]; 2], ttl: u8, frame_bytes: usize) -> Vec<u8> {
    let payload =
        Vec::from_iter((UDP_HEADERS_BYTES..frame_bytes).map(|at| ((at * 7 + frame_bytes) % 251) as u8));
    let mut frame = Vec::new();
    PacketBuilder::ethernet2(macs[0], macs[1])
        .ipv4(host_address(from).octets(), host_address(1 - from).octets(), ttl)
        .udp(10_000 + frame_bytes as u16, DISCARD_PORT)
        .write(&mut frame, &payload)
        .unwrap();
    frame
}

pub fn frame_as_sent(rig: &Rig, from: usize, frame_bytes: usize) -> Vec<u8> {
    let next_hop = if rig.is_routed { port_mac(from) } else { host_mac(1 - from) };
    frame(from, [host_mac(from), next_hop], 64, frame_bytes)
}

fn frame_as_delivered(rig: &Rig, from: usize, frame_bytes: usize) -> Vec<u8> {
    match rig.is_routed {
        true => frame(from, [port_mac(1 - from), host_mac(1 - from)], 63, frame_bytes),
        false => frame_as_sent(rig, from, frame_bytes),
    }
}

/// Sends frames from a host, without waiting for them.
pub fn send(rig: &Rig, from: usize, count: usize, frame_bytes: usize) -> Result<()> {
    let (sender, frame) =
        (RawSocket::sender(&rig.hosts[from], "wire")?, frame_as_sent(rig, from, frame_bytes));
    Ok((0..count).try_for_each(|_| sender.send(&frame))?)
}

/// Sends `frames` from a host, and gives as many as then reach the other, shortest first.
pub fn exchange(rig: &Rig, from: usize, frames: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    let listener = RawSocket::listener(&rig.hosts[1 - from], "wire", Duration::from_secs(5))?;
    let sender = RawSocket::sender(&rig.hosts[from], "wire")?;
    let (mut received, mut buffer) = (Vec::new(), [0; 16_384]);
    let mut rest = frames;
    while !rest.is_empty() {
        let longest_bytes = rest.iter().take(FRAMES_AT_ONCE).map(Vec::len).max().unwrap_or(1);
        let count = (BYTES_AT_ONCE / longest_bytes).min(FRAMES_AT_ONCE).min(rest.len());
        let burst = rest.split_off(..count).unwrap();
        burst.iter().try_for_each(|frame| sender.send(frame))?;
        for frame in burst {
            let missing = || format!("from host {from}, a frame of about {} bytes never came", frame.len());
            let (length, _) = listener.receive(&mut buffer)?.with_context(missing)?;
            received.push(buffer[..length].to_vec());
        }
    }
    received.sort_by_key(Vec::len);
    Ok(received)
}

/// Checks both ways that a frame of each length, from 60 bytes to what `mtu` allows, arrives byte for byte.
pub fn check_frames(rig: &Rig, mtu: usize) -> Result<()> {
    let longest = mtu + ETHERNET_HEADER_BYTES;
    // Above a standard MTU: those round each multiple of 1024, the longest, and a sample of the rest.
    let is_tried =
        |&bytes: &usize| bytes <= 1514 || (bytes + 8) % 1024 <= 16 || bytes + 8 > longest || bytes % 37 == 0;
    let lengths = Vec::from_iter((60..=longest).filter(is_tried));
    for from in 0..2 {
        let frames = Vec::from_iter(lengths.iter().map(|&bytes| frame_as_sent(rig, from, bytes)));
        for (frame, &bytes) in exchange(rig, from, &frames)?.iter().zip(&lengths) {
            let expected = frame_as_delivered(rig, from, bytes);
            ensure!(
                *frame == expected,
                "from host {from}, {bytes} bytes came changed, or as {}",
                frame.len()
            );
        }
    }
    Ok(())
}

/// What ten Reno flows with ECN came to.
pub struct Transfer {
    /// By iperf3 at the receiver, after the warm-up.
    pub goodput_mbit_s: f64,
    /// Packets that reached the receiver with Congestion Experienced.
    pub marks: u64,
}

/// Runs iperf3 from a host, and checks the checksums of every packet that reaches the other.
pub fn transfer(rig: &Rig, from: usize) -> Result<Transfer> {
    let (receiver, is_over) = (&rig.hosts[1 - from], AtomicBool::new(false));
    let _server = iperf_server(&rig.hosts[from])?;
    let listener = RawSocket::listener(receiver, "wire", Duration::from_secs(1))?;
    let seconds = WARMUP_S + MEASURED_S;
    let line = format!(
        "timeout 40 iperf3 --client {} --reverse -C reno -P 10 -t {seconds} --json",
        host_address(from)
    );
    let (report, marks) = std::thread::scope(|scope| {
        let inspector = scope.spawn(|| count_marks(&listener, from, &is_over));
        let report = run_in(receiver, &line);
        is_over.store(true, Relaxed);
        (report, inspector.join().unwrap())
    });
    let report: serde_json::Value = serde_json::from_str(&report?)?;
    let intervals = report["intervals"].as_array().and_then(|all| all.get(WARMUP_S..seconds));
    let intervals = intervals.with_context(|| format!("iperf3 failed: {}", report["error"]))?;
    let sum =
        |key: &str| intervals.iter().map(|interval| interval["sum"][key].as_f64().unwrap()).sum::<f64>();
    Ok(Transfer { goodput_mbit_s: sum("bytes") * 8e-6 / sum("seconds"), marks: marks? })
}

/// Reads until the transfer is over and the wire is quiet.
fn count_marks(listener: &RawSocket, from: usize, is_over: &AtomicBool) -> Result<u64> {
    let (mut marks, mut buffer) = (0, [0; 16_384]);
    loop {
        let Some((length, _)) = listener.receive(&mut buffer)? else {
            if is_over.load(Relaxed) {
                return Ok(marks);
            }
            continue;
        };
        let packet = PacketHeaders::from_ethernet_slice(&buffer[..length])?;
        let (Some(NetHeaders::Ipv4(ip, _)), Some(TransportHeader::Tcp(tcp))) = (packet.net, packet.transport)
        else {
            anyhow::bail!("a frame of {length} bytes is not TCP");
        };
        if ip.source != host_address(from).octets() {
            continue;
        }
        // One's complement has two zeros.
        let is_same = |stored: u16, computed: u16| stored % 0xffff == computed % 0xffff;
        ensure!(is_same(ip.header_checksum, ip.calc_header_checksum()), "a bad IP checksum: {ip:?}");
        ensure!(
            is_same(tcp.checksum, tcp.calc_checksum_ipv4(&ip, packet.payload.slice())?),
            "a bad TCP checksum"
        );
        marks += u64::from(ip.ecn == IpEcn::CongestionExperienced);
    }
}
