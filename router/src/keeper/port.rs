//! One port's hold on the interface that has its name.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nix::errno::Errno;

use super::health::{Counts, Health};
use crate::budget::Device;
use crate::frames::{Depot, QueueId, Unreturned};
use crate::interface::Interface;
use crate::nic::{self, DeviceCounters, Nic};
use crate::packet::TAGGED_HEADER_BYTES;
use crate::port::Bound;
use crate::shared::PortState;
use crate::xdp::{self, BindError, Counters, MOST_QUEUES, Program};
use crate::{Driver, Mode, PortSetup, RouterConfig, RouterError, XdpMode, ZeroCopy, packet_socket, syscalls};

pub(crate) struct Port<'arena> {
    /// As last seen.
    pub interface: Interface,
    wanted: Wanted,
    /// `None` on a packet socket.
    pub program: Option<Program>,
    pub is_attached: bool,
    promiscuous: Option<OwnedFd>,
    pub binding: Option<Binding>,
    /// How the driver refused zero-copy. It is not asked again until it is attached again.
    zero_copy_refusal: Option<Errno>,
    pub unreturned: Unreturned<'arena>,
    device_counters: DeviceCounters,
    /// `None` while it is not bound, or has no carrier.
    health: Option<Health>,
}

/// The settings that concern one port.
#[derive(Clone, Copy)]
struct Wanted {
    mode: Mode,
    xdp: XdpMode,
    zero_copy: ZeroCopy,
    busy_poll: bool,
}

/// What a port's sockets are bound to.
#[derive(Clone, Copy)]
pub(crate) struct Binding {
    interface_index: u32,
    queues: u32,
    is_zero_copy: bool,
    /// For each queue.
    fill_frames: usize,
    has_warned_of_rings: bool,
}

impl Binding {
    pub fn zero_copy_queue(&self, queue: u32) -> Option<QueueId> {
        self.is_zero_copy.then_some(QueueId { interface_index: self.interface_index, queue })
    }
}

impl<'arena> Port<'arena> {
    pub fn take_over(
        interface: Interface,
        config: &RouterConfig,
        for_long_frames: bool,
    ) -> Result<(Self, Option<Counters>), RouterError> {
        let has_xdp = config.driver_of(&interface.name) == Driver::Xdp;
        let (program, counters) =
            has_xdp.then(|| Program::load(config.mode, for_long_frames)).transpose()?.unzip();
        let zero_copy = config.zero_copy_of(&interface.name);
        let mut port = Self {
            interface,
            wanted: Wanted { mode: config.mode, xdp: config.xdp, zero_copy, busy_poll: config.busy_poll },
            program,
            is_attached: false,
            promiscuous: None,
            binding: None,
            zero_copy_refusal: None,
            unreturned: Unreturned::default(),
            device_counters: DeviceCounters::default(),
            health: None,
        };
        port.attach()?;
        Ok((port, counters))
    }

    pub fn attach(&mut self) -> Result<(), RouterError> {
        let Interface { name, index, .. } = &self.interface;
        let is_bridge = self.wanted.mode == Mode::Bridge;
        let promiscuous = is_bridge.then(|| syscalls::hold_promiscuous(*index)).transpose();
        let promiscuous = promiscuous.map_err(RouterError::system(format!("make `{name}` promiscuous")))?;
        if let Some(program) = &mut self.program {
            program.attach(&self.interface, self.wanted.xdp)?;
        }
        let kernel_sees_frames = !is_bridge || self.program.is_none();
        self.device_counters.follow(Nic::of(&self.interface).quirks, kernel_sees_frames);
        self.promiscuous = promiscuous;
        self.is_attached = true;
        self.zero_copy_refusal = None;
        Ok(())
    }

    /// Whether `found` is still the interface that was attached to. A new one may have the same index.
    pub fn still_has(&self, found: &Interface) -> bool {
        found.index == self.interface.index && (self.program.is_none() || found.xdp_program.is_some())
    }

    pub fn detach(&mut self) {
        self.program.iter_mut().for_each(Program::detach);
        self.promiscuous = None;
        self.is_attached = false;
    }

    /// Ask only after attaching: some drivers change their queues then.
    pub fn count_queues(&self) -> Result<u32, RouterError> {
        let name = &self.interface.name;
        match self.program.as_ref().map(|_| nic::receive_queues(&self.interface)) {
            None => Ok(1),
            Some(Ok(queues)) if queues > MOST_QUEUES => {
                Err(RouterError::TooManyQueues { name: name.clone(), queues })
            }
            Some(queues) => queues.map_err(RouterError::system(format!("count the queues of `{name}`"))),
        }
    }

    /// What it needs of the budget, now that it is attached.
    pub fn device(&self) -> Result<Device, RouterError> {
        let may_be_zero_copy = self.tries_zero_copy(true)?;
        Ok(Device {
            driver: if self.program.is_some() { Driver::Xdp } else { Driver::Packet },
            mtu: self.interface.mtu,
            queues: self.count_queues()?,
            zero_copy_ring_frames: may_be_zero_copy.then(|| nic::ring_frames(&self.interface)),
        })
    }

    /// An error if zero-copy is required, and is known not to be had.
    fn tries_zero_copy(&self, frames_suit: bool) -> Result<bool, RouterError> {
        let Some(program) = self.program.as_ref().filter(|_| self.wanted.zero_copy != ZeroCopy::Off) else {
            return Ok(false);
        };
        let is_generic = program.may_see_merged_segments(&self.interface);
        let obstacle = (Nic::of(&self.interface).zero_copy_obstacle())
            .or(is_generic.then_some("its driver would attach XDP only in generic mode"))
            .or((!frames_suit).then_some("frames were sized for copying, until a restart"));
        match obstacle {
            Some(reason) if self.wanted.zero_copy == ZeroCopy::Required => {
                Err(self.no_zero_copy(reason.to_owned()))
            }
            _ => Ok(obstacle.is_none() && self.zero_copy_refusal.is_none()),
        }
    }

