//! A starting router's ports, of both sorts: those on an interface, and those on a socket.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use narrows_aqm::LinkConfig;
use narrows_formats::budget::{Budget, Device};

use crate::datapath::frames::{Depot, NIC_RELEASE_PATIENCE, RELEASE_PATIENCE};
use crate::datapath::packet::ETHERNET_HEADER_BYTES;
use crate::datapath::port::Bound;
use crate::datapath::shared::PortState;
use crate::host::doctor;
use crate::io::interface::Interface;
use crate::io::vhost_user::VhostPort;
use crate::runtime::keeper::{InterfacePorts, Port};
use crate::{PortSetup, RouterConfig, RouterError};

pub(super) struct Ports<'arena> {
    pub on_interfaces: InterfacePorts<'arena>,
    /// By number.
    pub on_sockets: BTreeMap<usize, VhostPort>,
    count: usize,
}

impl<'arena> Ports<'arena> {
    /// Also gives each one's state, for the threads to share.
    pub fn take_over(config: &RouterConfig) -> Result<(Self, Vec<PortState>), RouterError> {
        let names = || config.ports.0.iter().map(|(name, _)| name);
        let find = |name: &String| config.driver_of(name).map(|_| Interface::for_port(name)).transpose();
        let interfaces: Vec<_> = patiently(|| names().map(find).collect())?;
        doctor::check_forwarding(config.mode, &Vec::from_iter(interfaces.iter().flatten().cloned()))?;
        let mut on_sockets = BTreeMap::new();
        for (number, name) in names().enumerate() {
            on_sockets.extend(VhostPort::open(name, config)?.map(|port| (number, port)));
        }

        let socket_mtus = on_sockets.values().map(|port| port.device().mtu);
        let mtus = interfaces.iter().flatten().map(|interface| interface.mtu).chain(socket_mtus);
        let largest_mtu = mtus.max().unwrap_or_default();
        let (mut ports, mut states) = (Vec::new(), Vec::new());
        for interface in interfaces {
            let taken = interface.map(|interface| Port::take_over(interface, config, largest_mtu));
            let (port, filter) = taken.transpose()?.unzip();
            ports.push(port);
            states.push(PortState { filter: filter.flatten(), ..PortState::default() });
        }
        for (&number, port) in &on_sockets {
            states[number].mtu = port.device().mtu.into();
        }
        Ok((Self { count: ports.len(), on_interfaces: InterfacePorts::new(ports), on_sockets }, states))
    }

    pub fn devices(&self) -> Result<Vec<Device>, RouterError> {
        let device = |number| match self.on_sockets.get(&number) {
            Some(port) => Ok(port.device()),
            None => self.on_interfaces[number].device(),
        };
        (0..self.count).map(device).collect()
    }

    pub fn bind(
        &mut self,
        budget: &Budget,
        depot: &Depot<'arena>,
    ) -> Result<Vec<Bound<'arena>>, RouterError> {
        let bind = |number: usize| match self.on_sockets.get(&number) {
            Some(port) => Ok(port.bind()),
            None => patiently(|| {
                self.on_interfaces[number].bind(budget.devices[number], budget.fill_frames[number], depot)
            }),
        };
        (0..self.count).map(bind).collect()
    }

    pub fn describe(&self) -> Vec<PortSetup> {
        let describe = |number| match self.on_sockets.get(&number) {
            Some(port) => port.describe(),
            None => self.on_interfaces[number].describe(),
        };
        (0..self.count).map(describe).collect()
    }

    pub fn warnings(&self, config: &RouterConfig, hosts_mtu: Option<u32>) -> Vec<String> {
        let interfaces = Vec::from_iter(self.on_interfaces.iter().map(|port| port.interface.clone()));
        let setups = Vec::from_iter(self.on_interfaces.iter().map(Port::describe));
        let mut warnings = doctor::warnings_at_start(config, &interfaces, &setups);
        warnings.extend(self.on_interfaces.iter().filter_map(Port::warning));
        for (number, (name, link)) in config.ports.0.iter().enumerate() {
            let mtu = hosts_mtu.unwrap_or_else(|| self.hosts_mtu(number));
            warnings.extend(opportunity_warning(name, link, mtu));
        }
        // Two interfaces have been compared already.
        if let (Some(guest), Ok([first, second])) =
            (self.on_sockets.values().next(), self.devices().as_deref())
            && first.mtu != second.mtu
        {
            warnings.push(format!(
                "the ports' MTUs differ ({} and {}), and a bridge cannot fragment; make them equal, by `mtu` for `{}`",
                first.mtu,
                second.mtu,
                guest.describe().name
            ));
        }
        warnings
    }

    /// The MTU of what sends into a port, as far as it can be known.
    fn hosts_mtu(&self, number: usize) -> u32 {
        if let Some(port) = self.on_sockets.get(&number) {
            return port.device().mtu;
        }
        let interface = &self.on_interfaces[number].interface;
        interface.peer().map_or(interface.mtu, |peer| peer.mtu.min(interface.mtu))
    }
}

/// Mahimahi's 1500 bytes are those of an IP packet, and here they are a frame's.
fn opportunity_warning(name: &str, link: &LinkConfig, mtu: u32) -> Option<String> {
    let framing_bytes = u64::from(ETHERNET_HEADER_BYTES) + link.overhead.unwrap_or_default().bytes();
    let fitting_mtu = link.opportunity_bytes()?.saturating_sub(framing_bytes);
    (u64::from(mtu) > fitting_mtu).then(|| {
        format!(
            "at an MTU of {mtu}, a full frame for `{name}` does not fit one of its trace's opportunities, and waits \
             for the next; for Mahimahi's timing, give the hosts an MTU of {fitting_mtu}"
        )
    })
}

/// Retries while the obstacle may be the remains of a router that has just been killed.
fn patiently<T>(mut attempt: impl FnMut() -> Result<T, RouterError>) -> Result<T, RouterError> {
    let began = Instant::now();
    loop {
        let outcome = attempt();
        let patience = match &outcome {
            Err(RouterError::ForeignProgram { name, .. } | RouterError::QueueBusy { name }) => {
                let found = Interface::named(name).ok().flatten();
                if found.is_some_and(|found| found.is_hardware()) {
                    NIC_RELEASE_PATIENCE
                } else {
                    RELEASE_PATIENCE
                }
            }
            _ => return outcome,
        };
        if began.elapsed() >= patience {
            return outcome;
        }
        thread::sleep(Duration::from_millis(20));
    }
}
