//! The packet edits, checked against an independent packet library.

use std::net::IpAddr;

use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, PacketBuilder,
};
use narrows_aqm::{Ecn, TcpSegment};
use narrows_router::packet::{
    Segments, add_price, ecn, finish_checksum, flip_bit, flow_key, ipv4_flow_bytes, is_ecn_capable,
    is_housekeeping, mark_congestion, take_in, tcp_segment,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Clone, Debug)]
struct Shape {
    tags: usize,
    is_v6: bool,
    is_tcp: bool,
    option_words: usize,
    addresses: [[u8; 16]; 2],
    identification: u16,
    payload: Vec<u8>,
    padding: usize,
}

fn shapes() -> impl Strategy<Value = Shape> {
    let payload = prop::collection::vec(any::<u8>(), 0..200);
    (0..=2usize, any::<[bool; 2]>(), 0..=10usize, any::<[[u8; 16]; 2]>(), any::<u16>(), payload, 0..7usize)
        .prop_map(|(tags, [is_v6, is_tcp], option_words, addresses, identification, payload, padding)| {
            Shape { tags, is_v6, is_tcp, option_words, addresses, identification, payload, padding }
        })
}

impl Shape {
    fn plain(is_v6: bool, is_tcp: bool) -> Self {
        let (addresses, payload) = ([[1; 16], [2; 16]], vec![0; 10]);
        Self { tags: 0, is_v6, is_tcp, option_words: 0, addresses, identification: 0, payload, padding: 0 }
    }

    fn address(&self, index: usize) -> &[u8] {
        &self.addresses[index][..if self.is_v6 { 16 } else { 4 }]
    }

    fn ip_headers(&self, ecn: u8) -> IpHeaders {
        if self.is_v6 {
            let [source, destination] = self.addresses;
            let header = Ipv6Header { traffic_class: 0xb8 | ecn, source, destination, ..Default::default() };
            let options = vec![0; 6 + 8 * self.option_words];
            let options =
                (self.option_words > 0).then(|| Ipv6RawExtHeader::new_raw(IpNumber::UDP, &options).unwrap());
            let destination_options = options.clone();
            return IpHeaders::Ipv6(
                header,
                Ipv6Extensions { hop_by_hop_options: options, destination_options, ..Default::default() },
            );
        }
        let [source, destination] = [0, 1].map(|index| self.address(index).try_into().unwrap());
        let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, source, destination).unwrap();
        (header.ecn, header.identification) = (IpEcn::try_new(ecn).unwrap(), self.identification);
        header.options = vec![1; 4 * self.option_words].as_slice().try_into().unwrap();
        IpHeaders::Ipv4(header, Default::default())
    }

    /// The frame with every checksum right.
    fn frame(&self, ecn: u8) -> Vec<u8> {
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ip(self.ip_headers(ecn));
        if self.is_tcp {
            ip.tcp(1, 2, 3, 4).write(&mut frame, &self.payload).unwrap();
        } else {
            ip.udp(1, 2).write(&mut frame, &self.payload).unwrap();
        }
        for tag in [[0x81, 0, 0, 7], [0x88, 0xa8, 0, 9], [0x81, 0, 0, 3]].into_iter().take(self.tags) {
            frame.splice(12..12, tag);
        }
        frame.extend(vec![0xee; self.padding]);
        frame
    }

    /// The frame as Linux hands it to a NIC: the checksum field holds the pseudo-header's sum.
    fn unfinished_frame(&self) -> Vec<u8> {
        let (protocol, header_bytes, offset) = if self.is_tcp { (6, 20, 16) } else { (17, 8, 6) };
        let length = header_bytes + self.payload.len();
        let words = [self.address(0), self.address(1)].concat();
        let sum: usize = words.chunks(2).map(|pair| usize::from(pair[0]) * 256 + usize::from(pair[1])).sum();
        let folded = ((sum + protocol + length - 1) % 0xffff + 1) as u16;
        let mut frame = self.frame(0);
        let field = frame.len() - self.padding - length + offset;
        frame[field..field + 2].copy_from_slice(&folded.to_be_bytes());
        frame
    }
}

fn is_left_alone(frame: &[u8]) -> bool {
    let mut edited = frame.to_vec();
    finish_checksum(&mut edited);
    edited == frame
}

