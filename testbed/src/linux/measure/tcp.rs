//! TCP between two namespaces whose offloads are untouched.

use std::io;
use std::process::Stdio;
use std::time::{Duration, Instant};

use narrows_router::{Cores, Driver, Options, Poll, Router, RouterConfig};
use serde_json::Value;

use super::{BenchError, Forwarder, Site, wide_open};
use crate::linux::lab::SocketTable;
use crate::linux::net::{Dumbbell, Process};

const FLOWS: &str = "4";
const LISTEN_PATIENCE: Duration = Duration::from_secs(5);

/// The goodput of four CUBIC flows, whose ends keep off the forwarder's core. narrows has `driver: packet`.
pub fn tcp_mbit_s(
    forwarder: Forwarder,
    cores: &Cores,
    poll: Poll,
    duration: Duration,
) -> Result<f64, BenchError> {
    let (network, link) = (Dumbbell::new(1500)?, wide_open()?);
    let ports = [Dumbbell::LEFT_PORT, Dumbbell::RIGHT_PORT];
    cores.release()?;
    let (_router, _peer);
    if forwarder == Forwarder::Narrows {
        let mut config = RouterConfig::bridge(ports.map(|port| (port, link.clone())));
        config.driver = Driver::Packet;
        config.poll = poll;
        _router = network.middle.run(|| Ok(Router::start(&config, Options::default())))??;
    } else {
        _peer = forwarder.start(Site { namespace: &network.middle, ports, cores }, &link, poll)?;
    }
    cores.avoid_workers()?;
    let report = run_iperf(&network, duration);
    cores.release()?;
    let bits_per_s = report?["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(bits_per_s.ok_or(BenchError::NothingCrosses(forwarder))? / 1e6)
}

fn run_iperf(network: &Dumbbell, duration: Duration) -> io::Result<Value> {
    let mut server = network.right.command("iperf3");
    let _server =
        Process::spawn(server.args(["--server", "--one-off"]).stdout(Stdio::null()).stderr(Stdio::null()))?;
    let (mut sockets, began) = (SocketTable::of(&network.right)?, Instant::now());
    while sockets.listeners()? == 0 && began.elapsed() < LISTEN_PATIENCE {
        std::thread::sleep(Duration::from_millis(10));
    }
    let mut client = network.left.command("iperf3");
    client.args(["--client", &Dumbbell::RIGHT_ADDRESS.to_string(), "--connect-timeout", "5000", "--json"]);
    client.args([
        "--congestion",
        "cubic",
        "--parallel",
        FLOWS,
        "--time",
        &duration.as_secs().max(1).to_string(),
    ]);
    Ok(serde_json::from_slice(&client.output()?.stdout)?)
}