    fn no_zero_copy(&self, reason: String) -> RouterError {
        RouterError::NoZeroCopy { name: self.interface.name.clone(), reason }
    }

    /// Shares `fill_frames` out among the queues of `device`, which is as the budget has it.
    pub fn bind(
        &mut self,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let bound = match self.program {
            Some(_) => self.bind_xdp(device, fill_frames, depot)?,
            None => packet_socket::bind(&self.interface, fill_frames, depot.region.geometry())
                .map_err(RouterError::system(format!("open a packet socket on `{}`", self.interface.name)))?,
        };
        self.unreturned.recall_expired(depot);
        self.binding = Some(Binding {
            interface_index: self.interface.index,
            queues: device.queues,
            is_zero_copy: bound.is_zero_copy,
            fill_frames: fill_frames / device.queues as usize,
            has_warned_of_rings: false,
        });
        self.health = None;
        Ok(bound)
    }

    fn bind_xdp(
        &mut self,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let quirks = Nic::of(&self.interface).quirks;
        let binding = xdp::Binding {
            queues: device.queues,
            fill_frames: (fill_frames / device.queues as usize).max(1),
            busy_poll: self.wanted.busy_poll,
            polls_to_wake: quirks.wakes_only_sender,
            longest_header_bytes: quirks.longest_header_bytes.unwrap_or(TAGGED_HEADER_BYTES as u32),
            zero_copy: self.tries_zero_copy(device.zero_copy_ring_frames.is_some())?,
            may_merge: self.may_see_merged_segments(),
        };
        match xdp::bind(&self.interface, binding, depot, &mut self.unreturned) {
            Err(BindError::Refused(errno)) if binding.zero_copy => {
                if self.wanted.zero_copy == ZeroCopy::Required {
                    return Err(self.no_zero_copy(refusal_reason(errno)));
                }
                self.zero_copy_refusal = Some(errno);
                self.bind_xdp(device, fill_frames, depot)
            }
            outcome => outcome.map_err(|error| error.explain(&self.interface)),
        }
    }

    /// For a driver that has zero-copy, and would not use it.
    pub fn zero_copy_warning(&self) -> Option<String> {
        let errno = self.zero_copy_refusal.filter(|&errno| errno != Errno::EOPNOTSUPP)?;
        Some(format!("`{}` copies, because {}", self.interface.name, refusal_reason(errno)))
    }

    pub fn bound_queues(&self) -> u32 {
        self.binding.map_or(0, |binding| binding.queues)
    }

    pub fn is_zero_copy(&self) -> bool {
        self.binding.is_some_and(|binding| binding.is_zero_copy)
    }

    pub fn may_see_merged_segments(&self) -> bool {
        self.program.as_ref().is_none_or(|program| program.may_see_merged_segments(&self.interface))
    }

    /// Counts the device's drops, and gives a sentence for each change in the port's health.
    pub fn examine(&mut self, state: &PortState) -> Result<Vec<String>, RouterError> {
        if !self.is_attached {
            return Ok(Vec::new());
        }
        state.collect_drops()?;
        let by_program = state.counters.as_ref().map(Counters::read).transpose()?;
        let (unserved, passed) = by_program.map_or((0, 0), |counts| (counts.unserved, counts.passed));
        self.device_counters.update(&self.interface, unserved, state.lost_at_sockets.load(Relaxed));
        state.lost_in_device.store(self.device_counters.dropped(), Relaxed);
        if self.binding.is_none() || !self.interface.has_carrier {
            self.health = None;
            return Ok(Vec::new());
        }
        let counts = Counts {
            arrived: self.device_counters.arrived(),
            device_drops: self.device_counters.dropped(),
            heard: state.activity.batches.load(Relaxed) + passed,
            sent: state.activity.sent.load(Relaxed),
            pending: state.activity.pending.load(Relaxed),
        };
        let now = Instant::now();
        let changes = self.health.get_or_insert_with(|| Health::new(now, counts)).look(now, counts);
        let ring_warning = self.ring_warning();
        let news = changes.into_iter().map(|change| change.describe(&self.describe(), self.wanted.busy_poll));
        Ok(news.chain(ring_warning).collect())
    }

    /// Once, when the NIC has gained queues or longer rings than its frames can fill.
    fn ring_warning(&mut self) -> Option<String> {
        let binding =
            self.binding.as_mut().filter(|binding| binding.is_zero_copy && !binding.has_warned_of_rings)?;
        let ring_frames = nic::ring_frames(&self.interface);
        binding.has_warned_of_rings = ring_frames > binding.fill_frames;
        binding.has_warned_of_rings.then(|| {
            format!(
                "warning: `{}` now has rings of {ring_frames} entries, and only {} frames for each; restart the router",
                self.interface.name, binding.fill_frames
            )
        })
    }

    pub fn describe(&self) -> PortSetup {
        PortSetup {
            name: self.interface.name.clone(),
            xdp: self.program.as_ref().and_then(Program::mode),
            zero_copy: self.is_zero_copy(),
            queues: self.bound_queues(),
        }
    }
}

fn refusal_reason(errno: Errno) -> String {
    let hint = match errno {
        Errno::EINVAL => "; it may need fewer queues, each one `combined` (see `ethtool -L`)",
        _ => "",
    };
    format!("its driver refused zero-copy ({}){hint}", errno.desc())
}
