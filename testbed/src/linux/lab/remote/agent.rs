//! `narrows agent`: one host of one run, directed over its standard input and output.

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Instant;

use narrows_formats::yaml::Document;
use narrows_router::packet::finish_checksum;
use socket2::Socket;

use super::protocol::{self, Assignment, GREETING, HEARTBEAT, Reply, Request, VERSION};
use super::site::{Site, remove_wire, usable_mtu};
use crate::linux::lab::traffic::{Generators, Hosts};
use crate::linux::lab::{LabError, allow_many_descriptors, check_congestion_controls, iperf, kernel_setting};
use crate::linux::net::{Links, Namespace, Privileges, pump};
use crate::results::Machine;
use crate::scenario::Scenario;

const MISSED_HEARTBEATS: u32 = 10;

/// Once there is a site: its namespace, and the socket for the other host's frames.
type Wiring = OnceLock<(Namespace, Arc<Socket>)>;

/// Serves one run. The process ends when the lab goes, or falls silent. `ssh_connection` is as SSH's variable has it.
pub fn serve_agent(ssh_connection: &str) -> io::Result<()> {
    writeln!(io::stdout(), "{GREETING}{VERSION}")?;
    allow_many_descriptors();
    let wiring = Arc::new(Wiring::new());
    let agent = Agent { requests: listen(Arc::clone(&wiring))?, wiring };
    let ssh_client = ssh_connection.split([' ', '%']).next().and_then(|word| word.parse::<IpAddr>().ok());
    let outcome = agent.serve(ssh_client.map(|address| address.to_canonical()));
    agent.wiring.get().iter().for_each(|(host, _)| remove_wire(host));
    send(&outcome.unwrap_or_else(|error| {
        Reply::Failed(if let LabError::System(cause) = &error {
            cause.to_string()
        } else {
            error.to_string()
        })
    }))
}

fn send(reply: &Reply) -> io::Result<()> {
    protocol::write(io::stdout().lock(), reply)
}

/// Reads requests on threads of its own, which end the process whatever the others are waiting for.
fn listen(wiring: Arc<Wiring>) -> io::Result<Receiver<Request>> {
    let (raw_sender, raw) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        std::iter::from_fn(|| protocol::read(&mut input))
            .try_for_each(|request| raw_sender.send(request))
            .is_ok()
    })?;
    let (sender, requests) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let _ = pass_on(&raw, &sender, &wiring);
        wiring.get().iter().for_each(|(host, _)| remove_wire(host));
        // The kernel and the janitors end the children.
        std::process::exit(0)
    })?;
    Ok(requests)
}

fn pass_on(
    raw: &Receiver<Request>,
    requests: &Sender<Request>,
    wiring: &Wiring,
) -> Result<(), RecvTimeoutError> {
    loop {
        match raw.recv_timeout(MISSED_HEARTBEATS * HEARTBEAT)? {
            Request::Heartbeat => {}
            Request::Frame(frame) => wiring.get().iter().for_each(|(_, socket)| _ = socket.send(&frame)),
            request => _ = requests.send(request),
        }
    }
}

struct Agent {
    requests: Receiver<Request>,
    wiring: Arc<Wiring>,
}

impl Agent {
    fn next(&self) -> io::Result<Request> {
        self.requests.recv().map_err(io::Error::other)
    }

    /// Gives the last reply.
    fn serve(&self, ssh_client: Option<IpAddr>) -> Result<Reply, LabError> {
        loop {
            match self.next()? {
                Request::Describe { interface } => {
                    send(&Reply::Machine(describe(interface, ssh_client)?, ssh_client))?
                }
                Request::Prepare(assignment) => return self.take_part(&assignment),
                _ => return Err(out_of_turn().into()),
            }
        }
    }

    fn take_part(&self, assignment: &Assignment) -> Result<Reply, LabError> {
        let scenario =
            Document::parse("scenario", &assignment.scenario).and_then(|document| document.deserialize());
        let mut scenario: Scenario = scenario.map_err(io::Error::other)?;
        scenario.folder = assignment.folder.clone();
        check_congestion_controls(&scenario)?;
        let flows = scenario.draw_flows(assignment.seed);
        let site = Site::build(assignment, &scenario, &flows)?;
        let socket = Arc::new(site.side_socket()?);
        self.wiring.get_or_init(|| (site.host.clone(), Arc::clone(&socket)));
        pump(socket, &Arc::default(), |frame| {
            finish_checksum(frame);
            let _ = send(&Reply::Frame(frame.to_vec()));
        })?;
        let generators = Generators::prepare(&site.sides(), &scenario, &flows, assignment.seed)?;
        send(&Reply::Done)?;
        let epoch = self.await_beginning(&site)?;
        let ((), findings) = generators.run(epoch, |hosts| self.obey(hosts))?;
        Ok(Reply::Findings(findings))
    }

    fn await_beginning(&self, site: &Site) -> io::Result<Instant> {
        loop {
            match self.next()? {
                Request::Begin(lead) => return Ok(Instant::now() + lead),
                Request::Echo => send(&Reply::Done)?,
                Request::CountKnocks => send(&Reply::Knocks(site.count_knocks()))?,
                Request::Knock(count) => {
                    site.knock(count);
                    send(&Reply::Done)?;
                }
                _ => return Err(out_of_turn()),
            }
        }
    }

    fn obey(&self, hosts: &mut dyn Hosts) -> io::Result<()> {
        loop {
            match self.next()? {
                Request::Start(flow) => hosts.start(flow),
                Request::Stop(flow) => hosts.stop(flow)?,
                Request::Read(time) => send(&Reply::Readings(hosts.read(time)?))?,
                Request::Echo => send(&Reply::Done)?,
                Request::Finish => return Ok(()),
                _ => return Err(out_of_turn()),
            }
        }
    }
}

fn out_of_turn() -> io::Error {
    io::Error::other("a request came out of turn")
}

/// Refuses a machine that cannot take part.
fn describe(interface: String, ssh_client: Option<IpAddr>) -> Result<Machine, LabError> {
    let iperf3 = iperf::version()?;
    if !Privileges::current()?.can_make_networks() {
        return Err(LabError::Remote(
            "narrows needs root there; log in as root, or set `sudo: true`".to_owned(),
        ));
    }
    let mut links = Links::of(&Namespace::current()?)?;
    usable_mtu(&mut links, &interface)?;
    if ssh_client.is_some_and(|address| links.leads_to(&interface, address).unwrap_or(false)) {
        let problem = format!(
            "SSH reaches it by `{interface}`, and so would cross the router; connect by another network"
        );
        return Err(LabError::Remote(problem));
    }
    Ok(Machine {
        hostname: kernel_setting("hostname").unwrap_or_default(),
        kernel: kernel_setting("osrelease").unwrap_or_default(),
        narrows: VERSION.to_owned(),
        iperf3,
        interface,
        ..Machine::default()
    })
}
