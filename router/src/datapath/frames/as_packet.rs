//! A frame as a link sees it.
//!
//! Each method is inlined and passes on only the bytes, so that the frame itself can stay in registers.

use narrows_aqm::rules::{FlowKey, Fragment};
use narrows_aqm::{Ecn, Packet, Probability, TcpSegment};

use super::arena::Frame;
use super::metadata::Metadata;
use crate::datapath::packet;

impl Frame<'_> {
    /// Completes its checksum, if the router has left that unfinished.
    #[inline(always)]
    pub fn finish_checksum(&mut self) {
        if self.metadata().is_unfinished() {
            packet::finish_checksum(self.bytes_mut());
            self.remove_metadata(Metadata::unfinished(true));
        }
    }
}

impl Packet for Frame<'_> {
    #[inline(always)]
    fn len_bytes(&self) -> u32 {
        self.len_bytes()
    }

    #[inline(always)]
    fn mark(&mut self) -> bool {
        let is_marked = self.metadata().is_capable() && packet::mark_congestion(self.bytes_mut());
        self.add_metadata(Metadata::marked(is_marked));
        is_marked
    }

    #[inline(always)]
    fn ecn(&self) -> Ecn {
        packet::ecn(self.bytes())
    }

    #[inline(always)]
    fn tcp(&self) -> Option<TcpSegment> {
        packet::tcp_segment(self.bytes())
    }

    #[inline(always)]
    fn flow(&self) -> Option<FlowKey> {
        packet::flow_key(self.bytes())
    }

    #[inline(always)]
    fn ipv4_flow_bytes(&self) -> Option<[u8; 13]> {
        packet::ipv4_flow_bytes(self.bytes())
    }

    #[inline(always)]
    fn ip_fragment(&self) -> Option<Fragment> {
        packet::fragment(self.bytes())
    }

    #[inline(always)]
    fn is_housekeeping(&self) -> bool {
        packet::is_housekeeping(self.bytes())
    }

    /// With its checksum finished first, the frame is merged only if that still holds.
    #[inline(always)]
    fn flip_bit(&mut self, place: f64) -> bool {
        self.finish_checksum();
        let is_corrupt = packet::flip_bit(self.bytes_mut(), place);
        self.add_metadata(Metadata::useless(is_corrupt));
        is_corrupt
    }

    #[inline(always)]
    fn add_price(&mut self, udp_port: u16, price: f64) {
        self.finish_checksum();
        packet::add_price(self.bytes_mut(), udp_port, price);
    }

    #[inline(always)]
    fn note_probability(&mut self, probability: Probability) {
        self.set_probability(probability.get() as f32);
    }
}