fn segments(frame: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    let Some(segments) = Segments::of(frame, mtu) else { return Vec::new() };
    let piece = |index| {
        let mut piece = vec![0; segments.frame_bytes(index)];
        segments.write(index, &mut piece);
        piece
    };
    (0..segments.count()).map(piece).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn marking_gives_the_packet_that_would_have_been_built_with_ce(shape in shapes(), ecn in 0..4u8) {
        let mut frame = shape.frame(ecn);
        prop_assert_eq!(is_ecn_capable(&frame), ecn != 0);
        prop_assert_eq!(mark_congestion(&mut frame), ecn != 0);
        prop_assert_eq!(frame, shape.frame(if ecn == 0 { 0 } else { 3 }));
    }

    #[test]
    fn the_flow_is_found_behind_tags_and_options(shape in shapes()) {
        let key = flow_key(&shape.frame(0)).unwrap();
        for (index, address) in [key.source, key.destination].into_iter().enumerate() {
            let octets = match address { std::net::IpAddr::V4(v4) => v4.octets().to_vec(), std::net::IpAddr::V6(v6) => v6.octets().to_vec() };
            prop_assert_eq!(octets, shape.address(index));
        }
        prop_assert_eq!((key.protocol, key.ports), (if shape.is_tcp { 6 } else { 17 }, Some([1, 2])));
    }

    #[test]
    fn a_partial_checksum_is_finished(shape in shapes()) {
        let mut frame = shape.unfinished_frame();
        prop_assert!(finish_checksum(&mut frame));
        prop_assert_eq!(frame, shape.frame(0));
    }

    #[test]
    fn a_sound_packet_stays_sound_and_a_corrupt_one_corrupt(shape in shapes(), flip in 0..=255u8) {
        let mut frame = shape.frame(0);
        let last = frame.len() - shape.padding - 1;
        frame[last] ^= if shape.payload.is_empty() { 0 } else { flip };
        prop_assert!(is_left_alone(&frame));
    }

    #[test]
    fn merged_segments_come_apart_as_the_sender_would_have_sent_them(shape in shapes(), step in 1..120usize) {
        let (mut whole, tcp) = (shape.unfinished_frame(), shape.frame(0).len() - shape.padding - shape.payload.len() - 20);
        let mtu = tcp + 20 + step - 14 - 4 * shape.tags;
        if !shape.is_tcp || shape.payload.len() <= step {
            prop_assert!(segments(&whole, mtu).is_empty());
            return Ok(());
        }
        // CWR, PSH and FIN.
        whole[tcp + 13] = 0x89;
        let pieces = segments(&whole, mtu);
        prop_assert_eq!(pieces.len(), shape.payload.len().div_ceil(step));
        for (index, (piece, payload)) in pieces.iter().zip(shape.payload.chunks(step)).enumerate() {
            let identification = shape.identification.wrapping_add(index as u16);
            let ecn = if shape.is_v6 { whole[15 + 4 * shape.tags] >> 4 } else { whole[15 + 4 * shape.tags] } & 3;
            let headers = Shape { identification, ..shape.clone() }.ip_headers(ecn);
            let mut builder = PacketBuilder::ip(headers).tcp(1, 2, 3 + (index * step) as u32, 4);
            if index == 0 {
                builder = builder.cwr();
            } else if index + 1 == pieces.len() {
                builder = builder.psh().fin();
            }
            let mut expected = whole[..14 + 4 * shape.tags].to_vec();
            builder.write(&mut expected, payload).unwrap();
            prop_assert_eq!(piece, &expected);
        }
    }

    #[test]
    fn a_price_is_added_as_if_the_sender_had_written_it(mut shape in shapes(), [first, second] in [0.0..2.0f64, 0.0..1e-3f64]) {
        let plain = shape.frame(0);
        shape.payload.splice(0..0, [0; 12]);
        let mut priced = |price: f64| {
            shape.payload[..12].copy_from_slice(&[b"NRWP".as_slice(), &price.to_be_bytes()].concat());
            shape.frame(0)
        };
        let (before, after, broken) = (priced(first), priced(first + second), priced(f64::NAN));
        let edited = |frame: &[u8], port| {
            let mut frame = frame.to_vec();
            add_price(&mut frame, port, second);
            frame
        };
        prop_assert_eq!(&edited(&before, 2), if shape.is_tcp { &before } else { &after });
        for (frame, port) in [(before, 1), (plain, 2), (broken, 2)] {
            prop_assert_eq!(edited(&frame, port), frame);
        }
    }

    #[test]
    fn no_frame_causes_a_panic(
        shape in shapes(),
        damage in prop::collection::vec((12..90usize, prop_oneof![any::<u8>(), Just(0), Just(43), Just(255)]), 0..6),
        length in 0..300usize,
    ) {
        let mut frame = shape.unfinished_frame();
        for (index, byte) in damage {
            let index = index % frame.len();
            frame[index] = byte;
        }
        for mut edited in [frame.clone(), frame[..length.min(frame.len())].to_vec()] {
            flow_key(&edited);
            add_price(&mut edited, 2, 1.0);
            segments(&edited, length % 130);
            finish_checksum(&mut edited);
            mark_congestion(&mut edited);
            // At most the ECN field and two checksums.
            prop_assert!(edited.iter().zip(&frame).filter(|(new, old)| new != old).count() <= 5);
        }
    }
}

