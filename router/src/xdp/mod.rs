//! AF_XDP ports. Everything here is held by a descriptor, so the kernel undoes it on any exit.

mod program;
#[allow(unsafe_code)]
mod rings;

use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use crate::budget::Budget;
use crate::error::shell_word;
use crate::interface::Interface;
use crate::port::Path;
use crate::{RouterError, Setup, XdpMode, syscalls};
use program::Program;
use rings::{Sockets, XdpReceiver, XdpTransmitter};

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
    umem: rings::FrameMemory,
    zero_copy: bool,
}

impl Attached {
    pub fn open(
        interfaces: &[Interface],
        budget: &Budget,
        mode: XdpMode,
    ) -> Result<(Self, Sockets), RouterError> {
        let take_over = |interface: &Interface| Port::take_over(interface, mode);
        let ports = interfaces.iter().map(take_over).collect::<Result<Vec<_>, _>>()?;

        let bind = |force_copy| patiently(|| rings::bind(interfaces, budget, force_copy));
        let is_generic = ports.iter().any(|port| port.program.mode() == XdpMode::Generic);
        let (umem, sockets) = match bind(is_generic) {
            // One UMEM cannot mix modes: if only the first port has zero-copy, both must copy.
            Err(RouterError::System { .. }) if !is_generic => bind(true)?,
            outcome => outcome?,
        };
        let zero_copy = sockets.is_zero_copy();
        Ok((Self { ports, umem, zero_copy }, sockets))
    }

    /// Adds the modes that were obtained.
    pub fn describe(&self, setup: &mut Setup) {
        for (port, described) in self.ports.iter().zip(&mut setup.ports) {
            (described.xdp, described.zero_copy) = (Some(port.program.mode()), self.zero_copy);
            if port.program.mode() == XdpMode::Generic && !port.interface.receives_single_segments() {
                let (name, word) = (&port.interface.name, shell_word(&port.interface.name));
                setup.warnings.push(format!(
                    "`{name}` uses generic XDP, which loses merged segments; run `ethtool -K {word} gro off lro off`, \
                     and `ethtool -K PEER tso off gso off` if it is a veth"
                ));
            }
        }
    }

    /// Opens the way for frames, and returns the path to each port from the other.
    pub fn paths(
        &mut self,
        sockets: Sockets,
        budget: &Budget,
    ) -> Result<Vec<Path<XdpReceiver<'_>, XdpTransmitter<'_>>>, RouterError> {
        let mut paths = Vec::new();
        for (egress, (receiver, transmitter)) in
            sockets.into_lanes(&self.umem, budget).into_iter().enumerate()
        {
            let socket =
                receiver.socket().try_clone_to_owned().map_err(RouterError::system("share a socket"))?;
            let unserved = self.ports[1 - egress].program.redirect_to(socket.as_fd())?;
            let receive_loss = Box::new(move || {
                let dropped = syscalls::receive_drops(socket.as_fd());
                Ok(dropped.map_err(RouterError::system("read a socket's counters"))? + unserved.read()?)
            });
            let (egress, link_frames) =
                (self.ports[egress].interface.clone(), budget.lanes[egress].link_frames);
            paths.push(Path { egress, receiver, receive_loss, link_frames, transmitter });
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
}

/// Retries while the obstacle may be the remains of a router that has just been killed.
pub(crate) fn patiently<T>(mut attempt: impl FnMut() -> Result<T, RouterError>) -> Result<T, RouterError> {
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
