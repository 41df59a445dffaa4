//! A frame in ordinary memory.

use narrows_aqm::Packet;
use narrows_aqm::rules::FlowKey;

use crate::packet::{flow_key, mark_congestion};
use crate::port::Frame;

pub(crate) struct HeapFrame(pub Vec<u8>);

impl HeapFrame {
    /// Frames that can each take `capacity_bytes` without allocating.
    pub fn pool(count: usize, capacity_bytes: usize) -> Vec<Self> {
        (0..count).map(|_| Self(Vec::with_capacity(capacity_bytes))).collect()
    }
}

impl Packet for HeapFrame {
    #[inline]
    fn len_bytes(&self) -> u32 {
        self.0.len() as u32
    }

    #[inline]
    fn mark(&mut self) -> bool {
        mark_congestion(&mut self.0)
    }

    fn flow(&self) -> Option<FlowKey> {
        flow_key(&self.0)
    }
}

impl Frame for HeapFrame {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