#[test]
fn a_udp_checksum_of_zero_is_sent_as_all_ones() {
    for is_v6 in [false, true] {
        let mut shape = Shape::plain(is_v6, false);
        let field = shape.frame(0).len() - 12;
        // A payload that holds the packet's own checksum brings the sum to all ones.
        let checksum = shape.frame(0)[field..field + 2].to_vec();
        shape.payload[..2].copy_from_slice(&checksum);
        let mut frame = shape.unfinished_frame();
        finish_checksum(&mut frame);
        assert_eq!(frame[field..field + 2], [0xff, 0xff]);
    }
}

#[test]
fn fragments_keep_their_checksums() {
    for flags_and_offset in [[0x20, 0], [0, 1]] {
        let mut frame = Shape::plain(false, false).unfinished_frame();
        frame[20..22].copy_from_slice(&flags_and_offset);
        assert!(is_left_alone(&frame));
        assert_eq!(flow_key(&frame).map(|key| (key.protocol, key.ports)), Some((17, None)));
    }
    // The first and a later fragment of an IPv6 datagram are one flow.
    for offset_and_more in [[0, 1], [0, 8]] {
        let mut frame = Shape::plain(true, false).unfinished_frame();
        (frame[19], frame[20]) = (frame[19] + 8, 44);
        frame.splice(54..54, [17, 0, offset_and_more[0], offset_and_more[1], 0, 0, 0, 7]);
        assert!(is_left_alone(&frame));
        assert_eq!(flow_key(&frame).map(|key| (key.protocol, key.ports)), Some((17, None)));
    }
}

#[test]
fn a_segment_routed_packet_is_summed_to_its_final_destination() {
    let shape = Shape::plain(true, true);
    let via_waypoint = |mut frame: Vec<u8>| {
        let header = [&[6, 4, 4, 1, 1, 0, 0, 0][..], &shape.addresses[1], &[9; 16]].concat();
        (frame[19], frame[20]) = (frame[19] + 40, 43);
        frame[38..54].fill(9);
        frame.splice(54..54, header);
        frame
    };
    let mut frame = via_waypoint(shape.unfinished_frame());
    finish_checksum(&mut frame);
    assert_eq!(frame, via_waypoint(shape.frame(0)));
}

