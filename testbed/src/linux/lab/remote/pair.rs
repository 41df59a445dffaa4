//! The two agents of one run.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use narrows_aqm::LinkConfig;
use narrows_aqm::units::{Rate, Size};
use narrows_formats::{RouterConfig, yaml};
use nix::ifaddrs::getifaddrs;

use super::file::{HostsFile, ROLES};
use super::protocol::{Assignment, Reply, Request};
use super::session::{Outbox, Session};
use crate::linux::lab::LabError;
use crate::linux::lab::network::first_send_buffer_bytes;
use crate::linux::lab::traffic::{Findings, FlowReading, Hosts};
use crate::linux::net::Dumbbell;
use crate::results::Machine;
use crate::scenario::{Offloads, Scenario};

/// For what takes no time at the host.
pub(super) const REPLY_PATIENCE: Duration = Duration::from_secs(5);
/// For logging in, and for starting or ending many processes.
const WORK_PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Pair<'a> {
    pub file: &'a HostsFile,
    sessions: [Session; 2],
    machines: Vec<Machine>,
}

impl<'a> Pair<'a> {
    pub fn connect(file: &'a HostsFile) -> Result<Self, LabError> {
        let [left, right] = [Outbox::new(), Outbox::new()];
        let (to_left, to_right) = (left.0.clone(), right.0.clone());
        let open = |side: usize, outbox, other| {
            Session::open(&file.hosts[side], file.ssh_config.as_deref(), outbox, other)
        };
        let sessions = [open(0, left, to_right)?, open(1, right, to_left)?];
        let mut pair = Self { file, sessions, machines: Vec::new() };
        let replies = pair.ask_both(
            |side| Request::Describe { interface: file.hosts[side].interface.clone() },
            WORK_PATIENCE,
        )?;
        for (side, reply) in replies.into_iter().enumerate() {
            let Reply::Machine(machine, ssh_client) = reply else {
                return Err(pair.blame(side, "it answered out of turn"));
            };
            if let Some(port) = file
                .ports()
                .into_iter()
                .find(|port| ssh_client.is_some_and(|address| has_address(port, address)))
            {
                let problem = format!(
                    "SSH reaches it by `{port}`, which the router is to take; connect by another network"
                );
                return Err(pair.blame(side, &problem));
            }
            let host = &file.hosts[side];
            pair.machines.push(Machine { ssh: host.ssh.clone(), port: host.port.clone(), ..machine });
        }
        Ok(pair)
    }

    pub fn machines(&self) -> impl Iterator<Item = (String, Machine)> {
        ROLES.map(str::to_owned).into_iter().zip(self.machines.clone())
    }

    pub fn name(&self, side: usize) -> String {
        format!("the host of the {}, `{}`", ROLES[side], self.file.hosts[side].ssh)
    }

    fn blame(&self, side: usize, problem: &str) -> LabError {
        LabError::Remote(format!("cannot use {}: {problem}", self.name(side)))
    }

    fn reply(&mut self, side: usize, patience: Duration) -> Result<Reply, LabError> {
        let reply = self.sessions[side].reply(patience);
        reply.ok_or_else(|| self.blame(side, self.sessions[side].failure.as_deref().unwrap_or_default()))
    }

    pub fn ask(&mut self, side: usize, request: Request) -> Result<Reply, LabError> {
        self.sessions[side].tell(request);
        self.reply(side, REPLY_PATIENCE)
    }

    fn tell_both(&self, request: impl Fn(usize) -> Request) {
        self.sessions.iter().enumerate().for_each(|(side, session)| session.tell(request(side)));
    }

    fn ask_both(
        &mut self,
        request: impl Fn(usize) -> Request,
        patience: Duration,
    ) -> Result<[Reply; 2], LabError> {
        self.tell_both(request);
        let [left, right] = [0, 1].map(|side| self.reply(side, patience));
        Ok([left?, right?])
    }

    pub fn prepare(&mut self, scenario: &Scenario, seed: u64, config: &RouterConfig) -> Result<(), LabError> {
        let text = yaml::to_json(&as_hosts_see_it(scenario)).to_string();
        // Local addresses, and new ones for each run, since the last run's interfaces may linger for a moment.
        let [a, b, c, d, ..] = RandomState::new().hash_one(seed).to_le_bytes();
        let hosts = &self.file.hosts;
        let assignment = |side: usize| {
            Request::Prepare(Box::new(Assignment {
                side,
                interface: hosts[side].interface.clone(),
                scenario: text.clone(),
                seed,
                folder: hosts[side].folder.clone(),
                macs: [1, 2].map(|last| [2, a, b, c, d, last]),
                mtu: Dumbbell::mtu_for(config),
                socket_buffer_bytes: Dumbbell::socket_buffer_bytes(config),
                first_send_bytes: first_send_buffer_bytes(scenario, config),
            }))
        };
        self.ask_both(assignment, WORK_PATIENCE).map(drop)
    }

