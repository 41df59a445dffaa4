//! One port's hold on the interface that has its name.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use narrows_formats::budget::Device;

use super::health::{Counts, Health};
use crate::datapath::frames::{Depot, QueueId, Unreturned};
use crate::datapath::port::{Bound, FilterCounts, FilterMeter};
use crate::datapath::shared::PortState;
use crate::error::shell_word;
use crate::io::driver::{Opened, PortDriver};
use crate::io::interface::Interface;
use crate::io::nic::{self, DeviceCounters, Nic};
use crate::io::{self, syscalls};
use crate::{Mode, PortSetup, RouterConfig, RouterError};

pub(crate) struct Port<'arena> {
    /// As last seen.
    pub interface: Interface,
    pub driver: Box<dyn PortDriver>,
    is_bridge: bool,
    busy_poll: bool,
    kernel_sees_frames: bool,
    pub is_attached: bool,
    promiscuous: Option<OwnedFd>,
    pub binding: Option<Binding>,
    pub unreturned: Unreturned<'arena>,
    device_counters: DeviceCounters,
    /// `None` while it is not bound, or has no carrier.
    health: Option<Health>,
    has_warned_of_tunnel: bool,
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
        largest_mtu: u32,
    ) -> Result<(Self, Option<FilterMeter>), RouterError> {
        let Opened { driver, filter } = io::open(&interface.name, config, largest_mtu)?;
        let is_bridge = config.mode == Mode::Bridge;
        let mut port = Self {
            interface,
            driver,
            is_bridge,
            busy_poll: config.busy_poll,
            kernel_sees_frames: !is_bridge || filter.is_none(),
            is_attached: false,
            promiscuous: None,
            binding: None,
            unreturned: Unreturned::default(),
            device_counters: DeviceCounters::default(),
            health: None,
            has_warned_of_tunnel: false,
        };
        port.attach()?;
        Ok((port, filter))
    }

    pub fn attach(&mut self) -> Result<(), RouterError> {
        let Interface { name, index, .. } = &self.interface;
        let promiscuous = self.is_bridge.then(|| syscalls::hold_promiscuous(*index)).transpose();
        let promiscuous = promiscuous.map_err(RouterError::system(format!("make `{name}` promiscuous")))?;
        self.driver.attach(&self.interface)?;
        self.device_counters.follow(Nic::of(&self.interface).quirks, self.kernel_sees_frames);
        self.promiscuous = promiscuous;
        self.is_attached = true;
        Ok(())
    }

    /// Whether `found` is still the interface that was attached to.
    pub fn still_has(&self, found: &Interface) -> bool {
        found.index == self.interface.index && self.driver.is_attached_to(found)
    }

    pub fn detach(&mut self) {
        self.driver.detach();
        self.promiscuous = None;
        self.is_attached = false;
    }

    pub fn device(&self) -> Result<Device, RouterError> {
        self.driver.device(&self.interface)
    }

    /// `device` is as the budget has it.
    pub fn bind(
        &mut self,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let bound = self.driver.bind(&self.interface, device, fill_frames, depot, &mut self.unreturned)?;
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

    pub fn warning(&self) -> Option<String> {
        self.driver.warning(&self.interface)
    }

    pub fn bound_queues(&self) -> u32 {
        self.binding.map_or(0, |binding| binding.queues)
    }

    pub fn is_zero_copy(&self) -> bool {
        self.binding.is_some_and(|binding| binding.is_zero_copy)
    }

    /// Whether its sockets have stopped for good, and must be bound again.
    pub fn is_jammed(&self) -> bool {
        self.driver.may_jam() && self.health.as_ref().is_some_and(Health::only_drops)
    }

    /// Counts the device's drops, and gives a sentence for each change in the port's health.
    pub fn examine(&mut self, state: &PortState) -> Result<Vec<String>, RouterError> {
        if !self.is_attached {
            return Ok(Vec::new());
        }
        state.collect_drops()?;
        let FilterCounts { unserved, passed, .. } = state.filter_counts()?;
        self.device_counters.update(&self.interface, unserved, state.lost_at_sockets.load(Relaxed));
        state.lost_in_device.store(self.device_counters.dropped(), Relaxed);
        if self.binding.is_none() || !self.interface.has_carrier {
            self.health = None;
            return Ok(Vec::new());
        }
        let counts = Counts {
            arrived: self.device_counters.arrived(),
            device_drops: self.device_counters.dropped(),
            socket_drops: state.lost_at_sockets.load(Relaxed),
            heard: state.activity.batches.load(Relaxed) + passed,
            sent: state.activity.sent.load(Relaxed),
            pending: state.activity.pending.load(Relaxed),
        };
        let now = Instant::now();
        let changes = self.health.get_or_insert_with(|| Health::new(now, counts)).look(now, counts);
        let ring_warning = self.ring_warning();
        let tunnel_warning = self.tunnel_warning(state);
        let news = changes.into_iter().map(|change| change.describe(&self.describe(), self.busy_poll));
        Ok(news.chain(ring_warning).chain(tunnel_warning).collect())
    }

    /// Once, at the first sign.
    fn tunnel_warning(&mut self, state: &PortState) -> Option<String> {
        if !state.has_unfinished_tunnel.load(Relaxed)
            || std::mem::replace(&mut self.has_warned_of_tunnel, true)
        {
            return None;
        }
        let sender = self
            .interface
            .peer()
            .map_or_else(|| "INTERFACE".to_owned(), |peer| shell_word(&peer.name).to_string());
        Some(format!(
            "warning: a tunnel's packets reach `{}` with their inner checksums unfinished, so their receiver will drop \
             them; run `ethtool -K {sender} tx off` at the sender, and likewise at the other end, or set `driver: packet`",
            self.interface.name
        ))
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
            xdp: self.driver.xdp_mode(),
            zero_copy: self.is_zero_copy(),
            queues: self.bound_queues(),
            vhost_user: None,
        }
    }
}
