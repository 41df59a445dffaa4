//! Answers one front end's requests, and keeps the workers' rings in step with them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{EpollEvent, EpollFlags};
use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserShMemConfig, VhostUserSharedMsg,
    VhostUserSingleMemoryRegion, VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    Error, GpuBackend, Result, VhostUserBackendReqHandlerMut, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};
use virtio_bindings::virtio_config::{
    VIRTIO_F_ANY_LAYOUT, VIRTIO_F_IN_ORDER, VIRTIO_F_RING_PACKED, VIRTIO_F_VERSION_1,
};
use virtio_bindings::virtio_net::{
    VIRTIO_NET_F_CSUM, VIRTIO_NET_F_GUEST_CSUM, VIRTIO_NET_F_GUEST_ECN, VIRTIO_NET_F_GUEST_TSO4,
    VIRTIO_NET_F_GUEST_TSO6, VIRTIO_NET_F_GUEST_USO4, VIRTIO_NET_F_GUEST_USO6, VIRTIO_NET_F_HOST_ECN,
    VIRTIO_NET_F_HOST_TSO4, VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_HOST_USO, VIRTIO_NET_F_MQ,
    VIRTIO_NET_F_MRG_RXBUF,
};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;

use super::fault::Fault;
use super::handover::{Handover, MOST_QUEUE_PAIRS, Rings};
use super::memory::GuestMemory;
use super::ring::{Ring, RingSettings};

const FEATURES: [u32; 17] = [
    VIRTIO_F_VERSION_1,
    VIRTIO_F_ANY_LAYOUT,
    VIRTIO_F_IN_ORDER,
    VIRTIO_RING_F_INDIRECT_DESC,
    VIRTIO_NET_F_MRG_RXBUF,
    VIRTIO_NET_F_MQ,
    VIRTIO_NET_F_CSUM,
    VIRTIO_NET_F_HOST_TSO4,
    VIRTIO_NET_F_HOST_TSO6,
    VIRTIO_NET_F_HOST_ECN,
    VIRTIO_NET_F_HOST_USO,
    VIRTIO_NET_F_GUEST_CSUM,
    VIRTIO_NET_F_GUEST_TSO4,
    VIRTIO_NET_F_GUEST_TSO6,
    VIRTIO_NET_F_GUEST_ECN,
    VIRTIO_NET_F_GUEST_USO4,
    VIRTIO_NET_F_GUEST_USO6,
];
const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();

#[derive(Clone, Default)]
struct RingState {
    settings: RingSettings,
    /// Where it stopped.
    base: u16,
    is_started: bool,
    is_enabled: bool,
}

/// Dropping it takes the rings away from the workers.
pub(super) struct Backend {
    handover: Arc<Handover>,
    features: u64,
    memory: Option<Arc<GuestMemory>>,
    /// The guest receives on the even ones, and sends on the odd.
    rings: Vec<RingState>,
    /// The rings on which the guest receives, and those on which it sends.
    pub running: [usize; 2],
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::ReqHandlerError(io::Error::other(fault))
    }
}

impl Backend {
    pub fn new(handover: Arc<Handover>) -> Self {
        let rings = vec![RingState::default(); 2 * MOST_QUEUE_PAIRS];
        Self { handover, features: 0, memory: None, rings, running: [0; 2] }
    }

    fn change_ring(&mut self, number: u32, change: impl FnOnce(&mut RingState)) -> Result<()> {
        change(self.rings.get_mut(number as usize).ok_or(Fault::TooManyQueues)?);
        self.apply()
    }

    /// Stops the workers' rings, and starts those that should now run. A ring's own memory has its position.
    fn apply(&mut self) -> Result<()> {
        let handover = Arc::clone(&self.handover);
        let mut slots = [handover.to_guest.lock(), handover.from_guest.lock()];
        self.running = [0; 2];
        let mut fault = None;
        for stopped in slots.iter_mut().filter_map(|slot| slot.take()) {
            fault = fault.or(stopped.fault);
            for ring in stopped.rings {
                self.rings[ring.number].base = ring.next;
                // Only those on which the guest sends were watched.
                ring.settings.kick.iter().for_each(|kick| _ = handover.kicks.delete(kick));
            }
        }
        fault.map_or(Ok(()), Err)?;
        for (direction, slot) in slots.iter_mut().enumerate() {
            **slot = self.start_rings(direction)?;
            self.running[direction] = slot.as_ref().map_or(0, |started| started.rings.len());
        }
        let sending = slots[1].iter().flat_map(|started| &started.rings);
        for kick in sending.filter_map(|ring| ring.settings.kick.as_ref()) {
            let edges = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
            handover.kicks.add(kick, edges).map_err(|_| Fault::NotAnEventfd)?;
        }
        Ok(())
    }

