//! What a port's device asks of the budget.

use crate::Driver;

#[derive(Clone, Copy, Debug)]
pub struct Device {
    /// `None` for vhost-user.
    pub driver: Option<Driver>,
    pub mtu: u32,
    pub queues: u32,
    /// If it may be zero-copy: the frames that each of its NIC's rings holds.
    pub zero_copy_ring_frames: Option<usize>,
    /// Whether its packet socket must keep merged packets in its ring.
    pub has_large_slots: bool,
}

impl Device {
    /// One queue, and nothing more.
    pub fn plain(driver: Option<Driver>, mtu: u32) -> Self {
        Self { driver, mtu, queues: 1, zero_copy_ring_frames: None, has_large_slots: false }
    }
}
