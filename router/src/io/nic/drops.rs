//! What a device has received, and what it dropped before the router could see it.

use super::drivers::{Quirks, RxDropped};
use crate::io::interface::{Interface, ReceiveCounts};
use crate::io::syscalls;

/// Sums since the router took the port. They never fall, though a driver's own do when it resets.
#[derive(Default)]
pub(crate) struct DeviceCounters {
    quirks: Quirks,
    last: Option<Reading>,
    sums: Reading,
    /// The most that `sums.shared_drops` has exceeded the router's own count.
    unexplained_drops: u64,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    packets: u64,
    drops: u64,
    /// Drops of which the router may have counted some itself.
    shared_drops: u64,
    counted_by_router: u64,
}

impl DeviceCounters {
    /// With `kernel_sees_frames`, `rx_dropped` also counts what the kernel had no use for, and is left out.
    pub fn follow(&mut self, quirks: Quirks, kernel_sees_frames: bool) {
        let rx_dropped = if kernel_sees_frames { RxDropped::Unused } else { quirks.rx_dropped };
        self.quirks = Quirks { rx_dropped, ..quirks };
        self.last = None;
    }

    /// The totals that the XDP program and the sockets have dropped are read after `interface` was.
    pub fn update(&mut self, interface: &Interface, dropped_by_program: u64, dropped_by_sockets: u64) {
        // Some drivers report zeros while they are down.
        if !interface.is_up {
            return;
        }
        let private_drops =
            self.quirks.private_drops.map(|name| syscalls::driver_statistic(&interface.name, name));
        if let Ok(private_drops) = private_drops.unwrap_or(Ok(0)) {
            self.add(interface.received, private_drops, dropped_by_program, dropped_by_sockets);
        }
    }

    fn add(&mut self, counts: ReceiveCounts, private_drops: u64, by_program: u64, by_sockets: u64) {
        let counts_sockets = self.quirks.rx_dropped == RxDropped::UpToSockets;
        let dropped_if = |kind| if self.quirks.rx_dropped == kind { counts.dropped } else { 0 };
        // Those that were too long come back among the private drops.
        let wrong_lengths = if self.quirks.counts_runts { counts.length_errors } else { 0 };
        let now = Reading {
            packets: counts.packets,
            // On igb and igc the first includes the second.
            drops: counts.fifo_errors.max(counts.missed_errors)
                + counts.errors.saturating_sub(wrong_lengths)
                + dropped_if(RxDropped::BeforeXdp)
                + private_drops,
            shared_drops: dropped_if(RxDropped::BeforeAndInXdp) + dropped_if(RxDropped::UpToSockets),
            counted_by_router: by_program + if counts_sockets { by_sockets } else { 0 },
        };
        let before = self.last.replace(now).unwrap_or(now);
        let sums = &mut self.sums;
        sums.packets += now.packets.saturating_sub(before.packets);
        sums.drops += now.drops.saturating_sub(before.drops);
        sums.shared_drops += now.shared_drops.saturating_sub(before.shared_drops);
        sums.counted_by_router += now.counted_by_router.saturating_sub(before.counted_by_router);
        let unexplained = sums.shared_drops.saturating_sub(sums.counted_by_router);
        self.unexplained_drops = self.unexplained_drops.max(unexplained);
    }

    /// Frames that nothing else has counted as lost.
    pub fn dropped(&self) -> u64 {
        self.sums.drops + self.unexplained_drops
    }

    /// Frames that reached the device, whether or not it kept them.
    pub fn arrived(&self) -> u64 {
        self.sums.packets + self.dropped()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each reading is `dropped`, `fifo_errors`, `missed_errors`, and the sockets' own count.
    fn dropped(driver: &str, kernel_sees_frames: bool, readings: &[[u64; 4]]) -> u64 {
        let mut counters = DeviceCounters::default();
        counters.follow(Quirks::of(driver), kernel_sees_frames);
        for &[dropped, fifo_errors, missed_errors, by_router] in readings {
            counters.add(
                ReceiveCounts { dropped, fifo_errors, missed_errors, ..Default::default() },
                0,
                0,
                by_router,
            );
        }
        counters.dropped()
    }

    #[test]
    fn each_drop_is_counted_once() {
        assert_eq!(dropped("igb", false, &[[0, 100, 100, 0], [9, 130, 110, 0]]), 30);
        assert_eq!(dropped("i40e", false, &[[5, 0, 0, 0], [25, 0, 0, 7]]), 20);
        assert_eq!(dropped("virtio_net", false, &[[5, 0, 0, 1], [25, 0, 0, 8]]), 13);
        assert_eq!(dropped("ena", false, &[[5, 0, 0, 1], [25, 0, 0, 8]]), 20);
        assert_eq!(dropped("veth", false, &[[5, 0, 0, 0], [25, 0, 0, 0]]), 0);
    }

    #[test]
    fn neither_the_kernels_drops_nor_a_reset_is_a_loss() {
        assert_eq!(dropped("i40e", true, &[[5, 0, 0, 0], [25, 0, 0, 0]]), 0);
        assert_eq!(dropped("i40e", false, &[[0, 0, 50, 0], [0, 0, 0, 0], [0, 0, 4, 0]]), 4);
    }
}
