//! The long TCP flows of a run: their processes, and what the kernel says of their sockets.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::counting::RepairMeter;
use super::iperf::IperfFlow;
use super::network::{Sides, pacing_bytes_per_s, sender_first};
use super::sockets::SocketTable;
use super::traffic::Findings;
use crate::linux::net::TcpInfo;
use crate::scenario::{Flow, Scenario, Traffic};
use crate::topology::ends;

const LISTEN_PATIENCE: Duration = Duration::from_secs(30);
const REPORT_PATIENCE: Duration = Duration::from_secs(5);
/// `TCPI_OPT_ECN`.
const NEGOTIATED_ECN: u8 = 8;
/// The pacing limit of a socket that has none.
const UNPACED: u64 = u64::MAX;
const BUFFER_LIMITED_SHARE: f64 = 0.1;

struct Member<'a> {
    index: usize,
    flow: &'a Flow,
    iperf: IperfFlow,
    is_stopped: bool,
    failure: Option<String>,
    /// The sender's socket, when last seen.
    sender: Option<TcpInfo>,
    repairs: RepairMeter,
}

pub(super) struct BulkFlows<'a> {
    scenario: &'a Scenario,
    /// In the order of their indices.
    members: Vec<Member<'a>>,
    /// The left host's, and the right one's.
    tables: [Option<SocketTable>; 2],
}

impl<'a> BulkFlows<'a> {
    /// Call this before anything else listens on either host.
    pub fn prepare(sides: &Sides, scenario: &'a Scenario, flows: &'a [Flow]) -> io::Result<Self> {
        let mut members = Vec::new();
        for (index, flow) in flows.iter().enumerate().filter(|(_, flow)| flow.traffic == Traffic::Bulk) {
            let name = scenario.flows[flow.group].tcp.as_deref().unwrap_or_default();
            let iperf = IperfFlow::prepare(
                sides.endpoints(index, flow),
                name,
                pacing_bytes_per_s(scenario, flow),
                scenario.uses_offloads(),
            )?;
            let repairs = RepairMeter::default();
            members.push(Member {
                index,
                flow,
                iperf,
                is_stopped: false,
                failure: None,
                sender: None,
                repairs,
            });
        }
        let [left, right] = sides.0.each_ref().map(|host| host.as_ref().map(SocketTable::of).transpose());
        let servers = members.iter().filter(|member| member.iperf.ends_here()[1]).count();
        let mut all = Self { scenario, members, tables: [left?, right?] };
        let began = Instant::now();
        while all.listeners()? + all.note_failures() < servers && began.elapsed() < LISTEN_PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(all)
    }

    fn listeners(&mut self) -> io::Result<usize> {
        self.tables.iter_mut().flatten().map(SocketTable::listeners).sum()
    }

    fn position(&self, index: usize) -> Option<usize> {
        self.members.binary_search_by_key(&index, |member| member.index).ok()
    }

    /// Starts the flow with this index, if it is one of these.
    pub fn start(&mut self, index: usize) {
        self.position(index).into_iter().for_each(|position| self.members[position].iperf.start());
    }

    pub fn stop(&mut self, index: usize) -> io::Result<()> {
        let Some(position) = self.position(index) else { return Ok(()) };
        // A second signal could cut its report short.
        let was_stopped = std::mem::replace(&mut self.members[position].is_stopped, true);
        if was_stopped { Ok(()) } else { self.members[position].iperf.stop() }
    }

    pub fn sender(&self, index: usize) -> Option<&TcpInfo> {
        self.members[self.position(index)?].sender.as_ref()
    }

    pub fn repairs(&self, index: usize) -> Option<RepairMeter> {
        Some(self.members[self.position(index)?].repairs)
    }

