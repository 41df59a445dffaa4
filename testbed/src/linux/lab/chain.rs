//! Several bottlenecks in the lab.
//!
//! One router in `mode: route` serves them all. Each link is a port whose veth leads straight back into
//! another port, and rules on the way in choose the next link for each group's address.

use std::io;
use std::net::Ipv4Addr;

use narrows_router::{Statistics, Summary};

use super::network::address_pairs;
use crate::linux::net::{Dumbbell, Links};
use crate::scenario::{Flow, Scenario};
use crate::topology::port_names;

/// Every plain interface has the same MAC, so one address can stand for the next hop everywhere.
const NEXT_HOP: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 1);

pub(super) fn build(network: &Dumbbell, scenario: &Scenario, flows: &[Flow], mtu: u32) -> io::Result<()> {
    network.middle.set_sysctl("ipv4/ip_forward", "1")?;
    let mut links = Links::of(&network.middle)?;
    let mut ways_out = vec![Dumbbell::LEFT_PORT.to_owned(), Dumbbell::RIGHT_PORT.to_owned()];
    for [link, after] in (0..scenario.bottlenecks().len()).map(port_names) {
        links.add_veth(&link, &after, &network.middle)?;
        links.make_plain(&after).and_then(|()| links.bring_up(&after, mtu))?;
        ways_out.push(link);
    }
    for port in &ways_out {
        links.make_plain(port).and_then(|()| links.bring_up(port, mtu))?;
        links.add_plain_neighbour(port, NEXT_HOP)?;
    }
    // Table 1 is for what comes from the right, 2 from the left, and the rest from each link.
    let ways_in = [Dumbbell::RIGHT_PORT.to_owned(), Dumbbell::LEFT_PORT.to_owned()].into_iter();
    let ways_in = ways_in.chain((0..scenario.bottlenecks().len()).map(|link| port_names(link)[1].clone()));
    ways_in.zip(1..).try_for_each(|(port, table)| links.route_arrivals_by(&port, table))?;
    for (position, [left, right]) in address_pairs(scenario, flows) {
        links.add_route_via(1, left, Dumbbell::LEFT_PORT, NEXT_HOP)?;
        let mut table = 2;
        for link in scenario.path_of(&scenario.flows[position]) {
            links.add_route_via(table, right, &port_names(link)[0], NEXT_HOP)?;
            table = 3 + link as u8;
        }
        links.add_route_via(table, right, Dumbbell::RIGHT_PORT, NEXT_HOP)?;
    }
    Ok(())
}

/// Each link's statistics. What went wrong at the ports around it counts as its own.
pub(super) fn statistics(scenario: &Scenario, summary: &mut Summary) -> Vec<Statistics> {
    let mut take = |name: &str| summary.ports.remove(name).unwrap_or_default();
    let last_mile = take(Dumbbell::RIGHT_PORT);
    let link = |position| {
        let [mut link, after] = port_names(position).map(|name| take(&name));
        for other in [&after].into_iter().chain((position == 0).then_some(&last_mile)) {
            link.unintended_loss += other.unintended_loss;
            link.lateness_max_ms = link.lateness_max_ms.max(other.lateness_max_ms);
        }
        link
    };
    (0..scenario.bottlenecks().len()).map(link).collect()
}