#[test]
fn what_is_not_ip_behind_two_tags_cannot_be_marked() {
    let mut arp = Shape::plain(false, false).frame(2);
    arp[13] = 0x06;
    for mut frame in [arp, Shape { tags: 3, ..Shape::plain(false, false) }.frame(2)] {
        let original = frame.clone();
        assert!(!mark_congestion(&mut frame));
        assert_eq!(frame, original);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn taking_in_is_finishing_and_then_reading(shape in shapes(), is_plain: bool, damage in any::<(u8, u8)>()) {
        let shape = if is_plain { Shape { tags: 0, option_words: 0, ..shape } } else { shape };
        let mut frame = shape.unfinished_frame();
        frame.get_mut(usize::from(damage.0)).into_iter().for_each(|byte| *byte = damage.1);
        let mut expected = frame.clone();
        finish_checksum(&mut expected);
        prop_assert_eq!((take_in(&mut frame), &frame), (is_ecn_capable(&expected), &expected));
    }

    #[test]
    fn the_short_cut_to_a_flow_agrees_with_the_long_way(shape in shapes(), is_plain: bool, damage in (12..200usize, any::<u8>())) {
        let shape = if is_plain { Shape { tags: 0, option_words: 0, ..shape } } else { shape };
        let mut frame = shape.frame(0);
        frame.get_mut(damage.0).into_iter().for_each(|byte| *byte = damage.1);
        if let Some(bytes) = ipv4_flow_bytes(&frame) {
            let key = flow_key(&frame).unwrap();
            let (IpAddr::V4(source), IpAddr::V4(destination)) = (key.source, key.destination) else { panic!("{key:?}") };
            let ports = key.ports.unwrap().map(u16::to_be_bytes).concat();
            prop_assert_eq!(&bytes[..], [&[key.protocol][..], &ports, &source.octets(), &destination.octets()].concat());
        }
    }

    #[test]
    fn the_ecn_field_and_the_tcp_header_are_read(shape in shapes(), bits in 0..4u8, has_cwr: bool) {
        let mut frame = shape.frame(bits);
        if shape.is_tcp {
            let flags = frame.len() - shape.padding - shape.payload.len() - 7;
            frame[flags] |= u8::from(has_cwr) << 7;
        }
        prop_assert_eq!(ecn(&frame), [Ecn::NotCapable, Ecn::Ect1, Ecn::Ect0, Ecn::Marked][usize::from(bits)]);
        prop_assert_eq!(tcp_segment(&frame), shape.is_tcp.then(|| TcpSegment::new(3, !shape.payload.is_empty(), has_cwr)));
    }
}

#[test]
fn no_more_than_eight_extension_headers_are_followed() {
    let ports_behind = |extensions: usize| {
        // Zeros are hop-by-hop headers of eight bytes, each followed by another.
        let mut payload = vec![0; 8 * extensions];
        payload[8 * (extensions - 1)] = 17;
        payload.extend([0, 7, 0, 9, 0, 8, 0, 0]);
        let start = [0x86, 0xdd, 0x60, 0, 0, 0, 0, payload.len() as u8, 0, 64];
        flow_key(&[&[2; 12], &start[..], &[1; 32], &payload].concat()).and_then(|flow| flow.ports)
    };
    assert!(ports_behind(8).is_some() && ports_behind(9).is_none());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_flipped_bit_spares_the_flow_and_is_never_healed(shape in shapes(), place in 0.0..1.0) {
        let (intact, mut frame) = (shape.frame(0), shape.frame(0));
        prop_assert!(flip_bit(&mut frame, place));
        prop_assert_eq!(frame.iter().zip(&intact).map(|(a, b)| (a ^ b).count_ones()).sum::<u32>(), 1);
        prop_assert_eq!(flow_key(&frame), flow_key(&intact));
        prop_assert!(!finish_checksum(&mut frame));
    }
}

#[test]
fn no_flip_makes_a_checksum_look_unfinished_or_absent() {
    // Two bytes of payload give the checksum every value, those next to the two forbidden ones among them.
    for word in 0..=u16::MAX {
        let intact = Shape { payload: word.to_be_bytes().into(), ..Shape::plain(false, false) }.frame(0);
        // The length, the checksum and the payload have 48 bits.
        for bit in 16..33 {
            let mut frame = intact.clone();
            assert!(flip_bit(&mut frame, (f64::from(bit) + 0.5) / 48.0));
            assert!(frame[40..42] != [0, 0] && !finish_checksum(&mut frame));
        }
    }
}

#[test]
fn only_what_hosts_send_unasked_is_housekeeping() {
    let icmpv6 = |kind| {
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv6([1; 16], [2; 16], 255);
        ip.icmpv6_raw(kind, 0, [0; 4]).write(&mut frame, &[]).unwrap();
        frame
    };
    let mut arp = [&[2; 12][..], &[8, 6], &[0; 28]].concat();
    let frames = [arp.clone(), icmpv6(135), icmpv6(143), icmpv6(128), Shape::plain(false, true).frame(0)];
    assert_eq!(frames.map(|frame| is_housekeeping(&frame)), [true, true, true, false, false]);
    assert!(!flip_bit(&mut arp, 0.5));
}
