//! An AF_XDP port: its program, and its choice between zero-copy and copying.

use std::os::fd::BorrowedFd;

use narrows_formats::budget::{Device, LARGEST_SINGLE_BUFFER_MTU, MOST_QUEUES};
use nix::errno::Errno;

use super::bind::{BindError, Binding, bind};
use super::program::Program;
use crate::datapath::frames::{Depot, Unreturned};
use crate::datapath::packet::TAGGED_HEADER_BYTES;
use crate::datapath::port::Bound;
use crate::io::driver::{Opened, PortDriver};
use crate::io::interface::Interface;
use crate::io::nic::{self, Nic};
use crate::{Driver, RouterConfig, RouterError, XdpMode, ZeroCopy};

struct XdpDriver {
    program: Program,
    mode: XdpMode,
    zero_copy: ZeroCopy,
    busy_poll: bool,
    /// How the NIC's driver refused zero-copy. It is not asked again until it is attached again.
    zero_copy_refusal: Option<Errno>,
}

pub(crate) fn open(name: &str, config: &RouterConfig, largest_mtu: u32) -> Result<Opened, RouterError> {
    let (program, filter) = Program::load(config.mode, largest_mtu > LARGEST_SINGLE_BUFFER_MTU)?;
    let driver = XdpDriver {
        program,
        mode: config.xdp,
        zero_copy: config.zero_copy_of(name),
        busy_poll: config.busy_poll,
        zero_copy_refusal: None,
    };
    Ok(Opened { driver: Box::new(driver), filter: Some(filter) })
}

impl XdpDriver {
    /// An error if zero-copy is required, and is known not to be had.
    fn tries_zero_copy(&self, interface: &Interface, frames_suit: bool) -> Result<bool, RouterError> {
        if self.zero_copy == ZeroCopy::Off {
            return Ok(false);
        }
        let is_generic = self.program.may_see_merged_segments(interface);
        let obstacle = (Nic::of(interface).zero_copy_obstacle())
            .or(is_generic.then_some("its driver would attach XDP only in generic mode"))
            .or((!frames_suit).then_some("frames were sized for copying, until a restart"));
        match obstacle {
            Some(reason) if self.zero_copy == ZeroCopy::Required => {
                Err(no_zero_copy(interface, reason.to_owned()))
            }
            _ => Ok(obstacle.is_none() && self.zero_copy_refusal.is_none()),
        }
    }
}

impl PortDriver for XdpDriver {
    fn attach(&mut self, interface: &Interface) -> Result<(), RouterError> {
        self.zero_copy_refusal = None;
        self.program.attach(interface, self.mode)
    }

    fn detach(&mut self) {
        self.program.detach();
    }

    fn is_attached_to(&self, found: &Interface) -> bool {
        found.xdp_program.is_some()
    }

    fn count_queues(&self, interface: &Interface) -> Result<u32, RouterError> {
        let name = &interface.name;
        match nic::receive_queues(interface) {
            Ok(queues) if queues > MOST_QUEUES => {
                Err(RouterError::TooManyQueues { name: name.clone(), queues })
            }
            queues => queues.map_err(RouterError::system(format!("count the queues of `{name}`"))),
        }
    }

    fn device(&self, interface: &Interface) -> Result<Device, RouterError> {
        let may_be_zero_copy = self.tries_zero_copy(interface, true)?;
        Ok(Device {
            queues: self.count_queues(interface)?,
            zero_copy_ring_frames: may_be_zero_copy.then(|| nic::ring_frames(interface)),
            ..Device::plain(Some(Driver::Xdp), interface.mtu)
        })
    }

    fn bind<'arena>(
        &mut self,
        interface: &Interface,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
        unreturned: &mut Unreturned<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let quirks = Nic::of(interface).quirks;
        let binding = Binding {
            queues: device.queues,
            fill_frames: (fill_frames / device.queues as usize).max(1),
            busy_poll: self.busy_poll,
            polls_to_wake: quirks.wakes_only_sender,
            longest_header_bytes: quirks.longest_header_bytes.unwrap_or(TAGGED_HEADER_BYTES as u32),
            zero_copy: self.tries_zero_copy(interface, device.zero_copy_ring_frames.is_some())?,
            may_merge: self.program.may_see_merged_segments(interface),
        };
        match bind(interface, binding, depot, unreturned) {
            Err(BindError::Refused(errno)) if binding.zero_copy => {
                if self.zero_copy == ZeroCopy::Required {
                    return Err(no_zero_copy(interface, refusal_reason(errno)));
                }
                self.zero_copy_refusal = Some(errno);
                self.bind(interface, device, fill_frames, depot, unreturned)
            }
            outcome => outcome.map_err(|error| error.explain(interface)),
        }
    }

    fn start_queue(&mut self, queue: u32, receiver: BorrowedFd) -> Result<(), RouterError> {
        self.program.redirect(queue, receiver)
    }

    fn stop_queues(&mut self, count: u32) {
        self.program.forget_sockets(count);
    }

    fn inform(&mut self, own: &Interface, ports: &[(u32, u32)]) -> Result<(), RouterError> {
        self.program.inform(own, ports)
    }

    fn xdp_mode(&self) -> Option<XdpMode> {
        self.program.mode()
    }

    /// For a NIC's driver that has zero-copy, and would not use it.
    fn warning(&self, interface: &Interface) -> Option<String> {
        let errno = self.zero_copy_refusal.filter(|&errno| errno != Errno::EOPNOTSUPP)?;
        Some(format!("`{}` copies, because {}", interface.name, refusal_reason(errno)))
    }
}

fn no_zero_copy(interface: &Interface, reason: String) -> RouterError {
    RouterError::NoZeroCopy { name: interface.name.clone(), reason }
}

fn refusal_reason(errno: Errno) -> String {
    let hint = match errno {
        Errno::EINVAL => "; it may need fewer queues, each one `combined` (see `ethtool -L`)",
        _ => "",
    };
    format!("its driver refused zero-copy ({}){hint}", errno.desc())
}