    fn start_rings(&self, direction: usize) -> std::result::Result<Option<Rings>, Fault> {
        // Without the protocol's extensions, a ring needs no enabling.
        let is_running =
            |ring: &RingState| ring.is_started && (ring.is_enabled || self.features & PROTOCOL_FEATURES == 0);
        let all = self.rings.iter().enumerate().skip(direction).step_by(2);
        let mut running = all.filter(|(_, ring)| is_running(ring)).peekable();
        let Some(memory) = self.memory.clone().filter(|_| running.peek().is_some()) else { return Ok(None) };
        if self.features & 1 << VIRTIO_F_VERSION_1 == 0 {
            return Err(Fault::Legacy);
        }
        let rings = running.map(|(number, ring)| Ring::start(number, ring.settings.clone(), &memory));
        let rings = rings.collect::<std::result::Result<_, _>>()?;
        memory.check()?;
        Ok(Some(Rings { memory, rings, features: self.features, fault: None }))
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        let _ = self.reset_device();
    }
}

/// A worker writes to these, and anything but an eventfd could make it wait.
fn eventfd(file: Option<File>) -> Result<Option<Arc<File>>> {
    let Some(file) = file else { return Ok(None) };
    let kind = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
    if kind.is_ok_and(|kind| kind.as_os_str() != "anon_inode:[eventfd]") {
        return Err(Fault::NotAnEventfd.into());
    }
    fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).map_err(|_| Fault::NotAnEventfd)?;
    Ok(Some(file.into()))
}

/// Refuses the requests of features that are not offered.
macro_rules! not_offered {
    ($($request:ident($($argument:ty),*) -> $answer:ty;)*) => {
        $(fn $request(&mut self, $(_: $argument),*) -> Result<$answer> {
            Err(Error::InvalidOperation(stringify!($request)))
        })*
    };
}

impl VhostUserBackendReqHandlerMut for Backend {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn reset_owner(&mut self) -> Result<()> {
        self.reset_device()
    }

    fn reset_device(&mut self) -> Result<()> {
        self.rings.fill(RingState::default());
        self.apply()
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(FEATURES.iter().fold(PROTOCOL_FEATURES, |all, feature| all | 1 << feature))
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        if features & 1 << VIRTIO_F_RING_PACKED != 0 {
            return Err(Fault::PackedRings.into());
        }
        self.features = features;
        self.apply()
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::MQ)
    }

    fn set_protocol_features(&mut self, _features: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MOST_QUEUE_PAIRS as u64)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _postcopy_listening: Option<bool>,
    ) -> Result<Option<Vec<VhostUserMemoryRegionBase>>> {
        // Unmapping may be slow, so it waits until the workers have their rings again.
        let _old = self.memory.replace(GuestMemory::map(regions, files)?.into());
        self.apply().map(|()| None)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        let size =
            u16::try_from(size).ok().filter(|size| size.is_power_of_two()).ok_or(Fault::BadRingSize)?;
        self.change_ring(index, |ring| ring.settings.size = size)
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _flags: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _log: u64,
    ) -> Result<()> {
        self.change_ring(index, |ring| {
            ring.settings = RingSettings { descriptors, available, used, ..ring.settings.clone() };
        })
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.change_ring(index, |ring| ring.base = base as u16)
    }

    /// This is how a front end stops a ring.
    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        self.change_ring(index, |ring| ring.is_started = false)?;
        Ok(VhostUserVringState::new(index, self.rings[index as usize].base.into()))
    }

    /// And this is how it starts one.
    fn set_vring_kick(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let kick = eventfd(file)?;
        self.change_ring(index.into(), |ring| {
            ring.settings.kick = kick;
            ring.is_started = true;
        })
    }

    fn set_vring_call(&mut self, index: u8, file: Option<File>) -> Result<()> {
        let call = eventfd(file)?;
        self.change_ring(index.into(), |ring| ring.settings.call = call)
    }

    /// A fault closes the connection instead.
    fn set_vring_err(&mut self, _index: u8, _file: Option<File>) -> Result<()> {
        Ok(())
    }

    fn set_vring_enable(&mut self, index: u32, is_enabled: bool) -> Result<()> {
        self.change_ring(index, |ring| ring.is_enabled = is_enabled)
    }

    not_offered! {
        get_config(u32, u32, VhostUserConfigFlags) -> Vec<u8>;
        set_config(u32, &[u8], VhostUserConfigFlags) -> ();
        set_gpu_socket(GpuBackend) -> ();
        get_shared_object(VhostUserSharedMsg) -> File;
        get_inflight_fd(&VhostUserInflight) -> (VhostUserInflight, File);
        set_inflight_fd(&VhostUserInflight, File) -> ();
        get_max_mem_slots() -> u64;
        add_mem_region(&VhostUserSingleMemoryRegion, File, Option<bool>) -> Option<VhostUserMemoryRegionBase>;
        remove_mem_region(&VhostUserSingleMemoryRegion) -> ();
        set_device_state_fd(VhostTransferStateDirection, VhostTransferStatePhase, File) -> Option<File>;
        check_device_state() -> ();
        get_shmem_config() -> VhostUserShMemConfig;
        set_log_base(&VhostUserLog, File) -> ();
    }
}
