//! Checks that the hosts reach each other through the router, and in no other way.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use narrows_router::Router;

use super::pair::Pair;
use super::protocol::{Reply, Request};
use crate::linux::lab::LabError;

const KNOCKS: u64 = 20;
/// For frames to cross.
const WAIT: Duration = Duration::from_millis(60);
/// A NIC may have to find its carrier again, and a VM to reconnect.
const PATIENCE: Duration = Duration::from_secs(15);

/// Sends frames from one side, and says how many reached the other.
fn knock(pair: &mut Pair, from: usize) -> Result<u64, LabError> {
    pair.ask(1 - from, Request::CountKnocks)?;
    pair.ask(from, Request::Knock(KNOCKS))?;
    thread::sleep(WAIT);
    Ok(if let Reply::Knocks(count) = pair.ask(1 - from, Request::CountKnocks)? { count } else { 0 })
}

/// Comes before the router, which would close a loop with any other path.
pub(super) fn check_for_bypass(pair: &mut Pair) -> Result<(), LabError> {
    if knock(pair, 0)? == 0 {
        return Ok(());
    }
    let [left, right] = pair.file.hosts.each_ref().map(|host| &host.interface);
    Err(LabError::Remote(format!(
        "the hosts reach each other without the router, from `{left}` to `{right}`; wire each of those to its `port` alone"
    )))
}

/// For a router whose links do nothing yet.
pub(super) fn check_through(
    pair: &mut Pair,
    router: &Router,
    interrupted: &AtomicBool,
) -> Result<(), LabError> {
    let crossing = |error| {
        LabError::Remote(format!(
            "{error}; if that began when the router took its ports, SSH crosses one of them"
        ))
    };
    let ports = pair.file.ports();
    let offered = || {
        let status = router.remote().status()?;
        Ok::<_, LabError>(ports.map(|port| status.ports.get(port).map_or(0, |port| port.totals.offered)))
    };
    let began = Instant::now();
    for from in [0, 1] {
        loop {
            let before = offered()?;
            let arrived = knock(pair, from).map_err(crossing)?;
            let after = offered()?;
            let [back, onward] = [from, 1 - from].map(|side| after[side] - before[side]);
            if arrived >= KNOCKS && onward >= KNOCKS {
                break;
            }
            if interrupted.load(Ordering::Relaxed) {
                return Err(LabError::Interrupted);
            }
            let is_swapped = arrived >= KNOCKS && back >= KNOCKS;
            if !is_swapped && began.elapsed() < PATIENCE {
                continue;
            }
            let (interface, port) = (&pair.file.hosts[from].interface, ports[from]);
            let problem = if is_swapped {
                format!("is wired to `{}`, not to `{port}`; swap the two `port`s", ports[1 - from])
            } else if onward < KNOCKS {
                format!(
                    "sent {KNOCKS} full frames by `{interface}`, and {onward} reached the router's `{port}`; check the wiring and the MTUs"
                )
            } else {
                format!(
                    "sent {KNOCKS} full frames through the router, and {arrived} reached the other host; check the wiring and the MTUs"
                )
            };
            return Err(LabError::Remote(format!("{}, {problem}", pair.name(from))));
        }
    }
    Ok(())
}
