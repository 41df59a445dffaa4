//! Keeps each port bound to the interface that has its name, as interfaces go down, vanish and return.

mod carrier;
mod health;
mod interface_ports;
mod neighbours;
mod port;

use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use narrows_formats::budget::{Budget, Device};
use nix::errno::Errno;

use crate::datapath::frames::{Depot, NIC_RELEASE_PATIENCE, RELEASE_PATIENCE};
use crate::datapath::port::Bound;
use crate::datapath::worker::{Intake, Mailboxes};
use crate::host::memory::check_budget;
use crate::io::interface::Interface;
use crate::io::netlink::Events;
use crate::io::syscalls;
use crate::{Mode, RouterConfig, RouterError};

pub(crate) use carrier::await_carriers;
pub(crate) use interface_ports::InterfacePorts;
pub(crate) use port::Port;

/// No event tells of a change in the number of queues.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// Stale neighbours are probed this often, and learnt hops forgotten, in case a change came with no event.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// Whatever can change where a packet goes.
const ROUTING_GROUPS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_NEXTHOP,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV6_NETCONF,
];

pub(crate) struct Keeper<'a, 'arena> {
    config: &'a RouterConfig,
    budget: Budget,
    depot: Depot<'arena>,
    mailboxes: Mailboxes<'arena>,
    ports: InterfacePorts<'arena>,
    events: SyncSender<String>,
    /// The last thing said of each port, which is not said again.
    said: Vec<String>,
    /// For each port, the frames that had found no socket at the last look.
    unserved: Vec<u64>,
    unbound_at: Instant,
    /// Whether the router stopped while sockets were changing hands, which leaves their frames uncounted.
    was_cut_short: bool,
}

impl<'a, 'arena> Keeper<'a, 'arena> {
    pub fn new(
        config: &'a RouterConfig,
        budget: Budget,
        depot: Depot<'arena>,
        mailboxes: Mailboxes<'arena>,
        ports: InterfacePorts<'arena>,
        events: SyncSender<String>,
    ) -> Self {
        let (said, unserved) = (vec![String::new(); config.ports.0.len()], vec![0; config.ports.0.len()]);
        Self {
            config,
            budget,
            depot,
            mailboxes,
            ports,
            events,
            said,
            unserved,
            unbound_at: Instant::now(),
            was_cut_short: false,
        }
    }

