//! Everything that reads or edits a frame.
#![no_main]

use narrows_router::packet::{self, Segments};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut frame, mut expected) = (bytes.to_vec(), bytes.to_vec());
    packet::finish_checksum(&mut expected);
    let is_capable = packet::take_in(&mut frame);
    assert!(frame == expected && is_capable == packet::is_ecn_capable(bytes));
    assert_eq!(packet::mark_congestion(&mut frame), is_capable);
    packet::add_price(&mut frame, 0, 1.5);
    assert_eq!(packet::flow_key(&frame), packet::flow_key(bytes));
    assert_eq!(packet::tcp_segment(&frame), packet::tcp_segment(bytes));
    packet::fragment(bytes);
    packet::payload_bytes(bytes);
    packet::is_housekeeping(bytes);
    packet::hides_unfinished_checksum(bytes);
    let place = f64::from(bytes.last().copied().unwrap_or(0)) / 256.0;
    assert!(!packet::flip_bit(&mut expected, place) || !packet::finish_checksum(&mut expected));
    for segments in [68, 576].into_iter().filter_map(|mtu| Segments::of(bytes, mtu)) {
        for index in 0..segments.count() {
            let mut segment = vec![0; segments.frame_bytes(index)];
            segments.write(index, &mut segment);
            assert!(packet::tcp_segment(&segment).is_some());
        }
    }
});
