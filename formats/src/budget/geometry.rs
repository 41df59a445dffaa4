//! The shape of the memory for frames.

/// How an arena is cut: single chunks first, then runs of them for jumbo frames.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// A power of two, up to a page.
    pub chunk_bytes: usize,
    pub frames: usize,
    pub jumbo_frames: usize,
}

impl Geometry {
    pub const JUMBO_CHUNKS: usize = 3;

    #[inline]
    pub fn chunks(&self) -> usize {
        self.frames + self.jumbo_frames * Self::JUMBO_CHUNKS
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.chunks() * self.chunk_bytes
    }

    #[inline]
    pub fn longest_frame_bytes(&self) -> usize {
        self.chunk_bytes * if self.jumbo_frames > 0 { Self::JUMBO_CHUNKS } else { 1 }
    }

    /// Of a packet socket's ring.
    pub fn packet_slot_bytes(&self) -> usize {
        self.longest_frame_bytes().next_power_of_two()
    }
}
