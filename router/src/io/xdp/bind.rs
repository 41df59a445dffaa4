//! Gives a port a socket for each receive queue, and one for sending.

use std::io;
use std::sync::Arc;

use narrows_aqm::units::Size;
use narrows_formats::budget::{LARGEST_PLAIN_MTU, LEAST_WHOLE_FILL_RING};
use nix::errno::Errno;

use super::queues::{XdpReceiver, XdpTransmitter};
use super::socket::{self, Request, Socket};
use crate::RouterError;
use crate::datapath::frames::{Depot, QueueId, Unreturned};
use crate::datapath::port::{Bound, DropMeter, Framing};
use crate::io::interface::Interface;

/// How a port's sockets are to work.
#[derive(Clone, Copy)]
pub(crate) struct Binding {
    pub queues: u32,
    /// For each queue.
    pub fill_frames: usize,
    pub busy_poll: bool,
    /// Whether a wake-up runs the driver itself, instead of asking for an interrupt.
    pub polls_to_wake: bool,
    pub zero_copy: bool,
    /// In zero-copy, how far a frame that is sent may exceed the MTU.
    pub longest_header_bytes: u32,
    /// Whether packets may be longer than the MTU, and so than a chunk.
    pub may_merge: bool,
}

pub(crate) enum BindError {
    /// The queues would not take these sockets, and might take others.
    Refused(Errno),
    Other(RouterError),
}

impl BindError {
    pub fn explain(self, interface: &Interface) -> RouterError {
        let name = &interface.name;
        match self {
            Self::Refused(Errno::EINVAL) if interface.is_jumbo() => interface.mtu_above(LARGEST_PLAIN_MTU),
            Self::Refused(errno) => RouterError::system(format!("bind an AF_XDP socket to `{name}`"))(errno),
            Self::Other(error) => error,
        }
    }
}

/// The kernel is never left to choose between zero-copy and copying, because it would not say why it chose.
pub(crate) fn bind<'arena>(
    interface: &Interface,
    binding: Binding,
    depot: &Depot<'arena>,
    unreturned: &mut Unreturned<'arena>,
) -> Result<Bound<'arena>, BindError> {
    let framing = if binding.may_merge { Framing::RawOrMerged } else { Framing::Raw };
    let mut binder = Binder { interface, framing, depot, unreturned, receivers: Vec::new() };
    let mut request = Request {
        index: interface.index,
        fill_frames: binding.fill_frames,
        zero_copy: binding.zero_copy,
        chains: interface.is_jumbo() || binding.may_merge,
        longest_frame_bytes: interface.mtu + binding.longest_header_bytes,
        keeps_frames_hot: !binding.zero_copy && binding.fill_frames >= LEAST_WHOLE_FILL_RING,
        busy_poll: binding.busy_poll,
        polls_to_wake: binding.polls_to_wake && binding.zero_copy,
    };
    let outcome = binder.bind(request, binding.queues);
    if request.chains && !interface.is_jumbo() && matches!(outcome, Err(BindError::Refused(Errno::EINVAL))) {
        // Before Linux 6.6, a frame must fit one chunk.
        request.chains = false;
        return binder.bind(request, binding.queues);
    }
    outcome
}

struct Binder<'a, 'arena> {
    interface: &'a Interface,
    framing: Framing,
    depot: &'a Depot<'arena>,
    unreturned: &'a mut Unreturned<'arena>,
    /// Those bound so far. The first registers the memory.
    receivers: Vec<XdpReceiver<'arena>>,
}

