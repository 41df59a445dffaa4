//! The sizes of the router's rings, and what its ports can be.

/// The most frames taken from a queue, or given to a port, at a time.
pub const BATCH: usize = 128;
/// The most frames that may be on their way out.
pub const TRANSMIT_RING: usize = 512;
/// The most frames on their way from other workers to one link.
pub const HANDOFF_RING: usize = 4096;
/// The most free frames of each kind that one of several workers keeps near it.
pub const POOL_FRAMES: usize = 256;

/// The most segments that one merged packet may be cut into. A system call takes 1024 buffers.
pub const MOST_SEGMENTS: usize = 1000;
/// What a fill ring in copy mode may borrow beyond its reserve, if that has [`LEAST_WHOLE_FILL_RING`] frames.
pub const HOT_FRAMES: usize = 256;
pub const LEAST_WHOLE_FILL_RING: usize = 2048;
/// The ring of a packet socket whose slots each hold a merged packet.
pub const LARGE_SLOT_RING_BYTES: usize = 64 << 20;

pub const MOST_PORTS: usize = 32;
pub const MOST_QUEUES: u32 = 1024;

pub const STANDARD_MTU: u32 = 1500;
/// Above this, Intel's drivers need several buffers for a frame: 3 kB, less the headers.
pub const LARGEST_SINGLE_BUFFER_MTU: u32 = 3046;
/// Above this, any driver needs several buffers for a frame: a page, less XDP's own room and the headers.
pub const LARGEST_PLAIN_MTU: u32 = 3498;
/// Fits a jumbo frame's three chunks.
pub const LARGEST_MTU: u32 = 12_000;
