//! AF_XDP ports. Everything here is held by a descriptor, so the kernel undoes it on any exit.

mod program;
#[allow(unsafe_code)]
mod rings;
#[allow(unsafe_code)]
mod syscalls;

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use narrows_aqm::units::Size;

use crate::budget::Budget;
use crate::error::shell_word;
use crate::interface::Interface;
use crate::{Cores, PortSetup, RouterConfig, RouterError, Setup, XdpMode};
use program::{Program, UnservedCounter};
pub(crate) use rings::{Sockets, XdpReceiver, XdpTransmitter};

/// The kernel's headroom, and an Ethernet header with two VLAN tags.
const CHUNK_OVERHEAD_BYTES: u32 = 256 + 22;
/// The kernel frees a dead process's sockets and programs a little after the process.
const RELEASE_PATIENCE: Duration = Duration::from_millis(1500);

struct Port {
    interface: Interface,
    program: Program,
    _promiscuous: OwnedFd,
}

/// Two interfaces, taken over.
pub(crate) struct Attached {
    ports: Vec<Port>,
    budget: Budget,
    umem: rings::FrameMemory,
    zero_copy: bool,
}

/// One direction's ends.
pub(crate) struct Path<'umem> {
    pub egress: Interface,
    pub receiver: XdpReceiver<'umem>,
    pub receive_loss: ReceiveLoss,
    pub link_frames: usize,
    pub transmitter: XdpTransmitter<'umem>,
}

/// Counts the frames that reached a port but not its receive ring.
pub(crate) struct ReceiveLoss {
    socket: OwnedFd,
    unserved: UnservedCounter,
}

impl ReceiveLoss {
    pub fn total(&self) -> Result<u64, RouterError> {
        let dropped = syscalls::receive_drops(self.socket.as_fd());
        Ok(dropped.map_err(RouterError::system("read a socket's counters"))? + self.unserved.read()?)
    }
}

impl Attached {
    /// `config` has its defaults filled in.
    pub fn open(config: &RouterConfig) -> Result<(Self, Sockets), RouterError> {
        let find = |(name, _): &(String, _)| Interface::for_port(name);
        let interfaces: Vec<_> = patiently(|| config.ports.0.iter().map(find).collect())?;
        let budget = Budget::new(config, chunk_bytes(&interfaces)?)?;
        check_free_memory(budget.memory())?;
        let take_over = |interface: &Interface| Port::take_over(interface, config.xdp);
        let ports = interfaces.iter().map(take_over).collect::<Result<Vec<_>, _>>()?;

        let bind = |force_copy| patiently(|| rings::bind(&interfaces, &budget, force_copy));
        let is_generic = ports.iter().any(|port| port.program.mode() == XdpMode::Generic);
        let (umem, sockets) = match bind(is_generic) {
            // One UMEM cannot mix modes: if only the first port has zero-copy, both must copy.
            Err(RouterError::System { .. }) if !is_generic => bind(true)?,
            outcome => outcome?,
        };
        let zero_copy = sockets.is_zero_copy();
        Ok((Self { ports, budget, umem, zero_copy }, sockets))
    }

    pub fn setup(&self, cores: Cores) -> Setup {
        let describe = |port: &Port| PortSetup {
            name: port.interface.name.clone(),
            xdp: port.program.mode(),
            zero_copy: self.zero_copy,
        };
        let mut warnings: Vec<_> = self.ports.iter().flat_map(Port::warnings).collect();
        if let [first, second] = &self.ports[..]
            && first.interface.mtu != second.interface.mtu
        {
            warnings.push(format!(
                "the ports' MTUs differ ({} and {}), and a bridge cannot fragment; make them equal",
                first.interface.mtu, second.interface.mtu
            ));
        }
        Setup {
            ports: self.ports.iter().map(describe).collect(),
            cores,
            memory: self.budget.memory(),
            warnings,
        }
    }

