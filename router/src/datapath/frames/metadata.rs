//! What the router remembers of a frame.

/// Five flags from bit 16, and a probability in the upper half. Separate fields would be written one by one and
/// then copied together, which stalls the processor.
#[derive(Clone, Copy)]
pub(crate) struct Metadata(pub(super) u64);

impl Metadata {
    const CONTINUED: u32 = 16;
    const CAPABLE: u32 = 17;
    const MARKED: u32 = 18;
    const UNFINISHED: u32 = 19;
    const USELESS: u32 = 20;

    pub const NONE: Self = Self(0);

    /// The flags that either has.
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether more of its packet follows in the next frame.
    pub fn continued(is_so: bool) -> Self {
        Self(u64::from(is_so) << Self::CONTINUED)
    }

    /// Whether it arrived ECN-capable.
    pub fn capable(is_so: bool) -> Self {
        Self(u64::from(is_so) << Self::CAPABLE)
    }

    pub fn marked(is_so: bool) -> Self {
        Self(u64::from(is_so) << Self::MARKED)
    }

    /// Whether the router cut it from a merged packet, and left its TCP or UDP checksum for the way out.
    pub fn unfinished(is_so: bool) -> Self {
        Self(u64::from(is_so) << Self::UNFINISHED)
    }

    /// Whether the link corrupted it, or made it as a copy.
    pub fn useless(is_so: bool) -> Self {
        Self(u64::from(is_so) << Self::USELESS)
    }

    pub(super) fn judged_by(probability: f32) -> Self {
        Self(u64::from(probability.to_bits()) << 32)
    }

    pub fn is_continued(self) -> bool {
        self.0 >> Self::CONTINUED & 1 != 0
    }

    pub fn is_capable(self) -> bool {
        self.0 >> Self::CAPABLE & 1 != 0
    }

    pub fn is_marked(self) -> bool {
        self.0 >> Self::MARKED & 1 != 0
    }

    pub fn is_unfinished(self) -> bool {
        self.0 >> Self::UNFINISHED & 1 != 0
    }

    pub fn is_useless(self) -> bool {
        self.0 >> Self::USELESS & 1 != 0
    }

    /// The probability that the AQM judged it by.
    pub fn probability(self) -> f32 {
        f32::from_bits((self.0 >> 32) as u32)
    }
}