    /// How long a request takes to each host: half of the least of a few round trips.
    pub fn one_way_times(&mut self) -> Result<[Duration; 2], LabError> {
        let mut times = [Duration::MAX; 2];
        for side in [0, 1].repeat(3) {
            let began = Instant::now();
            self.ask(side, Request::Echo)?;
            times[side] = times[side].min(began.elapsed() / 2);
        }
        Ok(times)
    }

    /// Each host counts from the arrival of this, so their clocks need not agree.
    pub fn begin(&self, epoch: Instant, one_way_times: [Duration; 2]) {
        self.tell_both(|side| {
            Request::Begin(epoch.saturating_duration_since(Instant::now() + one_way_times[side]))
        });
    }

    /// What the hosts that are still there have to tell.
    pub fn finish(&mut self, flows: usize) -> Vec<Findings> {
        // A client must have heard of the end before its server goes. A host that is lost shows below.
        (0..flows).for_each(|flow| self.tell_both(|_| Request::Stop(flow)));
        let _ = self.ask_both(|_| Request::Echo, REPLY_PATIENCE);
        self.tell_both(|_| Request::Finish);
        let findings = |session: &mut Session| match session.reply(WORK_PATIENCE)? {
            Reply::Findings(findings) => Some(findings),
            _ => None,
        };
        self.sessions.iter_mut().filter_map(findings).collect()
    }

    /// A sentence, if a host was lost.
    pub fn loss(&self) -> Option<String> {
        (0..2).find_map(|side| {
            Some(format!("{}, was lost: {}", self.name(side), self.sessions[side].failure.as_ref()?))
        })
    }
}

impl Hosts for Pair<'_> {
    fn start(&mut self, flow: usize) {
        self.tell_both(|_| Request::Start(flow));
    }

    fn stop(&mut self, flow: usize) -> io::Result<()> {
        self.tell_both(|_| Request::Stop(flow));
        Ok(())
    }

    /// Nothing, once a host is lost.
    fn read(&mut self, time: Duration) -> io::Result<Vec<FlowReading>> {
        let Ok([Reply::Readings(left), Reply::Readings(right)]) =
            self.ask_both(|_| Request::Read(time), REPLY_PATIENCE)
        else {
            return Ok(Vec::new());
        };
        Ok(left.into_iter().zip(right).map(|(left, right)| joined(left, right)).collect())
    }

    fn is_lost(&mut self) -> bool {
        self.sessions.iter_mut().any(Session::has_failed)
    }
}

fn joined(mut left: FlowReading, right: FlowReading) -> FlowReading {
    left.received_bytes = left.received_bytes.max(right.received_bytes);
    left.repairs.retransmissions = left.repairs.retransmissions.max(right.repairs.retransmissions);
    left.repairs.timeouts = left.repairs.timeouts.max(right.repairs.timeouts);
    left.lacks_timeouts |= right.lacks_timeouts;
    if right.sample.window_packets.is_some() {
        left.sample = right.sample;
    }
    left
}

fn has_address(interface: &str, address: IpAddr) -> bool {
    let own = getifaddrs().into_iter().flatten().filter(|entry| entry.interface_name == interface);
    own.filter_map(|entry| entry.address).any(|own| match address {
        IpAddr::V4(address) => own.as_sockaddr_in().is_some_and(|own| own.ip() == address),
        IpAddr::V6(address) => own.as_sockaddr_in6().is_some_and(|own| own.ip() == address),
    })
}

/// The hosts have no traces, so each link is reduced to what its traffic depends on.
fn as_hosts_see_it(scenario: &Scenario) -> Scenario {
    let reduced = |link: &LinkConfig| {
        let mut plain = LinkConfig::default();
        plain.rate = link
            .nominal_bytes_per_s()
            .and_then(|bytes_per_s| Rate::from_bits_per_s((8.0 * bytes_per_s).max(1e3)));
        plain.packet = Some(Size::from_bytes(link.packet_bytes()));
        plain.overhead = link.overhead;
        plain.aqm = link.aqm.clone();
        plain
    };
    let mut seen = scenario.clone();
    seen.link = reduced(&scenario.link);
    seen.reverse = scenario.reverse.as_ref().map(reduced);
    seen.offloads = Some(if scenario.uses_offloads() { Offloads::On } else { Offloads::Off });
    seen
}