    /// Opens the way for frames, and returns the path to each port from the other.
    pub fn paths(&mut self, sockets: Sockets) -> Result<Vec<Path<'_>>, RouterError> {
        let mut paths = Vec::new();
        for (egress, (receiver, transmitter)) in
            sockets.into_lanes(&self.umem, &self.budget).into_iter().enumerate()
        {
            let socket =
                receiver.socket().try_clone_to_owned().map_err(RouterError::system("share a socket"))?;
            let unserved = self.ports[1 - egress].program.redirect_to(socket.as_fd())?;
            paths.push(Path {
                egress: self.ports[egress].interface.clone(),
                receiver,
                receive_loss: ReceiveLoss { socket, unserved },
                link_frames: self.budget.lanes[egress].link_frames,
                transmitter,
            });
        }
        Ok(paths)
    }
}

impl Port {
    fn take_over(interface: &Interface, mode: XdpMode) -> Result<Self, RouterError> {
        let name = &interface.name;
        let promiscuous = syscalls::hold_promiscuous(interface.index)
            .map_err(RouterError::system(format!("make `{name}` promiscuous")))?;
        let program = Program::attach(interface, mode)?;
        // Only now, because some drivers change their queues when a program is attached.
        let channels =
            syscalls::channels(name).map_err(RouterError::system(format!("count the queues of `{name}`")))?;
        let queues = channels.combined + channels.receive_only;
        if queues > 1 {
            let cure = if channels.combined > 0 { "combined 1" } else { "rx 1 tx 1" };
            return Err(RouterError::TooManyQueues { name: name.clone(), queues, cure });
        }
        Ok(Self { interface: interface.clone(), program, _promiscuous: promiscuous })
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let (name, word) = (&self.interface.name, shell_word(&self.interface.name));
        let no_carrier = (!self.interface.has_carrier)
            .then(|| format!("`{name}` has no carrier, so what leaves by it is lost; bring up its far end"));
        let has_address = self.interface.has_address.then(|| {
            format!("`{name}` has an IP address, which is out of reach while the router runs; move it to another interface")
        });
        let is_generic = (self.program.mode() == XdpMode::Generic).then(|| {
            format!(
                "`{name}` uses generic XDP, which loses merged segments; run `ethtool -K {word} gro off lro off`, \
                 and `ethtool -K PEER tso off gso off` if it is a veth"
            )
        });
        [no_carrier, has_address, is_generic].into_iter().flatten()
    }
}

fn chunk_bytes(interfaces: &[Interface]) -> Result<u32, RouterError> {
    let Some(widest) = interfaces.iter().max_by_key(|interface| interface.mtu) else {
        return Ok(Budget::SMALL_CHUNK_BYTES);
    };
    let sizes = [Budget::SMALL_CHUNK_BYTES, Budget::LARGE_CHUNK_BYTES];
    sizes.into_iter().find(|chunk| widest.mtu <= chunk - CHUNK_OVERHEAD_BYTES).ok_or(
        RouterError::MtuTooLarge {
            name: widest.name.clone(),
            mtu: widest.mtu,
            most: Budget::LARGE_CHUNK_BYTES - CHUNK_OVERHEAD_BYTES,
        },
    )
}

/// Locking more than is free would not fail: it would wake the out-of-memory killer.
fn check_free_memory(memory: Size) -> Result<(), RouterError> {
    let table = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let available = table.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.parse::<Size>().ok());
    match available.into_iter().chain(container_limit()).min() {
        Some(available) if available < memory => Err(RouterError::NotEnoughMemory {
            memory,
            available: Size::from_bytes(available.bytes() >> 20 << 20),
        }),
        _ => Ok(()),
    }
}

/// The memory limit of this process's own control group, if it has one.
fn container_limit() -> Option<Size> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
    let limit = std::fs::read_to_string(format!("/sys/fs/cgroup{group}/memory.max")).ok()?;
    limit.trim().parse().ok().map(Size::from_bytes)
}

/// Retries while the obstacle may be the remains of a router that has just been killed.
fn patiently<T>(mut attempt: impl FnMut() -> Result<T, RouterError>) -> Result<T, RouterError> {
    let deadline = Instant::now() + RELEASE_PATIENCE;
    loop {
        match attempt() {
            Err(RouterError::ForeignProgram { .. } | RouterError::QueueBusy { .. })
                if Instant::now() < deadline =>
            {
                std::thread::sleep(Duration::from_millis(20));
            }
            outcome => return outcome,
        }
    }
}
