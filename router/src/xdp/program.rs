//! Loads `bpf/redirect.c` and attaches it to one interface.

use std::io;
use std::os::fd::BorrowedFd;

use aya::maps::{Array, Map, MapData, XskMap};
use aya::programs::links::FdLink;
use aya::programs::{self, Xdp};
use aya::{Ebpf, EbpfLoader};

use crate::error::root_cause;
use crate::interface::Interface;
use crate::{RouterError, XdpMode};

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/redirect.o"));

/// An attached program. Until it is given a socket, it drops every frame.
pub(super) struct Program {
    _link: FdLink,
    object: Ebpf,
    mode: XdpMode,
}

/// Counts frames for which the program had no socket.
pub(super) struct UnservedCounter(Array<MapData, u64>);

impl UnservedCounter {
    pub fn read(&self) -> Result<u64, RouterError> {
        self.0.get(&0, 0).map_err(RouterError::system("read the XDP program's counter"))
    }
}

impl Program {
    pub fn attach(interface: &Interface, wanted: XdpMode) -> Result<Self, RouterError> {
        const LOAD: &str = "load the XDP program";
        let mut object = EbpfLoader::new().btf(None).load(OBJECT).map_err(RouterError::system(LOAD))?;
        let program = object.program_mut("narrows").ok_or_else(|| missing("program"))?;
        let program: &mut Xdp = program.try_into().map_err(RouterError::system(LOAD))?;
        program.load().map_err(RouterError::system(LOAD))?;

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
        let (link, mode) = attached.map_err(|cause| explain(&interface.name, cause))?;
        Ok(Self { _link: link, object, mode })
    }

    /// Native or generic.
    pub fn mode(&self) -> XdpMode {
        self.mode
    }

    /// Sends the interface's frames to `socket` from now on.
    pub fn redirect_to(&mut self, socket: BorrowedFd) -> Result<UnservedCounter, RouterError> {
        const ACTION: &str = "give the XDP program its socket";
        let sockets = self.object.map_mut("sockets").ok_or_else(|| missing("socket map"))?;
        XskMap::try_from(sockets)
            .and_then(|mut map| map.set(0, socket, 0))
            .map_err(RouterError::system(ACTION))?;
        let unserved: Map = self.object.take_map("unserved").ok_or_else(|| missing("counter"))?;
        unserved.try_into().map(UnservedCounter).map_err(RouterError::system(ACTION))
    }
}

fn link(program: &mut Xdp, index: u32, mode: XdpMode) -> io::Result<FdLink> {
    let mode = if mode == XdpMode::Generic { programs::XdpMode::Skb } else { programs::XdpMode::Driver };
    let id = program.attach_to_if_index(index, mode).map_err(|error| root_cause(&error))?;
    let link = program.take_link(id).map_err(|error| root_cause(&error))?;
    // On an old kernel aya falls back to netlink, whose attachment would outlive `kill -9`.
    link.try_into().map_err(|_| io::Error::from_raw_os_error(libc::ENOSYS))
}

/// The kernel gives only an errno, not the driver's reason.
fn explain(name: &str, cause: io::Error) -> RouterError {
    let cure = match cause.raw_os_error() {
        Some(libc::EPERM) => {
            return RouterError::NotPermitted { action: format!("attach an XDP program to `{name}`") };
        }
        Some(libc::ERANGE) => {
            "its MTU, or its peer's, is too large; lower both with `ip link set NAME mtu 1500`"
        }
        Some(libc::ENOSPC) => "its peer sends on more queues than it receives on; run `ethtool -L PEER tx 1`",
        Some(libc::EBUSY | libc::EEXIST) => "another program got there first; see `ip -details link`",
        Some(libc::EOPNOTSUPP) => "its driver has no native XDP; set `xdp: generic`",
        Some(libc::ENOSYS) => "attachments that end with the process need Linux 5.9 or later",
        _ => "check that its MTU is 1500 and that LRO is off, or set `xdp: generic`",
    };
    RouterError::Attach { name: name.to_owned(), cause, cure }
}

fn missing(part: &str) -> RouterError {
    RouterError::System {
        action: format!("find the XDP object's {part}"),
        cause: io::ErrorKind::NotFound.into(),
    }
}
