//! Plants, over real UDP. Each group has one controller, on the right.
//!
//! After the price header, a packet has two more doubles: the time of its sample, and the state or the input.

use std::io;
use std::net::{SocketAddrV4, UdpSocket};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use narrows_router::packet::PRICE_MAGIC;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::clock::{Clock, PATIENCE};
use super::network::{Sides, flow_at_port};
use crate::scenario::{Flow, PlantConfig, RunningPlant, Scenario, UDP_HEADERS_BYTES};
use crate::topology::{addresses, ends};

struct Loop {
    index: usize,
    socket: UdpSocket,
    plant: Mutex<RunningPlant>,
    stop_s: f64,
}

pub(super) struct Plants {
    /// In the order of their indices.
    loops: Vec<Loop>,
    controllers: Vec<(UdpSocket, PlantConfig)>,
    payload_bytes: usize,
}

impl Plants {
    pub fn prepare(Sides([left, right]): &Sides, scenario: &Scenario, flows: &[Flow]) -> io::Result<Self> {
        let controller_of = |group| SocketAddrV4::new(addresses(group)[1], scenario.priced_port());
        let open = |host: &crate::linux::net::Namespace, address| {
            let socket = host.run(|| UdpSocket::bind(address))?;
            socket.set_nonblocking(true).map(|()| socket)
        };
        let payload_bytes = (scenario.link.packet_bytes() - u64::from(UDP_HEADERS_BYTES)) as usize;
        let mut plants = Self { loops: Vec::new(), controllers: Vec::new(), payload_bytes };
        for (position, group) in scenario.flows.iter().enumerate() {
            let Some(config) = group.plant else { continue };
            if let Some(right) = right {
                plants.controllers.push((open(right, controller_of(position))?, config));
            }
            let Some(left) = left else { continue };
            for (index, flow) in flows.iter().enumerate().filter(|(_, flow)| flow.group == position) {
                let (socket, plant) =
                    (open(left, ends(index, flow)[0])?, RunningPlant::new(config, flow.start.seconds()));
                socket.connect(controller_of(position))?;
                plants.loops.push(Loop { index, socket, plant: plant.into(), stop_s: flow.stop.seconds() });
            }
        }
        Ok(plants)
    }

    /// The flow with this index as it is now, if it is a plant.
    pub fn look_at(&self, index: usize) -> Option<RunningPlant> {
        let found = self.loops.binary_search_by_key(&index, |known| known.index).ok()?;
        Some(self.loops[found].plant.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    /// Drives every sensor, controller and actuator until the run is over.
    pub fn run(&self, clock: &Clock, received_bytes: &[AtomicU64]) -> io::Result<()> {
        let sockets = self
            .loops
            .iter()
            .map(|known| &known.socket)
            .chain(self.controllers.iter().map(|(socket, _)| socket));
        let mut awaited: Vec<_> =
            sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
        let (mut packet, now_s) = (vec![0; self.payload_bytes], || clock.now().as_secs_f64());
        while clock.is_running() && !awaited.is_empty() {
            let is_ready = |position: usize| awaited[position].any() == Some(true);
            for (position, (socket, config)) in self.controllers.iter().enumerate() {
                while let Some((_, sensor)) = is_ready(self.loops.len() + position)
                    .then(|| socket.recv_from(&mut packet).ok())
                    .flatten()
                {
                    let [price, sampled_s, state] = read(&packet);
                    write(&mut packet, [price, sampled_s, config.control(now_s(), state)]);
                    socket.send_to(&packet, sensor)?;
                    let count = received_bytes.get(flow_at_port(sensor.port()));
                    count
                        .into_iter()
                        .for_each(|count| _ = count.fetch_add(packet.len() as u64, Ordering::Relaxed));
                }
            }
            let mut next_s = now_s() + PATIENCE.as_secs_f64();
            for (position, Loop { socket, plant, stop_s, .. }) in self.loops.iter().enumerate() {
                let mut plant = plant.lock().unwrap_or_else(PoisonError::into_inner);
                while is_ready(position) && socket.recv(&mut packet).is_ok() {
                    let [price, sampled_s, input] = read(&packet);
                    plant.actuate(now_s(), sampled_s, input, price);
                }
                let time_s = now_s();
                if plant.next_sample_s() <= time_s && time_s < *stop_s {
                    write(&mut packet, [0.0, time_s, plant.sample(time_s)]);
                    socket.send(&packet)?;
                }
                next_s = if time_s < *stop_s { next_s.min(plant.next_sample_s()) } else { next_s };
            }
            // A signal only ends the wait early.
            let _ =
                ppoll(&mut awaited, Some(Duration::from_secs_f64((next_s - now_s()).max(0.0)).into()), None);
        }
        Ok(())
    }
}

fn read(packet: &[u8]) -> [f64; 3] {
    let (numbers, _) = packet[PRICE_MAGIC.len()..].as_chunks();
    [0, 1, 2].map(|position| f64::from_be_bytes(numbers[position]))
}

fn write(packet: &mut [u8], numbers: [f64; 3]) {
    let bytes = PRICE_MAGIC.into_iter().chain(numbers.into_iter().flat_map(f64::to_be_bytes));
    packet.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = byte);
}
