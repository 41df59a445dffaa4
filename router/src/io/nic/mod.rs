//! What an interface's driver offers, and what it needs. The doctor and the router both judge by this.

mod drivers;
mod drops;
mod xdp_features;

use std::{fs, io};

use crate::RouterError;
use crate::io::interface::Interface;
use crate::io::syscalls::{self, Channels};
use xdp_features::XdpFeatures;

pub(crate) use drivers::Quirks;
pub(crate) use drops::DeviceCounters;

pub(crate) struct Nic<'a> {
    interface: &'a Interface,
    pub driver: String,
    pub quirks: Quirks,
    /// `None` before Linux 6.3.
    features: Option<XdpFeatures>,
}

impl<'a> Nic<'a> {
    pub fn of(interface: &'a Interface) -> Self {
        let driver = syscalls::driver_name(&interface.name).unwrap_or_else(|_| "unknown".to_owned());
        Self { interface, quirks: Quirks::of(&driver), driver, features: xdp_features::of(interface.index) }
    }

    /// `None` if the kernel does not say.
    pub fn has_native_xdp(&self) -> Option<bool> {
        self.features.map(|features| features.native)
    }

    /// The setting that keeps a driver with native XDP from attaching a program.
    pub fn native_obstacle(&self) -> Option<RouterError> {
        let channels = syscalls::channels(&self.interface.name).unwrap_or_default();
        self.native_obstacle_with(channels)
    }

    fn native_obstacle_with(&self, channels: Channels) -> Option<RouterError> {
        let Interface { name, mtu, .. } = self.interface.clone();
        if let Some(most) = self.quirks.largest_xdp_mtu.filter(|&most| mtu > most) {
            return Some(RouterError::MtuTooLargeForXdp { name, mtu, most });
        }
        let most = channels.most_combined / 2;
        let lacks_channels = self.quirks.needs_spare_channels && channels.receive_queues > most;
        lacks_channels.then_some(RouterError::NoSpareChannels { name, most })
    }

    /// For an MTU at which the NIC no longer keeps longer frames out.
    pub fn long_frames_warning(&self) -> Option<String> {
        let Interface { name, mtu, .. } = self.interface;
        let most = self.quirks.largest_enforced_mtu.filter(|most| mtu > most)?;
        Some(format!(
            "above an MTU of {most}, `{name}` gives XDP a frame of over 3072 bytes in pieces, and the last is forwarded \
             as garbage; keep its far end's MTU at {mtu} or less"
        ))
    }

    /// Why it cannot be zero-copy, where that is known without trying.
    pub fn zero_copy_obstacle(&self) -> Option<&'static str> {
        if self.interface.is_veth() || self.interface.is_tap() {
            return Some("veths and taps only copy");
        }
        let may_offer = match self.features {
            Some(features) => features.zero_copy,
            None => self.interface.is_hardware() && !self.quirks.gained_zero_copy_late,
        };
        if !may_offer {
            return Some("its driver does not offer that on this kernel");
        }
        if self.is_virtio_without_dma() {
            return Some("virtio-net needs `iommu_platform=on,disable-legacy=on` on QEMU's device for that");
        }
        let chains_frames = self.features.is_some_and(|features| features.zero_copy_chains);
        (self.interface.is_jumbo() && !chains_frames).then_some("its driver cannot be at a jumbo MTU")
    }

    /// The driver claims zero-copy whatever the device, but can map memory only under Xen or with
    /// `VIRTIO_F_ACCESS_PLATFORM`.
    fn is_virtio_without_dma(&self) -> bool {
        const ACCESS_PLATFORM_BIT: usize = 33;
        let Some(device) = self.interface.parent_device.as_ref().filter(|_| self.driver == "virtio_net")
        else {
            return false;
        };
        let bits = fs::read(format!("/sys/bus/virtio/devices/{device}/features")).unwrap_or_default();
        let is_xen = fs::read_to_string("/sys/hypervisor/type").is_ok_and(|kind| kind.trim() == "xen");
        bits.get(ACCESS_PLATFORM_BIT) == Some(&b'0') && !is_xen
    }
}

/// The entries in each of the NIC's own receive rings; zero if the driver does not say.
pub(crate) fn ring_frames(interface: &Interface) -> usize {
    syscalls::receive_ring_entries(&interface.name).unwrap_or_default() as usize
}

/// An interface's active receive queues. A driver that does not say counts as having one.
pub(crate) fn receive_queues(interface: &Interface) -> io::Result<u32> {
    match syscalls::channels(&interface.name) {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
        outcome => Ok(outcome?.receive_queues.max(1)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn obstacle(driver: &str, mtu: u32, receive_queues: u32) -> Option<String> {
        let interface = Interface::hardware("eth1", mtu);
        let nic = Nic {
            interface: &interface,
            driver: driver.to_owned(),
            quirks: Quirks::of(driver),
            features: None,
        };
        nic.native_obstacle_with(Channels { receive_queues, most_combined: 8 }).map(|error| error.to_string())
    }

    #[test]
    fn ena_needs_half_its_channels_free_and_its_mtu_is_blamed_only_when_at_fault() {
        assert_eq!(obstacle("ena", 1500, 4), None);
        let busy = obstacle("ena", 1500, 5).unwrap();
        assert!(busy.contains("`ethtool -L eth1 combined 4`") && !busy.contains("MTU"), "{busy}");
        assert!(obstacle("ena", 9001, 4).unwrap().contains("MTU of 9001"));
        assert_eq!(obstacle("ice", 9000, 8), None);
    }
}