impl<'arena> Binder<'_, 'arena> {
    fn bind(&mut self, request: Request, queues: u32) -> Result<Bound<'arena>, BindError> {
        let outcome = self.bind_sockets(request, queues);
        let receivers = std::mem::take(&mut self.receivers);
        let transmitter = match outcome {
            Ok(transmitter) => transmitter,
            Err(error) => {
                for (queue, receiver) in (0..).zip(receivers) {
                    let zero_copy_queue = request.zero_copy.then_some(self.queue_id(queue));
                    self.unreturned.add(receiver.into_loans(), zero_copy_queue);
                }
                return Err(error);
            }
        };
        Ok(Bound {
            drop_meters: receivers.iter().map(drop_meter).collect(),
            receivers: receivers.into_iter().map(|receiver| Box::new(receiver) as _).collect(),
            transmitter: Box::new(transmitter),
            is_zero_copy: request.zero_copy,
            framing: self.framing,
        })
    }

    fn bind_sockets(&mut self, request: Request, queues: u32) -> Result<XdpTransmitter<'arena>, BindError> {
        // The completion ring belongs to the queue, and serves whichever socket sends on it.
        let completion = self.bind_receiver(0, request)?;
        for queue in 1..queues {
            self.bind_receiver(queue, request)?;
        }
        // Apart, because waiting on a socket also sends for it, and hides the errors that tell of lost frames.
        let rings = Socket::open().and_then(|socket| socket.into_transmit_rings(completion));
        let rings = rings.map_err(|error| self.failure(error))?;
        socket::bind(&rings.socket, 0, request, Some(self.receivers[0].socket()))
            .map_err(|errno| self.refusal(errno))?;
        Ok(XdpTransmitter::new(rings, request, self.depot.region))
    }

    fn bind_receiver(&mut self, queue: u32, request: Request) -> Result<socket::CompletionRing, BindError> {
        let socket = Socket::open().map_err(|error| self.failure(error))?;
        if queue == 0 {
            socket.register(self.depot.region).map_err(|error| self.failure(error))?;
        }
        if request.busy_poll {
            socket.prefer_busy_poll().map_err(|error| self.failure(error))?;
        } else if request.polls_to_wake {
            socket.poll_to_wake();
        }
        let (rings, completion) = socket.into_receive_rings(request).map_err(|error| self.failure(error))?;
        let mut receiver = XdpReceiver::new(rings, request, self.depot.region);
        // A zero-copy driver takes its buffers as it is bound, and may not look again.
        receiver.stock(&mut self.depot.shared_pool());
        let owner = self.receivers.first().map(XdpReceiver::socket);
        if let Err(errno) = socket::bind(receiver.socket(), queue, request, owner) {
            // No device ever had these frames.
            receiver.unstock(self.depot);
            return Err(self.refusal(errno));
        }
        self.unreturned.recall_from(self.queue_id(queue), self.depot);
        self.receivers.push(receiver);
        Ok(completion)
    }

    fn queue_id(&self, queue: u32) -> QueueId {
        QueueId { interface_index: self.interface.index, queue }
    }

    fn refusal(&self, errno: Errno) -> BindError {
        match errno {
            Errno::EBUSY => BindError::Other(RouterError::QueueBusy { name: self.interface.name.clone() }),
            // These say nothing of what the driver can do.
            Errno::ENETDOWN | Errno::ENODEV => self.failure(errno.into()),
            _ => BindError::Refused(errno),
        }
    }

    fn failure(&self, error: io::Error) -> BindError {
        BindError::Other(match error.raw_os_error() {
            Some(libc::ENOBUFS | libc::ENOMEM) => {
                let bytes = self.depot.region.geometry().bytes() as u64;
                RouterError::CannotLockMemory { memory: Size::from_bytes(bytes.next_multiple_of(1 << 20)) }
            }
            Some(libc::ENOPROTOOPT) => RouterError::NoBusyPoll,
            _ => RouterError::system(format!("open an AF_XDP socket on `{}`", self.interface.name))(error),
        })
    }
}

fn drop_meter(receiver: &XdpReceiver) -> DropMeter {
    let socket = Arc::clone(receiver.socket());
    let mut seen = 0;
    Box::new(move || {
        let total = socket::receive_drops(&socket)?;
        Ok(total - std::mem::replace(&mut seen, total))
    })
}
