//! The soak's ends on veths: single frames on AF_XDP, or merged UDP on packet sockets.

use std::net::UdpSocket;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use narrows_bench::RouterProcess;
use narrows_testbed::measure::{Load, Tester};
use narrows_testbed::net::{Dumbbell, Links, Namespace};
use nix::sys::socket::{setsockopt, sockopt};

use super::{Ends, FRAME_BYTES, LINK, OFFERED_BYTES_PER_S, pace};

const SEGMENT_BYTES: usize = 1200;
const UDP_HEADERS_BYTES: u64 = 42;

pub struct Veths {
    network: Dumbbell,
    merged_sender: Option<UdpSocket>,
}

impl Veths {
    pub fn single() -> Result<Self> {
        Ok(Self { network: Dumbbell::new(1500)?, merged_sender: None })
    }

    pub fn merged() -> Result<Self> {
        let network = Dumbbell::new(1500)?;
        // No host has this address, so the receiver counts each packet and does not answer.
        ip(
            &network.left,
            &format!("neighbour add {} lladdr 02:00:00:00:00:02 dev wire", Dumbbell::RIGHT_ADDRESS),
        )?;
        let sender = network.left.run(|| UdpSocket::bind((Dumbbell::LEFT_ADDRESS, 0)))?;
        sender.connect((Dumbbell::RIGHT_ADDRESS, 9))?;
        setsockopt(&sender, sockopt::UdpGsoSegment, &(SEGMENT_BYTES as i32))?;
        Ok(Self { network, merged_sender: Some(sender) })
    }
}

fn ip(host: &Namespace, arguments: &str) -> Result<Vec<u8>> {
    let output = host.command("ip").args(arguments.split(' ')).output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok(output.stdout)
}

impl Ends for Veths {
    fn start_router(&self, narrows: &Path, flags: &[&str]) -> Result<RouterProcess> {
        // The long window lets even this link's packets leave merged.
        let driver = if self.merged_sender.is_some() { "driver: packet\nmerge_within: 1ms" } else { "" };
        let config = format!("{driver}\nports: {{ left: , right: {{ {LINK} }} }}");
        RouterProcess::start(narrows, &self.network.middle, &config, flags)
    }

    fn offer(&self, duration: Duration) -> Result<u64> {
        let Some(sender) = &self.merged_sender else {
            let mean_bytes = FRAME_BYTES.iter().sum::<usize>() as f64 / FRAME_BYTES.len() as f64;
            let packets_per_s = Some(OFFERED_BYTES_PER_S / mean_bytes);
            let load = Load { frame_bytes: &FRAME_BYTES, packets_per_s, duration };
            let trial = Tester::across(&self.network)?.offer(load)?;
            return Ok(trial.offered - trial.refused);
        };
        let mut packets = 0;
        pace(duration, || {
            let segments = 1 + packets * 7 % 50;
            packets += segments;
            Ok(sender.send(&vec![0; segments * SEGMENT_BYTES])?)
        })?;
        Ok(packets as u64)
    }

    fn flap(&self, way: usize, pause: Duration) -> Result<()> {
        let Dumbbell { middle, right, .. } = &self.network;
        let (host, name) = [(middle, Dumbbell::RIGHT_PORT), (right, Dumbbell::HOST_INTERFACE)][way];
        for state in ["down", "up"] {
            ip(host, &format!("link set {name} {state}"))?;
            sleep(pause);
        }
        Ok(())
    }

    fn received(&self) -> Result<u64> {
        if self.merged_sender.is_none() {
            return Ok(Links::of(&self.network.right)?.received_packets(Dumbbell::HOST_INTERFACE)?);
        }
        // The kernel counts a merged packet once, with one set of headers.
        let link: serde_json::Value =
            serde_json::from_slice(&ip(&self.network.right, "-j -s link show wire")?)?;
        let count = |key: &str| link[0]["stats64"]["rx"][key].as_u64().context("no counters");
        Ok((count("bytes")? - UDP_HEADERS_BYTES * count("packets")?) / SEGMENT_BYTES as u64)
    }
}
