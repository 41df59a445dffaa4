//! What the keeper asks of each kind of port that has an interface. Only [`bind`](PortDriver::bind) and [`device`](PortDriver::device) are required.

use std::os::fd::BorrowedFd;

use narrows_formats::budget::Device;

use super::interface::Interface;
use crate::datapath::frames::{Depot, Unreturned};
use crate::datapath::port::{Bound, FilterMeter};
use crate::{RouterError, XdpMode};

pub(crate) struct Opened {
    pub driver: Box<dyn PortDriver>,
    /// For a kind that takes frames away from the kernel. Without one, the kernel sees them too.
    pub filter: Option<FilterMeter>,
}

/// It lasts as long as the router, while interfaces come and go under the port's name.
pub(crate) trait PortDriver {
    fn attach(&mut self, _interface: &Interface) -> Result<(), RouterError> {
        Ok(())
    }

    fn detach(&mut self) {}

    /// Whether `found` still has what was attached. A new interface may have the old one's index.
    fn is_attached_to(&self, _found: &Interface) -> bool {
        true
    }

    /// Asked only while it is attached: some drivers change their queues then.
    fn count_queues(&self, _interface: &Interface) -> Result<u32, RouterError> {
        Ok(1)
    }

    /// What it needs of the budget, now that it is attached.
    fn device(&self, interface: &Interface) -> Result<Device, RouterError>;

    /// Opens the port for the workers, and shares `fill_frames` out among the queues of `device`.
    fn bind<'arena>(
        &mut self,
        interface: &Interface,
        device: Device,
        fill_frames: usize,
        depot: &Depot<'arena>,
        unreturned: &mut Unreturned<'arena>,
    ) -> Result<Bound<'arena>, RouterError>;

    /// Lets frames into a queue, now that a worker is about to read it.
    fn start_queue(&mut self, _queue: u32, _receiver: BorrowedFd) -> Result<(), RouterError> {
        Ok(())
    }

    fn stop_queues(&mut self, _count: u32) {}

    /// Hears of its own interface, and of every port's index and MTU, whenever routes may have changed.
    fn inform(&mut self, _own: &Interface, _ports: &[(u32, u32)]) -> Result<(), RouterError> {
        Ok(())
    }

    /// Whether sockets that only drop what arrives may work if they are bound again.
    fn may_jam(&self) -> bool {
        false
    }

    fn xdp_mode(&self) -> Option<XdpMode> {
        None
    }

    /// What may surprise the user about the last bind.
    fn warning(&self, _interface: &Interface) -> Option<String> {
        None
    }
}
