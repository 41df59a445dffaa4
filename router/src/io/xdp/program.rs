//! Loads a program from `bpf/` for one port, and attaches it to whichever interface is that port.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::BorrowedFd;

use aya::maps::{Array, Map, MapData, MapError, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{self, Xdp};
use aya::{Ebpf, EbpfLoader, Pod};
use caps::{CapSet, Capability};
use narrows_formats::budget::{LARGEST_PLAIN_MTU, MOST_PORTS, STANDARD_MTU};

use crate::datapath::port::{FilterCounts, FilterMeter};
use crate::error::root_cause;
use crate::io::interface::Interface;
use crate::io::nic::Nic;
use crate::io::syscalls;
use crate::{Bypassed, Mode, RouterError, XdpMode};

const BRIDGE: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bridge.o"));
const ROUTE: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/route.o"));

const PLAIN_FUNCTION: &str = "narrows";
const MULTI_BUFFER_FUNCTION: &str = "narrows_jumbo";

/// `struct counters`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Counters {
    unserved: u64,
    queues_seen: u64,
    passed: u64,
    /// By egress port, in the order of [`Bypassed`]'s fields.
    bypassed: [[u64; 3]; MOST_PORTS],
}

/// `struct settings`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Settings {
    salt: u64,
    ifindexes: [u32; MOST_PORTS],
    mtus: [u32; MOST_PORTS],
    ports: u32,
    merged_above_bytes: u32,
    mac: [u8; 6],
    padding: u16,
}

// SAFETY: it holds only integers, with no padding between them.
unsafe impl Pod for Counters {}
// SAFETY: likewise.
unsafe impl Pod for Settings {}

/// It outlasts the program's attachments.
fn meter(map: Array<MapData, Counters>) -> FilterMeter {
    let by_reason = |[unresolved, too_big, options]: [u64; 3]| {
        let mut bypassed = Bypassed::default();
        bypassed.unresolved = unresolved;
        bypassed.too_big = too_big;
        bypassed.options = options;
        bypassed
    };
    Box::new(move || {
        let Counters { unserved, queues_seen, passed, bypassed } =
            map.get(&0, 0).map_err(RouterError::system("read the XDP program's counters"))?;
        Ok(FilterCounts { unserved, queues_seen, passed, bypassed: bypassed.map(by_reason) })
    })
}

/// While it is attached and has no socket, it drops what it would give the router.
pub(crate) struct Program {
    attachment: Option<(FdLink, XdpMode)>,
    object: Ebpf,
    function: &'static str,
    sockets: XskMap<MapData>,
    /// Only for routing.
    settings: Option<Array<MapData, Settings>>,
}

impl Program {
    /// With `for_long_frames` it accepts frames in several buffers, where the kernel can (Linux 5.18).
    pub fn load(mode: Mode, for_long_frames: bool) -> Result<(Self, FilterMeter), RouterError> {
        if for_long_frames {
            match Self::load_function(mode, MULTI_BUFFER_FUNCTION) {
                Err(RouterError::System { cause, .. }) if cause.raw_os_error() == Some(libc::EINVAL) => {}
                outcome => return outcome,
            }
        }
        Self::load_function(mode, PLAIN_FUNCTION)
    }

    fn load_function(mode: Mode, function: &'static str) -> Result<(Self, FilterMeter), RouterError> {
        const LOAD: &str = "load the XDP program";
        let code = if mode == Mode::Route { ROUTE } else { BRIDGE };
        let mut object = EbpfLoader::new().btf(None).load(code).map_err(RouterError::system(LOAD))?;
        xdp_function(&mut object, function)?.load().map_err(|error| {
            match root_cause(&error).raw_os_error() {
                // Without CAP_PERFMON, the verifier allows no sums on a packet's pointers.
                Some(libc::EACCES)
                    if !caps::has_cap(None, CapSet::Effective, Capability::CAP_PERFMON).unwrap_or(true) =>
                {
                    RouterError::NotPermitted { action: LOAD.to_owned() }
                }
                _ => RouterError::system(LOAD)(error),
            }
        })?;
        let (sockets, counters) = (take_map(&mut object, "sockets")?, take_map(&mut object, "counters")?);
        let settings = (mode == Mode::Route).then(|| take_map(&mut object, "settings")).transpose()?;
        Ok((Self { attachment: None, object, function, sockets, settings }, meter(counters)))
    }

    pub fn attach(&mut self, interface: &Interface, wanted: XdpMode) -> Result<(), RouterError> {
        if interface.is_jumbo() && self.function == PLAIN_FUNCTION {
            return Err(interface.mtu_above(LARGEST_PLAIN_MTU));
        }
        let program = xdp_function(&mut self.object, self.function)?;
        let mut attach = |mode| link(program, interface.index, mode).map(|link| (link, mode));
        let attached = match wanted {
            // A veth is faster in generic mode, which only merged segments rule out.
            XdpMode::Auto if interface.receives_single_segments() => attach(XdpMode::Generic),
            XdpMode::Auto => attach(XdpMode::Native).or_else(|cause| match cause.raw_os_error() {
                Some(libc::EOPNOTSUPP) => attach(XdpMode::Generic),
                _ => Err(cause),
            }),
            mode => attach(mode),
        };
        self.attachment = Some(attached.map_err(|cause| explain(interface, cause))?);
        Ok(())
    }

