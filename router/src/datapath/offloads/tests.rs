//! etherparse builds every expected packet, and plays the receiver that cuts what was merged.

use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, NetHeaders, PacketBuilder, PacketHeaders, TcpHeader,
    TcpOptionElement, TransportHeader, VlanId,
};
use narrows_aqm::{Packet, Rng};
use narrows_formats::budget::{BATCH, Geometry};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Unpacker;
use super::fuzzing::{CHUNK_BYTES, TAKES_ALL, cut_and_merge, merge, wire_frames};
use crate::datapath::frames::{Arena, Depot, Frame, Pool};
use crate::datapath::packet::{Mergeable, VirtioHeader};

const CE: u8 = 3;

/// A TCP or UDP packet of any length.
#[derive(Clone, Debug)]
struct Sent {
    /// Its source port. Its bits choose TCP, IPv4 and a VLAN tag.
    flow: u16,
    ecn: u8,
    id: u16,
    sequence: u32,
    cwr: bool,
    psh: bool,
    payload: Vec<u8>,
}

const TCP: u16 = 1;
const IPV4: u16 = 2;
const TAGGED: u16 = 4;

impl Sent {
    fn new(flow: u16, payload_bytes: usize) -> Self {
        let payload = Vec::from_iter((0..payload_bytes).map(|at| (at % 251) as u8));
        // Both numbers wrap.
        Self { flow, ecn: 2, id: u16::MAX - 2, sequence: u32::MAX - 2000, cwr: false, psh: true, payload }
    }

    fn is(&self, kind: u16) -> bool {
        self.flow & kind != 0
    }

    fn frame(&self) -> Vec<u8> {
        let ip = if self.is(IPV4) {
            let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, [198, 18, 0, 1], [198, 18, 0, 2]).unwrap();
            header.ecn = IpEcn::try_new(self.ecn).unwrap();
            header.identification = self.id;
            IpHeaders::Ipv4(header, Default::default())
        } else {
            let header = Ipv6Header {
                traffic_class: self.ecn,
                source: [1; 16],
                destination: [2; 16],
                ..Default::default()
            };
            IpHeaders::Ipv6(header, Default::default())
        };
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let builder =
            if self.is(TAGGED) { link.single_vlan(VlanId::try_new(7).unwrap()).ip(ip) } else { link.ip(ip) };
        let mut frame = Vec::new();
        if self.is(TCP) {
            let mut header = TcpHeader::new(self.flow, 9, self.sequence, 1000);
            (header.ack, header.cwr, header.psh) = (true, self.cwr, self.psh);
            header.set_options(&[TcpOptionElement::Timestamp(5, 6)]).unwrap();
            builder.tcp_header(header).write(&mut frame, &self.payload).unwrap();
        } else {
            builder.udp(self.flow, 9).write(&mut frame, &self.payload).unwrap();
        }
        frame
    }

    fn parse(frame: &[u8]) -> Self {
        let headers = PacketHeaders::from_ethernet_slice(frame).unwrap();
        let (ecn, id) = match headers.net.unwrap() {
            NetHeaders::Ipv4(header, _) => (header.ecn.value(), header.identification),
            NetHeaders::Ipv6(header, _) => (header.traffic_class, 0),
            other => panic!("{other:?}"),
        };
        let (flow, sequence, cwr, psh) = match headers.transport.unwrap() {
            TransportHeader::Tcp(tcp) => (tcp.source_port, tcp.sequence_number, tcp.cwr, tcp.psh),
            TransportHeader::Udp(udp) => (udp.source_port, 0, false, false),
            other => panic!("{other:?}"),
        };
        Self { flow, ecn, id, sequence, cwr, psh, payload: headers.payload.slice().to_vec() }
    }

    /// What a NIC makes of it.
    fn segments(&self, segment_bytes: usize) -> Vec<Self> {
        let last = self.payload.len().div_ceil(segment_bytes) - 1;
        let segment = |(index, payload): (usize, &[u8])| Self {
            id: self.id.wrapping_add(index as u16),
            sequence: self.sequence.wrapping_add((index * segment_bytes) as u32),
            cwr: self.cwr && index == 0,
            psh: self.psh && index == last,
            payload: payload.to_vec(),
            ..*self
        };
        self.payload.chunks(segment_bytes).enumerate().map(segment).collect()
    }

    /// Virtio 1.2, section 5.1.6. `frame` ends with this packet, and may have a tunnel before it.
    fn description(&self, frame: &[u8], segment_bytes: usize) -> VirtioHeader {
        let (kind, transport_bytes, checksum_offset) = match (self.is(TCP), self.is(IPV4)) {
            (true, true) => (1, 32, 16),
            (true, false) => (4, 32, 16),
            (false, _) => (5, 8, 6),
        };
        let header_bytes = frame.len() - self.payload.len();
        let words =
            [1 | kind << 8, header_bytes, segment_bytes, header_bytes - transport_bytes, checksum_offset];
        VirtioHeader(words.map(|word| (word as u16).to_le_bytes()).as_flattened().try_into().unwrap())
    }
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0));
    let mut sum: u32 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_be_bytes()
}