    /// Brings each running flow's entry in `received_bytes` up to date.
    pub fn refresh(&mut self, received_bytes: &[AtomicU64]) -> io::Result<()> {
        let [left, right] =
            self.tables.each_mut().map(|table| table.as_mut().map(SocketTable::data_connections).transpose());
        let (mut left, mut right) = (left?.unwrap_or_default(), right?.unwrap_or_default());
        for member in self.members.iter_mut().filter(|member| !member.is_stopped) {
            let port = ends(member.index, member.flow)[0].port();
            let [sender, receiver] =
                sender_first(member.flow.direction, [left.remove(&port), right.remove(&port)]);
            sender.iter().for_each(|sender| member.repairs.update(sender));
            member.sender = sender.or(member.sender.take());
            received_bytes[member.index]
                .fetch_max(receiver.map_or(0, |info| info.received_bytes), Ordering::Relaxed);
        }
        self.note_failures();
        Ok(())
    }

    /// Returns how many have failed so far.
    fn note_failures(&mut self) -> usize {
        for member in self.members.iter_mut().filter(|member| !member.is_stopped && member.failure.is_none())
        {
            member.failure = member.iperf.failure();
        }
        self.members.iter().filter(|member| member.failure.is_some()).count()
    }

    /// Once all are stopped: adds what was not as the scenario asked.
    pub fn conclude(mut self, seen: &mut Findings) {
        let deadline = Instant::now() + REPORT_PATIENCE;
        let (mut faults, mut cautions) = (Vec::new(), Vec::new());
        for member in &mut self.members {
            faults.extend(member.fault(self.scenario, deadline));
            let Some(sender) = &member.sender else { continue };
            seen.least_rtts_ms
                .extend(sender.least_rtt_us.map(|micros| (member.index, f64::from(micros) / 1e3)));
            if sender.buffer_limited_us as f64 > BUFFER_LIMITED_SHARE * sender.busy_us as f64 {
                cautions.push(
                    "socket buffers or the receive window held TCP back for over a tenth of the time"
                        .to_owned(),
                );
            }
        }
        let total = self.members.len();
        for (mut reasons, list) in [(faults, &mut seen.faults), (cautions, &mut seen.cautions)] {
            reasons.sort();
            list.extend(
                reasons
                    .chunk_by(|a, b| a == b)
                    .map(|same| format!("{} ({} of {total} flows)", same[0], same.len())),
            );
        }
    }
}

impl Member<'_> {
    fn fault(&mut self, scenario: &Scenario, deadline: Instant) -> Option<String> {
        if let Some(failure) = &self.failure {
            return Some(format!("iperf3 failed: {failure}"));
        }
        // The rest shows at the sender.
        if !self.iperf.ends_here()[0] {
            return None;
        }
        // Beyond iperf3's greeting, which is one segment.
        let Some(sender) = self.sender.as_ref().filter(|sender| sender.data_segments_sent > 1) else {
            return self
                .flow
                .had_time_to_connect()
                .then(|| "TCP never connected; its handshake may have been dropped throughout".to_owned());
        };
        let group = &scenario.flows[self.flow.group];
        let ecn = group.ecn == Some(true);
        if (sender.options & NEGOTIATED_ECN != 0) != ecn {
            return Some(format!(
                "TCP ran with ECN {}, which was not asked for",
                if ecn { "off" } else { "on" }
            ));
        }
        let asked_bytes_per_s = pacing_bytes_per_s(scenario, self.flow).unwrap_or(UNPACED);
        if sender.most_pacing_bytes_per_s != asked_bytes_per_s {
            return Some(format!(
                "`access` was not met: the sender's socket was {}, and should have been {}",
                describe_pacing(sender.most_pacing_bytes_per_s),
                describe_pacing(asked_bytes_per_s)
            ));
        }
        let asked = group.tcp.as_deref();
        match self.iperf.congestion_control(deadline) {
            used if used.as_deref() == asked => None,
            Some(used) => Some(format!("iperf3 used {used}, not {}", asked.unwrap_or_default())),
            None => Some("iperf3 did not say which congestion control it used".to_owned()),
        }
    }
}

fn describe_pacing(bytes_per_s: u64) -> String {
    match bytes_per_s {
        UNPACED => "unpaced".to_owned(),
        _ => format!("paced to {} Mbit/s of payload", bytes_per_s as f64 * 8.0 / 1e6),
    }
}
