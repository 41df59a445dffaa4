//! The network namespace in which an agent works.

use std::io;
use std::net::UdpSocket;

use socket2::Socket;

use super::protocol::Assignment;
use crate::linux::lab::network::{SIDE_INTERFACE, Sides, address_pairs, as_seen_from, equip};
use crate::linux::net::{Dumbbell, Links, Namespace, RawSocket};
use crate::scenario::{Flow, Scenario};

const WIRE: &str = Dumbbell::HOST_INTERFACE;
/// Discard's.
const KNOCK_PORT: u16 = 9;
const IP_AND_UDP_BYTES: usize = 28;

pub(super) struct Site {
    pub host: Namespace,
    side: usize,
    mtu: u32,
    door: UdpSocket,
    /// It holds the other end of the way round the bottleneck.
    beyond: Namespace,
}

impl Site {
    pub fn build(assignment: &Assignment, scenario: &Scenario, flows: &[Flow]) -> io::Result<Self> {
        let &Assignment { side, mtu, .. } = assignment;
        let (host, beyond) = (Namespace::new()?, Namespace::new()?);
        host.silence()?;
        beyond.silence()?;
        // If the agent is killed, its connections must not keep the namespace, and its interface, for minutes.
        host.set_sysctl("ipv4/tcp_orphan_retries", "1")?;
        let [own_mac, other_mac] = as_seen_from(side, assignment.macs);
        add_wire(assignment, own_mac, &host)?;
        let mut links = Links::of(&host)?;
        if !scenario.uses_offloads() {
            links.stop_merging(WIRE)?;
        }
        links.bring_up("lo", 65_536)?;
        links.bring_up(WIRE, mtu)?;
        links.add_veth(SIDE_INTERFACE, SIDE_INTERFACE, &beyond)?;
        Links::of(&beyond)?.bring_up(SIDE_INTERFACE, 1500)?;
        let [own, other] = as_seen_from(side, Dumbbell::ADDRESSES);
        links.add_address(WIRE, own.into(), 24)?;
        Dumbbell::lift_limits(&host, assignment.socket_buffer_bytes)?;
        equip(&host, side, scenario, flows, assignment.first_send_bytes)?;
        let others = address_pairs(scenario, flows).into_iter().map(|(_, pair)| pair[1 - side]);
        others.chain([other]).try_for_each(|address| links.add_neighbour(WIRE, address, other_mac))?;
        let door = host.run(|| UdpSocket::bind((own, KNOCK_PORT)))?;
        door.set_nonblocking(true)?;
        Ok(Self { host, side, mtu, door, beyond })
    }

    pub fn sides(&self) -> Sides {
        Sides([0, 1].map(|side| (side == self.side).then(|| self.host.clone())))
    }

    /// It carries the frames that go round the bottleneck.
    pub fn side_socket(&self) -> io::Result<Socket> {
        RawSocket::tap(&self.beyond, SIDE_INTERFACE)
    }

    /// One that cannot be sent is missed at the other end.
    pub fn knock(&self, count: u64) {
        let payload = vec![0; self.mtu as usize - IP_AND_UDP_BYTES];
        (0..count)
            .for_each(|_| _ = self.door.send_to(&payload, (Dumbbell::ADDRESSES[1 - self.side], KNOCK_PORT)));
    }

    pub fn count_knocks(&self) -> u64 {
        std::iter::from_fn(|| self.door.recv(&mut [0]).ok()).count() as u64
    }
}

/// Cuts a namespace off from its machine's interface at once.
pub(super) fn remove_wire(host: &Namespace) {
    // If this fails, the interface still goes with the namespace.
    let _ = Links::of(host).and_then(|mut links| links.delete(WIRE));
}

/// The MTU of an interface that can carry a run.
pub(super) fn usable_mtu(links: &mut Links, interface: &str) -> io::Result<u32> {
    match links.mtu_if_up(interface) {
        Ok(Some(mtu)) => Ok(mtu),
        Ok(None) => Err(io::Error::other(format!(
            "`{interface}` is down; run `ip link set dev {interface} up` there"
        ))),
        Err(error) => Err(io::Error::other(format!("cannot find its interface `{interface}`: {error}"))),
    }
}

fn add_wire(
    &Assignment { ref interface, mtu, .. }: &Assignment,
    mac: [u8; 6],
    host: &Namespace,
) -> io::Result<()> {
    let mut machine = Links::of(&Namespace::current()?)?;
    let most = usable_mtu(&mut machine, interface)?;
    if most < mtu {
        return Err(io::Error::other(format!(
            "`{interface}` has an MTU of {most}, and the link's `packet` needs {mtu}"
        )));
    }
    machine.add_macvlan(interface, WIRE, mac, host).map_err(|error| {
        let cure = "it must be Ethernet and in no bridge or bond, and the kernel needs the module `macvlan`";
        io::Error::new(error.kind(), format!("cannot put a macvlan on `{interface}`: {error}; {cure}"))
    })
}
