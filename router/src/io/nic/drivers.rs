//! What drivers need and do not announce, from the source of Linux 6.12 and 7.3.

/// Whether a driver's `rx_dropped` tells of frames that the router never got.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum RxDropped {
    /// It does not, or is not known to.
    #[default]
    Unused,
    BeforeXdp,
    /// It also has those that the XDP program dropped.
    BeforeAndInXdp,
    /// It has those too that a socket had no room for.
    UpToSockets,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Quirks {
    /// For a driver that cannot give XDP a frame in several buffers.
    pub largest_xdp_mtu: Option<u32>,
    /// It refuses a larger MTU as if it had no native XDP, so `xdp: auto` goes on in generic mode.
    pub hides_mtu_limit: bool,
    /// It sets a second queue aside for each one that is in use.
    pub needs_spare_channels: bool,
    /// It has zero-copy only on kernels that say what drivers offer.
    pub gained_zero_copy_late: bool,
    /// In Linux 6.18 its wake-up can miss the receiving half, which then never takes more frames.
    pub wakes_only_sender: bool,
    /// Above this MTU, its NIC takes frames of any length, and XDP gets the long ones in pieces.
    pub largest_enforced_mtu: Option<u32>,
    /// For a driver that cannot send a full frame with two VLAN tags in zero-copy.
    pub longest_header_bytes: Option<u32>,
    pub rx_dropped: RxDropped,
    /// Its errors include frames under 60 bytes. No wire carries those, and QEMU's model counts them yet keeps them.
    pub counts_runts: bool,
    /// A count of drops that only `ethtool -S` shows.
    pub private_drops: Option<&'static str>,
}

impl Quirks {
    pub fn of(driver: &str) -> Self {
        let none = Self::default();
        let intel_gigabit = Self { counts_runts: true, private_drops: Some("rx_long_length_errors"), ..none };
        match driver {
            "e1000" | "e1000e" => intel_gigabit,
            "ena" => Self {
                largest_xdp_mtu: Some(3498),
                needs_spare_channels: true,
                rx_dropped: RxDropped::BeforeAndInXdp,
                ..none
            },
            "i40e" => Self { rx_dropped: RxDropped::BeforeXdp, ..none },
            // Its own count, unlike the kernel's of the same name, has only the device's drops.
            "ice" => Self { private_drops: Some("rx_dropped"), ..none },
            "mlx5_core" => Self { longest_header_bytes: Some(18), rx_dropped: RxDropped::BeforeXdp, ..none },
            "igb" => Self {
                largest_xdp_mtu: Some(3046),
                gained_zero_copy_late: true,
                wakes_only_sender: true,
                largest_enforced_mtu: Some(1510),
                ..intel_gigabit
            },
            "igc" => Self { largest_xdp_mtu: Some(1500), hides_mtu_limit: true, ..intel_gigabit },
            "ixgbe" => {
                Self { largest_xdp_mtu: Some(3050), private_drops: Some("rx_no_dma_resources"), ..none }
            }
            "virtio_net" => Self { gained_zero_copy_late: true, rx_dropped: RxDropped::UpToSockets, ..none },
            _ => none,
        }
    }
}
