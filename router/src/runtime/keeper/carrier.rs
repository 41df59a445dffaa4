//! Attaching to a NIC, or binding its queues, may reset its link.

use std::thread;
use std::time::{Duration, Instant};

use super::interface_ports::InterfacePorts;
use crate::RouterError;
use crate::io::interface::Interface;

/// Negotiation on copper takes several seconds.
const PATIENCE: Duration = Duration::from_secs(10);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// Waits, within a bound, until every NIC has its carrier.
///
/// One that had none before is waited for too: a router that has just ended may have reset it.
pub(crate) fn await_carriers(ports: &mut InterfacePorts) -> Result<(), RouterError> {
    let deadline = Instant::now() + PATIENCE;
    for port in ports.iter_mut().map(|port| &mut port.interface).filter(|port| port.is_hardware()) {
        loop {
            let found = Interface::named(&port.name).map_err(RouterError::system("look for a carrier"))?;
            port.has_carrier = found.is_some_and(|found| found.has_carrier);
            if port.has_carrier || Instant::now() >= deadline {
                break;
            }
            thread::sleep(LOOK_INTERVAL);
        }
    }
    Ok(())
}