/// The wire frames of a packet that left, after checking all of it and its description.
fn receive((description, mut packet): (VirtioHeader, Vec<u8>)) -> Vec<Vec<u8>> {
    if description.0 == [0; 10] {
        return vec![packet];
    }
    let word = |at: usize| usize::from(u16::from_le_bytes([description.0[at], description.0[at + 1]]));
    let (segment_bytes, start, offset) = (word(4), word(6), word(8));
    let finished = checksum(&packet[start..]);
    packet[start + offset..][..2].copy_from_slice(&finished);
    let whole = Sent::parse(&packet);
    assert!(whole.frame() == packet, "a merged packet's headers are wrong");
    assert_eq!(description.0, whole.description(&packet, segment_bytes).0);
    whole.segments(segment_bytes).iter().map(Sent::frame).collect()
}

fn with_pool(test: impl FnOnce(&mut Pool)) {
    let mut arena =
        Arena::new(Geometry { chunk_bytes: CHUNK_BYTES, frames: 1000, jumbo_frames: 0 }, false).unwrap();
    test(&mut Depot::new(&mut arena).sole_pool());
}

fn cut<'arena>(
    sent: &Sent,
    segment_bytes: usize,
    will_merge: bool,
    pool: &mut Pool<'arena>,
) -> Vec<Frame<'arena>> {
    let (packet, mut frames) = (sent.frame(), Vec::new());
    let description = sent.description(&packet, segment_bytes);
    Unpacker::new(will_merge, CHUNK_BYTES)
        .unpack(description, &mut packet.as_slice(), &mut frames, pool)
        .unwrap();
    frames
}

/// A merged packet, and the size of its segments.
fn any_packet() -> impl Strategy<Value = (Sent, usize)> {
    let sizes = (1..=1400usize, 0..46usize, any::<usize>());
    (0..8u16, 0..3u8, any::<[bool; 2]>(), sizes).prop_map(
        |(flow, ecn, [cwr, psh], (segment_bytes, full, rest))| {
            (
                Sent { ecn, cwr, psh, ..Sent::new(flow, full * segment_bytes + 1 + rest % segment_bytes) },
                segment_bytes,
            )
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(14), ..Default::default() })]

    #[test]
    fn cutting_marking_dropping_and_merging_deliver_exactly_the_survivors(
        packets in prop::collection::vec(any_packet(), 1..6),
        seed: u64,
        will_merge: bool,
        batch_frames in 1..=BATCH,
    ) {
        with_pool(|pool| {
            let mut rng = Rng::new(seed);
            let mut queues = Vec::new();
            let mut earlier: [Option<Sent>; 8] = Default::default();
            for (mut sent, segment_bytes) in packets {
                // A flow's packets follow on, so that segments of two may be merged.
                if let Some(last) = &earlier[usize::from(sent.flow)] {
                    sent.id = last.id.wrapping_add(1);
                    sent.sequence = last.sequence.wrapping_add(last.payload.len() as u32);
                }
                let (frames, segments) = (cut(&sent, segment_bytes, will_merge, pool), sent.segments(segment_bytes));
                assert_eq!(frames.len(), segments.len());
                earlier[usize::from(sent.flow)] = segments.last().cloned();
                queues.push(frames.into_iter().zip(segments));
            }

            // The packets' segments are interleaved, as by a fair queue.
            let (mut survivors, mut expected) = (Vec::new(), Vec::new());
            while !queues.is_empty() {
                let turn = usize::from(queues.len() > 1 && rng.next_unit() < 0.3);
                let Some((mut frame, mut segment)) = queues[turn].next() else {
                    drop(queues.remove(turn));
                    continue;
                };
                let fate = rng.next_unit();
                if fate < 0.1 {
                    continue;
                }
                if fate < 0.3 {
                    assert_eq!(frame.mark(), segment.ecn != 0);
                    segment.ecn = if segment.ecn != 0 { CE } else { 0 };
                }
                survivors.push(frame);
                expected.push(segment.frame());
            }

            let left = survivors.chunks_mut(batch_frames).flat_map(|batch| merge(batch, &TAKES_ALL));
            let mut delivered = Vec::from_iter(left.flat_map(receive));
            // Only each flow's own order is kept.
            for frames in [&mut delivered, &mut expected] {
                frames.sort_by_cached_key(|frame| Sent::parse(frame).flow);
            }
            assert!(delivered == expected);
        });
    }

    #[test]
    fn a_damaged_packet_or_description_is_cut_alike_or_refused(
        (sent, segment_bytes) in any_packet(),
        damage in prop::collection::vec((0..100usize, any::<u8>()), 0..4),
    ) {
        let packet = sent.frame();
        let mut bytes = [&sent.description(&packet, segment_bytes).0, packet.as_slice()].concat();
        for (place, byte) in damage {
            let place = place % bytes.len();
            bytes[place] = byte;
        }
        cut_and_merge(&bytes).unwrap();
    }
}

