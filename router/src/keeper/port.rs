//! One port's hold on the interface that has its name.

use std::os::fd::OwnedFd;

use crate::frames::{Depot, Loans};
use crate::interface::Interface;
use crate::port::Bound;
use crate::xdp::{self, Binding, Counters, MOST_QUEUES, Program};
use crate::{Driver, Mode, PortSetup, RouterConfig, RouterError, packet_socket, syscalls};

pub(crate) struct Port<'arena> {
    /// As last seen.
    pub interface: Interface,
    /// `None` on a packet socket.
    pub program: Option<Program>,
    pub is_attached: bool,
    promiscuous: Option<OwnedFd>,
    /// While it is bound: to how many queues, and whether with zero-copy.
    pub binding: Option<(u32, bool)>,
    /// What sockets that have closed never returned.
    pub unreturned: Vec<Loans<'arena>>,
    /// The device that had them, if it had them directly.
    zero_copy_index: Option<u32>,
}

impl<'arena> Port<'arena> {
    pub fn take_over(
        interface: Interface,
        config: &RouterConfig,
        for_jumbo_frames: bool,
    ) -> Result<(Self, Option<Counters>), RouterError> {
        let loaded = (config.driver == Driver::Xdp)
            .then(|| Program::load(config.mode, for_jumbo_frames))
            .transpose()?;
        let (program, counters) = loaded.unzip();
        let mut port = Self {
            interface,
            program,
            is_attached: false,
            promiscuous: None,
            binding: None,
            unreturned: Vec::new(),
            zero_copy_index: None,
        };
        port.attach(config)?;
        Ok((port, counters))
    }

    pub fn attach(&mut self, config: &RouterConfig) -> Result<(), RouterError> {
        let Interface { name, index, .. } = &self.interface;
        let promiscuous =
            (config.mode == Mode::Bridge).then(|| syscalls::hold_promiscuous(*index)).transpose();
        let promiscuous = promiscuous.map_err(RouterError::system(format!("make `{name}` promiscuous")))?;
        if let Some(program) = &mut self.program {
            program.attach(&self.interface, config.xdp)?;
        }
        (self.promiscuous, self.is_attached) = (promiscuous, true);
        Ok(())
    }

    /// Whether `found` is still the interface that was attached to. A new one may have the same index.
    pub fn still_has(&self, found: &Interface) -> bool {
        found.index == self.interface.index && (self.program.is_none() || found.xdp_program.is_some())
    }

    pub fn detach(&mut self) {
        self.program.iter_mut().for_each(Program::detach);
        (self.promiscuous, self.is_attached) = (None, false);
    }

    /// Ask only after attaching: some drivers change their queues then.
    pub fn count_queues(&self) -> Result<u32, RouterError> {
        let name = &self.interface.name;
        match self.program.as_ref().map(|_| syscalls::receive_queues(name)) {
            None => Ok(1),
            Some(Ok(queues)) if queues > MOST_QUEUES => {
                Err(RouterError::TooManyQueues { name: name.clone(), queues })
            }
            Some(queues) => queues.map_err(RouterError::system(format!("count the queues of `{name}`"))),
        }
    }

    /// Shares `fill_frames` out among the queues.
    pub fn bind(
        &mut self,
        queues: u32,
        fill_frames: usize,
        config: &RouterConfig,
        depot: &Depot<'arena>,
    ) -> Result<Bound<'arena>, RouterError> {
        let (interface, geometry) = (&self.interface, depot.region.geometry());
        let bound = match &mut self.program {
            Some(program) => {
                let binding = Binding {
                    queues,
                    fill_frames: fill_frames / queues as usize,
                    busy_poll: config.busy_poll,
                };
                xdp::bind(interface, program, binding, depot.region, &mut depot.shared_pool())?
            }
            None => packet_socket::bind(interface, fill_frames, geometry)
                .map_err(RouterError::system(format!("open a packet socket on `{}`", interface.name)))?,
        };
        // A device that was renamed may outlive its port, and the kernel takes its time to close sockets.
        if self.zero_copy_index.take().is_some_and(|index| index != interface.index) {
            std::thread::sleep(super::RELEASE_PATIENCE);
        }
        self.zero_copy_index = bound.is_zero_copy.then_some(interface.index);
        for loans in self.unreturned.drain(..) {
            #[allow(unsafe_code)]
            // SAFETY: the old sockets are closed. In copy mode that ends all access. A zero-copy device has let
            // go of them if it has just accepted new ones, and another has been given the time to.
            unsafe { loans.recall() }.for_each(|frame| depot.put(frame));
        }
        self.binding = Some((queues, bound.is_zero_copy));
        Ok(bound)
    }

    pub fn may_see_merged_segments(&self) -> bool {
        self.program.as_ref().is_none_or(|program| program.may_see_merged_segments(&self.interface))
    }

    pub fn describe(&self) -> PortSetup {
        let (queues, zero_copy) = self.binding.unwrap_or_default();
        PortSetup {
            name: self.interface.name.clone(),
            xdp: self.program.as_ref().and_then(Program::mode),
            zero_copy,
            queues,
        }
    }
}