    /// Gives ports' sockets to the workers. Every way out opens before any way in.
    pub fn install(
        &mut self,
        sockets: impl IntoIterator<Item = (usize, Bound<'arena>)>,
    ) -> Result<(), RouterError> {
        let shared = &self.mailboxes.shared;
        let mut ways_in = Vec::new();
        for (number, Bound { receivers, drop_meters, transmitter, is_zero_copy, framing }) in sockets {
            let state = &shared.ports[number];
            if let Some(Port { interface, .. }) = self.ports.get_mut(number) {
                state.mtu.store(interface.mtu, Relaxed);
                state.set_carrier(interface.has_carrier, is_zero_copy);
            }
            *state.drop_meters() = drop_meters;
            self.mailboxes.call_owner(number, move |worker| worker.connect(number, transmitter))?;
            state.is_bound.store(true, Relaxed);
            ways_in.extend(
                receivers.into_iter().enumerate().map(|(queue, receiver)| (number, queue, receiver, framing)),
            );
        }
        let mut outcome = Ok(());
        for (number, queue, receiver, framing) in ways_in {
            // Only now, so that no frame has grown stale in the socket. Even after a failure the worker must
            // have the socket, because frames are lent to it.
            if let Some(port) = self.ports.get_mut(number) {
                outcome = outcome.and(port.driver.start_queue(queue as u32, receiver.descriptor()));
            }
            let fixed_egress = (shared.layout.mode == Mode::Bridge).then(|| shared.layout.partner(number));
            let intake = Intake::new(number, fixed_egress, framing);
            let reader = shared.layout.queue_reader(number, queue);
            self.mailboxes
                .call(reader, move |worker| worker.add_queue(number, queue as u32, intake, receiver))?;
        }
        outcome
    }

    /// Runs until the router stops.
    pub fn run(&mut self) -> Result<(), RouterError> {
        let shared = self.mailboxes.shared.clone();
        let _guard = shared.stop_on_exit();
        let is_routing = self.config.mode == Mode::Route;
        let subscribe = |groups: &[u32]| {
            Events::subscribe(groups).map_err(RouterError::system("follow the kernel's changes"))
        };
        let (mut link_events, mut route_events) =
            (subscribe(&[libc::RTNLGRP_LINK])?, subscribe(if is_routing { &ROUTING_GROUPS } else { &[] })?);
        let mut descriptors = [link_events.as_fd(), shared.keeper_waker.descriptor(), route_events.as_fd()]
            .map(|fd| libc::pollfd { fd: fd.as_raw_fd(), events: libc::POLLIN, revents: 0 });
        let (mut check_due, mut refresh_due) = (Instant::now(), Instant::now());
        while !shared.is_stopping() {
            let [has_link_news, was_woken, has_route_news] =
                descriptors.map(|descriptor| descriptor.revents != 0);
            shared.crash_if_asked("keeper");
            let is_refresh_due = is_routing && Instant::now() >= refresh_due;
            if has_route_news || is_refresh_due {
                route_events.discard();
                self.ports.inform()?;
            }
            if is_refresh_due {
                refresh_due = Instant::now() + REFRESH_INTERVAL;
                // A dump that fails is tried again next time.
                let _ = neighbours::touch_stale(
                    &self.ports.iter().map(|port| port.interface.index).collect::<Vec<_>>(),
                );
            }
            if has_link_news || was_woken || Instant::now() >= check_due {
                link_events.discard();
                shared.keeper_waker.reset();
                check_due = Instant::now() + self.tend_all();
            }
            // The waker may have been set for the stop, and then reset above.
            let patience = if shared.is_stopping() {
                Duration::ZERO
            } else {
                check_due.saturating_duration_since(Instant::now())
            };
            syscalls::wait_readable(&mut descriptors, patience)
                .map_err(RouterError::system("wait for the interfaces"))?;
        }
        Ok(())
    }

    /// Once the workers have ended, holding `in_workers` frames: checks that every other frame is free.
    pub fn count_frames(&self, in_workers: usize) -> Result<(), RouterError> {
        let unreturned = self.ports.iter().map(|port| port.unreturned.count());
        let in_rings = self.mailboxes.shared.handoffs.iter().map(|ring| ring.len());
        match self.depot.frames_out().abs_diff(in_workers + unreturned.chain(in_rings).sum::<usize>()) {
            _ if self.was_cut_short => Ok(()),
            0 => Ok(()),
            frames => Err(RouterError::FramesUnaccounted { frames }),
        }
    }

    /// Returns how soon to look again.
    fn tend_all(&mut self) -> Duration {
        let mut patience = CHECK_INTERVAL;
        for number in self.ports.numbers() {
            let port = &mut self.ports[number];
            port.unreturned.recall_expired(&self.depot);
            let release_patience =
                if port.interface.is_hardware() { NIC_RELEASE_PATIENCE } else { RELEASE_PATIENCE };
            match self.tend(number) {
                Ok(()) => {}
                Err(RouterError::Stopped) => self.was_cut_short = true,
                Err(RouterError::QueueBusy { .. }) if self.unbound_at.elapsed() < release_patience => {
                    patience = RETRY_INTERVAL
                }
                Err(error) => self.say(number, error.to_string()),
            }
        }
        patience
    }

    fn tend(&mut self, number: usize) -> Result<(), RouterError> {
        let shared = self.mailboxes.shared.clone();
        let (state, name) = (&shared.ports[number], &self.config.ports.0[number].0);
        let found = Interface::named(name).map_err(RouterError::system(format!("look at `{name}`")))?;
        let port = &self.ports[number];
        state.set_carrier(found.as_ref().is_some_and(|found| found.has_carrier), port.is_zero_copy());
        if port.is_attached && found.as_ref().is_none_or(|found| !port.still_has(found)) {
            self.unbind(number)?;
            self.ports[number].detach();
            self.say(number, format!("`{name}` was removed; it will be bound again when it returns"));
        }
        let Some(found) = found else { return Ok(()) };
        self.report_carrier(number, &found);
        self.update(number, found)?;
        for news in self.ports[number].examine(state)? {
            let _ = self.events.try_send(news);
        }
        if !self.ports[number].interface.is_up {
            self.unbind(number)?;
            self.say(number, format!("`{name}` is down; what is to leave by it is lost until it is up"));
            return Ok(());
        }
        if !self.ports[number].is_attached {
            Interface::for_port(name)?;
            self.ports[number].attach()?;
            self.ports.inform()?;
        }
        let queues = self.queues_needed(number)?;
        let port = &self.ports[number];
        // A zero-copy driver would send these when the carrier returns, however late.
        let holds_stale_frames = state.is_tx_paused.load(Relaxed) && state.activity.pending.load(Relaxed) > 0;
        match state.send_errno.load(Relaxed) {
            0 if port.is_jammed() => self.say(
                number,
                format!("`{name}` drops all that it receives, perhaps after a kind of merged packet that this kernel cannot describe"),
            ),
            0 if port.bound_queues() >= queues && !holds_stale_frames => return Ok(()),
            0 => {}
            errno => {
                self.say(number, format!("cannot send on `{name}`: {}", Errno::from_raw(errno as i32).desc()))
            }
        }
        self.rebind(number, queues)
    }

    /// A port that goes down, or is made again, has a message of its own.
    fn report_carrier(&self, number: usize, found: &Interface) {
        let (port, name) = (&self.ports[number], &found.name);
        if !found.is_up || port.binding.is_none() || found.has_carrier == port.interface.has_carrier {
            return;
        }
        let _ = self.events.try_send(match found.has_carrier {
            true => format!("`{name}` has its carrier"),
            false => {
                format!("`{name}` has lost its carrier; what is to leave by it is lost until that returns")
            }
        });
    }

    fn rebind(&mut self, number: usize, queues: u32) -> Result<(), RouterError> {
        if queues > self.budget.devices[number].queues {
            // If the host cannot spare more, the queues that are bound stay so.
            let mut grown = self.budget.clone();
            grown.devices[number].queues = queues;
            check_budget(self.config, &grown, self.budget.host_memory())?;
            self.say(number, format!("with more queues, the router takes {} of memory", grown.host_memory()));
            self.budget = grown;
        }
        self.unbind(number)?;
        // The new sockets are stocked from the depot.
        let fill_frames = self.budget.fill_frames[number];
        for worker in 0..self.mailboxes.shared.layout.workers {
            self.mailboxes.call(worker, move |worker| worker.give_back_frames(fill_frames))?;
        }
        let device = Device { queues, ..self.budget.devices[number] };
        let bound = self.ports[number].bind(device, fill_frames, &self.depot)?;
        self.install([(number, bound)])?;
        self.said[number].clear();
        self.say(number, format!("bound again: {}", self.ports[number].describe()));
        if let Some(warning) = self.ports[number].warning() {
            self.say(number, format!("warning: {warning}"));
        }
        Ok(())
    }

    /// Takes note of an interface's index, MAC and MTU.
    fn update(&mut self, number: usize, found: Interface) -> Result<(), RouterError> {
        let known = std::mem::replace(&mut self.ports[number].interface, found);
        let Interface { name, index, mac, mtu, .. } = &self.ports[number].interface;
        if (known.index, known.mac, known.mtu) == (*index, *mac, *mtu) {
            return Ok(());
        }
        self.mailboxes.shared.ports[number].mtu.store(*mtu, Relaxed);
        // A zero-copy socket is bound for one MTU.
        let needs_other_sockets = known.is_jumbo() != self.ports[number].interface.is_jumbo()
            || (known.mtu != *mtu && self.ports[number].is_zero_copy());
        if *mtu > self.budget.largest_mtu {
            let most = self.budget.largest_mtu;
            self.say(
                number,
                format!("`{name}` now has an MTU of {mtu}; packets above {most} are lost until a restart"),
            );
        }
        if needs_other_sockets {
            self.unbind(number)?;
        }
        self.ports.inform()
    }

    /// As many as the driver reports. One that reports none shows its queues by the frames that they lose.
    fn queues_needed(&mut self, number: usize) -> Result<u32, RouterError> {
        let port = &self.ports[number];
        let reported = port.driver.count_queues(&port.interface)?;
        let counts = self.mailboxes.shared.ports[number].filter_counts()?;
        let is_losing = std::mem::replace(&mut self.unserved[number], counts.unserved) < counts.unserved;
        Ok(if is_losing && port.interface.is_tap() {
            reported.max(counts.queues_seen as u32)
        } else {
            reported
        })
    }

    fn unbind(&mut self, number: usize) -> Result<(), RouterError> {
        let Some(binding) = self.ports[number].binding.take() else { return Ok(()) };
        self.unbound_at = Instant::now();
        let state = &self.mailboxes.shared.ports[number];
        state.is_bound.store(false, Relaxed);
        let close_transmitter = self.mailboxes.call_owner(number, move |worker| worker.disconnect(number))?;
        state.send_errno.store(0, Relaxed);
        let mut receivers = Vec::new();
        for worker in 0..self.mailboxes.shared.layout.workers {
            receivers.extend(self.mailboxes.call(worker, move |worker| worker.remove_queues(number))?);
        }
        // From here on, what arrives is counted by the XDP program.
        self.ports[number].driver.stop_queues(receivers.len() as u32);
        let counted = state.collect_drops();
        state.drop_meters().clear();
        let unreturned = &mut self.ports[number].unreturned;
        for (queue, receiver) in receivers {
            let remains = receiver.close();
            state.lost_arriving.fetch_add(remains.lost, Relaxed);
            remains.loans.into_iter().for_each(|loans| unreturned.add(loans, binding.zero_copy_queue(queue)));
        }
        close_transmitter().into_iter().for_each(|loans| unreturned.add(loans, binding.zero_copy_queue(0)));
        state.activity.pending.store(0, Relaxed);
        counted
    }

    fn say(&mut self, number: usize, text: String) {
        if self.said[number] != text {
            // Nobody need be listening.
            let _ = self.events.try_send(text.clone());
            self.said[number] = text;
        }
    }
}