    pub fn detach(&mut self) {
        self.attachment = None;
    }

    /// Native or generic, while it is attached.
    pub fn mode(&self) -> Option<XdpMode> {
        self.attachment.as_ref().map(|&(_, mode)| mode)
    }

    /// A tap hands what a guest has merged to generic XDP, whatever the mode.
    pub fn may_see_merged_segments(&self, interface: &Interface) -> bool {
        interface.is_tap() || self.mode() == Some(XdpMode::Generic)
    }

    /// Sends a queue's frames to `socket`, until that closes.
    pub fn redirect(&mut self, queue: u32, socket: BorrowedFd) -> Result<(), RouterError> {
        self.sockets.set(queue, socket, 0).map_err(RouterError::system("give the XDP program its socket"))
    }

    /// Stops sending frames to the first `queues` sockets.
    pub fn forget_sockets(&mut self, queues: u32) {
        // The sockets of a removed interface have already left the map.
        (0..queues).for_each(|queue| _ = self.sockets.unset(queue));
    }

    /// Tells a routing program of its own interface, and of every port's index and MTU. It forgets
    /// the hops that it has learnt.
    pub fn inform(&mut self, own: &Interface, ports: &[(u32, u32)]) -> Result<(), RouterError> {
        let settings = Settings {
            salt: RandomState::new().hash_one(own.index),
            ifindexes: std::array::from_fn(|port| ports.get(port).map_or(0, |&(index, _)| index)),
            mtus: std::array::from_fn(|port| ports.get(port).map_or(0, |&(_, mtu)| mtu)),
            ports: ports.len() as u32,
            merged_above_bytes: if self.may_see_merged_segments(own) { own.mtu } else { u32::MAX },
            mac: own.mac,
            padding: 0,
        };
        let Some(map) = &mut self.settings else { return Ok(()) };
        map.set(0, settings, 0).map_err(RouterError::system("tell the XDP program of the ports"))
    }
}

fn xdp_function<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp, RouterError> {
    let program = object.program_mut(name).ok_or_else(|| missing(name))?;
    program.try_into().map_err(RouterError::system("find the XDP program"))
}

fn take_map<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<M, RouterError> {
    let map = object.take_map(name).ok_or_else(|| missing(name))?;
    map.try_into().map_err(RouterError::system("open the XDP program's map"))
}

fn link(program: &mut Xdp, index: u32, mode: XdpMode) -> io::Result<FdLink> {
    let mode = if mode == XdpMode::Generic { programs::XdpMode::Skb } else { programs::XdpMode::Driver };
    let id = program.attach_to_if_index(index, mode).map_err(|error| root_cause(&error))?;
    let link = program.take_link(id).map_err(|error| root_cause(&error))?;
    // On an old kernel aya falls back to netlink, whose attachment would outlive `kill -9`.
    link.try_into().map_err(|_| io::Error::from_raw_os_error(libc::ENOSYS))
}

/// The kernel gives only an errno, not the driver's reason.
fn explain(interface: &Interface, cause: io::Error) -> RouterError {
    let name = interface.name.clone();
    let errno = cause.raw_os_error().unwrap_or_default();
    if let Some(obstacle) =
        Nic::of(interface).native_obstacle().filter(|_| [libc::EINVAL, libc::EOPNOTSUPP].contains(&errno))
    {
        return obstacle;
    }
    let cure = match errno {
        libc::EPERM => {
            return RouterError::NotPermitted { action: format!("attach an XDP program to `{name}`") };
        }
        libc::ERANGE if interface.is_veth() => {
            "its peer's MTU is far above its own, or too large for this kernel; make them equal with `ip link set dev NAME mtu 1500`"
        }
        libc::ENOSPC if interface.is_veth() => {
            "its peer sends on more queues than it receives on; run `ethtool -L PEER tx 1`"
        }
        libc::EBUSY | libc::EEXIST => "another program got there first; see `ip -details link`",
        libc::EOPNOTSUPP => "its driver has no native XDP as it is set up; set `xdp: generic`",
        libc::ENOSYS => "attachments that end with the process need Linux 5.9 or later",
        libc::ENOMEM | libc::ENOSPC => {
            "its driver needs spare queues for XDP; use fewer with `ethtool -L NAME combined 4`, or set `xdp: generic`"
        }
        _ if syscalls::offloads(&name).is_ok_and(|offloads| offloads.lro) => {
            "drivers refuse XDP with LRO; run `ethtool -K NAME lro off`"
        }
        libc::EINVAL if interface.is_jumbo() => return interface.mtu_above(LARGEST_PLAIN_MTU),
        _ if interface.mtu > STANDARD_MTU => {
            "its driver may refuse XDP at this MTU; run `ip link set dev NAME mtu 1500`, or set `driver: packet` for this port"
        }
        _ => {
            "`dmesg` may say why; turn off SR-IOV, DCB and `rx-gro-hw`, or set `xdp: generic`, or `driver: packet` for this port"
        }
    };
    RouterError::Attach { name, cause, cure }
}

fn missing(part: &str) -> RouterError {
    RouterError::System {
        action: format!("find the XDP object's {part}"),
        cause: io::ErrorKind::NotFound.into(),
    }
}