fn segment_counts(frames: &mut [Frame], far_end: &Mergeable) -> Vec<usize> {
    merge(frames, far_end).into_iter().map(|packet| receive(packet).len()).collect()
}

#[test]
fn a_run_ends_at_a_gap_a_mark_and_cwr_and_nowhere_else() {
    with_pool(|pool| {
        for flow in 0..8 {
            let sent = Sent::new(flow, 20_000);
            assert_eq!(segment_counts(&mut cut(&sent, 1000, true, pool), &TAKES_ALL), [20]);
            let mut frames = cut(&Sent { cwr: true, ..sent.clone() }, 1000, true, pool);
            assert!(frames[10].mark() && frames[11].mark());
            frames.remove(5);
            let expected: &[usize] = match (sent.is(TCP), sent.is(IPV4)) {
                (true, _) => &[1, 4, 4, 2, 8],
                (false, true) => &[5, 4, 2, 8],
                // Nothing numbers these datagrams, so a gap does not show.
                (false, false) => &[9, 2, 8],
            };
            assert_eq!(segment_counts(&mut frames, &TAKES_ALL), expected, "flow {flow}");
        }
    });
}

#[test]
fn only_what_the_far_end_takes_is_merged() {
    with_pool(|pool| {
        let sent = Sent::new(TCP | IPV4, 4000);
        for (far_end, expected) in [
            (Mergeable { tcp: [false, true], ..TAKES_ALL }, vec![1; 4]),
            (Mergeable { mtu: 1051, ..TAKES_ALL }, vec![1; 4]),
            (Mergeable { mtu: 1052, ..TAKES_ALL }, vec![4]),
            (Mergeable { most_segments: 3, ..TAKES_ALL }, vec![3, 1]),
        ] {
            assert_eq!(segment_counts(&mut cut(&sent, 1000, true, pool), &far_end), expected, "{far_end:?}");
        }
    });
}

#[test]
fn merging_heals_no_corrupt_segment_and_joins_no_separate_datagrams() {
    with_pool(|pool| {
        let mut frames = cut(&Sent::new(TCP | IPV4, 5000), 1000, false, pool);
        frames[2].bytes_mut()[500] ^= 1;
        assert_eq!(segment_counts(&mut frames, &TAKES_ALL), [2, 1, 2]);
        assert_eq!(segment_counts(&mut cut(&Sent::new(IPV4, 3000), 1000, false, pool), &TAKES_ALL), [1; 3]);
    });
}

#[derive(Clone, Copy, Debug)]
enum Tunnel {
    Vxlan,
    VxlanWithChecksum,
    GreWithChecksum,
    IpInIp,
}

/// RFC 7348, RFC 2784 and RFC 2003.
fn wrap(tunnel: Tunnel, inner: &Sent) -> Vec<u8> {
    let inner_frame = inner.frame();
    let inner_packet = &inner_frame[14..];
    let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, [198, 19, 0, 1], [198, 19, 0, 2]).unwrap();
    header.identification = inner.id;
    let outer = PacketBuilder::ethernet2([6; 6], [8; 6]).ip(IpHeaders::Ipv4(header, Default::default()));
    let mut frame = Vec::new();
    match tunnel {
        Tunnel::Vxlan | Tunnel::VxlanWithChecksum => {
            let payload = [&[8, 0, 0, 0, 0, 0, 42, 0], inner_frame.as_slice()].concat();
            outer.udp(50_000, 4789).write(&mut frame, &payload).unwrap();
            if matches!(tunnel, Tunnel::Vxlan) {
                frame[40..42].fill(0);
            }
        }
        Tunnel::GreWithChecksum => {
            let mut payload = [&[0x80, 0], &inner_frame[12..14], &[0; 4], inner_packet].concat();
            let sum = checksum(&payload);
            payload[4..6].copy_from_slice(&sum);
            outer.write(&mut frame, IpNumber::GRE, &payload).unwrap();
        }
        Tunnel::IpInIp => {
            let protocol = if inner.is(IPV4) { IpNumber::IPV4 } else { IpNumber::IPV6 };
            outer.write(&mut frame, protocol, inner_packet).unwrap();
        }
    }
    frame
}

#[test]
fn a_merged_packet_in_a_tunnel_becomes_whole_tunnelled_segments() {
    with_pool(|pool| {
        for tunnel in [Tunnel::Vxlan, Tunnel::VxlanWithChecksum, Tunnel::GreWithChecksum, Tunnel::IpInIp] {
            for flow in [TCP | IPV4, TCP, IPV4, 0] {
                let sent = Sent::new(flow, 4321);
                let packet = wrap(tunnel, &sent);
                let expected =
                    Vec::from_iter(sent.segments(1000).iter().map(|segment| wrap(tunnel, segment)));
                assert!(
                    wire_frames(sent.description(&packet, 1000), &packet, pool) == expected,
                    "{tunnel:?} {flow}"
                );
            }
        }
    });
}
