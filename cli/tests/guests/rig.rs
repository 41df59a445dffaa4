//! A guest that runs the router, with a host behind each of its two NICs.
//!
//! ```text
//! host 0 (wire) --- eth0 [ guest ] eth1 --- (wire) host 1
//! ```

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use narrows_router::{PortStatus, Status, Summary};
use narrows_testbed::net::Namespace;

use crate::guest::Guest;
use crate::image::Image;
use crate::support::{NARROWS, run_in};

pub const PORTS: [&str; 2] = ["eth0", "eth1"];
pub const DISCARD_PORT: u16 = 9;
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Nic {
    /// With few processors, igb gives receiving and sending an interrupt each.
    Igb,
    /// With more than four, they share one.
    IgbPaired,
    Virtio,
    /// Without `iommu_platform`, which zero-copy needs.
    PlainVirtio,
}

impl Nic {
    pub fn name(self) -> &'static str {
        match self {
            Self::Igb => "igb_unpaired",
            Self::IgbPaired => "igb_paired",
            Self::Virtio => "virtio",
            Self::PlainVirtio => "plain_virtio",
        }
    }

    pub fn is_igb(self) -> bool {
        matches!(self, Self::Igb | Self::IgbPaired)
    }

    fn hardware(self) -> String {
        let (model, processors) = match self {
            Self::Igb => ("igb", 2),
            Self::IgbPaired => ("igb", 5),
            Self::Virtio => ("virtio-net-pci,disable-legacy=on,iommu_platform=on", 2),
            Self::PlainVirtio => ("virtio-net-pci,disable-legacy=on", 2),
        };
        let nic = |side| {
            format!(
                "-netdev tap,id=net{side},ifname=tap{side},script=no,downscript=no \
                 -device pcie-root-port,id=root{side},chassis={side} \
                 -device {model},id=eth{side},bus=root{side},netdev=net{side},mac={},romfile=",
                mac_text(port_mac(side))
            )
        };
        format!("-smp {processors} {} {}", nic(0), nic(1))
    }
}

pub fn port_mac(side: usize) -> [u8; 6] {
    [2, 0, 0, 0, 1, side as u8]
}

pub fn host_mac(side: usize) -> [u8; 6] {
    [2, 0, 0, 0, 2, side as u8]
}

fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

pub fn host_address(side: usize) -> Ipv4Addr {
    Ipv4Addr::new(198, 18, side as u8, 2)
}

/// An image with the router and ethtool.
pub fn router_image(kernel: &str) -> Result<Image> {
    let image = Image::new(kernel)?;
    image.add_program(Path::new(NARROWS))?;
    image.add_program(&image.unpacked("sbin/ethtool")?)?;
    Ok(image)
}

pub struct Rig {
    pub guest: Guest,
    pub hosts: [Namespace; 2],
    pub nic: Nic,
    pub is_routed: bool,
    /// These keep the hosts from answering test frames with ICMP errors.
    _sinks: Vec<UdpSocket>,
    /// What each host's tap had sent and received when the router started.
    counts_at_start: [TapCounts; 2],
}

#[derive(Clone, Copy, Default)]
struct TapCounts {
    sent: u64,
    received: u64,
}

impl Rig {
    /// The hosts have static neighbours and no IPv6, so that they send nothing unasked.
    pub fn boot(image: &Image, nic: Nic) -> Result<Self> {
        let (outside, hosts) = (Namespace::new()?, [Namespace::new()?, Namespace::new()?]);
        let guest = Guest::boot(image, &outside, &nic.hardware())?;
        for (side, host) in hosts.iter().enumerate() {
            host.silence()?;
            host.set_sysctl("ipv4/tcp_ecn", "1")?;
            let holder = format!("/proc/{}/fd/{}", std::process::id(), host.as_fd().as_raw_fd());
            run_in(&outside, &format!("ip link set tap{side} netns {holder} name wire"))?;
            let mac = mac_text(host_mac(side));
            // A wire carries single segments, with their checksums done.
            run_in(host, &format!("ip link set wire up address {mac} gso_max_segs 1 txqueuelen 20000"))?;
            run_in(host, "ethtool -K wire tx off")?;
            run_in(host, &format!("ip address add {}/16 dev wire", host_address(side)))?;
        }
        let sink = |side: usize| hosts[side].run(|| UdpSocket::bind((host_address(side), DISCARD_PORT)));
        let _sinks = vec![sink(0)?, sink(1)?];
        Self { guest, hosts, nic, is_routed: false, _sinks, counts_at_start: Default::default() }.bring_up()
    }

    /// Undoes what a case has changed. Loading the driver again makes the NICs new.
    pub fn reset(mut self) -> Result<Self> {
        let driver = if self.nic.is_igb() { "igb" } else { "virtio_net" };
        self.guest.attempt("kill $router 2>/dev/null && wait $router")?;
        self.guest.run(&format!("rmmod {driver}; insmod /modules/{driver}.ko; dmesg -c >/dev/null"))?;
        self.guest.run("sysctl -w net.ipv4.ip_forward=0")?;
        self.is_routed = false;
        self.set_hosts_mtu(1500)?;
        self.bring_up()
    }

    fn bring_up(mut self) -> Result<Self> {
        self.set_next_hops(|side| host_mac(1 - side))?;
        self.each_port("ethtool -K $port rxvlan off >/dev/null 2>&1; ip link set $port up")?;
        self.await_carriers()?;
        Ok(self)
    }

    /// Runs a line in the guest for each `$port`.
    pub fn each_port(&mut self, line: &str) -> Result<()> {
        PORTS.iter().try_for_each(|port| self.guest.run(&format!("port={port}; {line}")).map(drop))
    }

    pub fn await_carriers(&mut self) -> Result<()> {
        self.each_port("until grep -q 1 /sys/class/net/$port/carrier; do sleep 0.1; done")
    }

    pub fn set_mtu(&mut self, mtu: usize) -> Result<()> {
        self.each_port(&format!("ip link set $port mtu {mtu}"))?;
        self.set_hosts_mtu(mtu)?;
        self.await_carriers()
    }

    pub fn set_hosts_mtu(&self, mtu: usize) -> Result<()> {
        self.hosts.iter().try_for_each(|host| run_in(host, &format!("ip link set wire mtu {mtu}")).map(drop))
    }

    /// Makes the guest the hosts' gateway.
    pub fn route(&mut self) -> Result<()> {
        self.guest.run("sysctl -w net.ipv4.ip_forward=1")?;
        for (side, port) in PORTS.iter().enumerate() {
            self.guest.run(&format!("ip address add 198.18.{side}.1/24 dev {port}"))?;
            self.guest.run(&format!("arp -s {} {}", host_address(side), mac_text(host_mac(side))))?;
        }
        self.is_routed = true;
        self.set_next_hops(port_mac)
    }

    fn set_next_hops(&self, mac: fn(usize) -> [u8; 6]) -> Result<()> {
        self.hosts.iter().enumerate().try_for_each(|(side, host)| {
            let (address, mac) = (host_address(1 - side), mac_text(mac(side)));
            run_in(host, &format!("ip neighbour replace {address} lladdr {mac} dev wire")).map(drop)
        })
    }

    /// Starts the router on one line of YAML, and gives what it says up to being ready.
    pub fn start(&mut self, config: &str) -> Result<String> {
        self.guest.run(&format!("echo '{{ {config} }}' >/router.yaml; : >/log"))?;
        self.guest
            .run("narrows run /router.yaml --control /socket --summary /summary >/dev/null 2>>/log &")?;
        self.guest.run("router=$!")?;
        let messages = self.await_message("forwarding on")?;
        self.counts_at_start = self.tap_counts()?;
        Ok(messages)
    }

    /// Gives all that the router has said, once that includes `text`.
    pub fn await_message(&mut self, text: &str) -> Result<String> {
        let began = Instant::now();
        loop {
            let has_ended = self.guest.attempt("kill -0 $router")?.0 != 0;
            let messages = self.messages()?;
            if messages.contains(text) {
                return Ok(messages);
            }
            if has_ended || began.elapsed() > PATIENCE {
                bail!("the router never said `{text}`: {messages}");
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    pub fn messages(&mut self) -> Result<String> {
        self.guest.run("cat /log")
    }

    /// What helps to explain a failure.
    pub fn evidence(&mut self) -> String {
        let counters = "for port in eth0 eth1; do echo $port $(ethtool -S $port | grep -v ': 0$'); done";
        let outcome = self
            .guest
            .attempt(&format!("cat /log; narrows ctl --control /socket stats; {counters}; dmesg | tail -8"));
        outcome.map_or_else(|error| format!("{error:#}"), |(_, output)| output)
    }

    pub fn status(&mut self) -> Result<BTreeMap<String, PortStatus>> {
        Ok(serde_json::from_str::<Status>(&self.guest.run("narrows ctl --control /socket stats --json")?)?
            .ports)
    }

    /// Stops the router, and checks its counts against the taps' at both ends. Gives its summary.
    pub fn stop(&mut self) -> Result<Summary> {
        let began = Instant::now();
        while self
            .miscount(|rig| Ok(rig.status()?.into_values().map(|port| port.statistics).collect()))?
            .is_some()
            && began.elapsed() < Duration::from_secs(8)
        {
            std::thread::sleep(Duration::from_millis(200));
        }
        let (status, _) = self.guest.attempt("kill $router; wait $router")?;
        ensure!(status == 0, "status {status}: {}", self.messages()?);
        let summary: Summary = serde_json::from_str(&self.guest.run("cat /summary")?)?;
        if let Some(miscount) = self.miscount(|_| Ok(summary.ports.values().cloned().collect()))? {
            bail!("{miscount}");
        }
        let complaints = self.guest.attempt("dmesg | grep -E 'WARNING:|BUG:|Oops|Unit Hang'")?.1;
        ensure!(complaints.is_empty(), "the guest's kernel complained: {complaints}");
        Ok(summary)
    }

    /// Leaves out of [`stop`](Self::stop)'s sums what a host sent, and the emulated NIC dropped without a trace.
    pub fn excuse_sent(&mut self, side: usize, frames: u64) {
        self.counts_at_start[side].sent += frames;
    }

    /// What a host has received since the router started.
    pub fn received(&self, side: usize) -> Result<u64> {
        Ok(self.tap_counts()?[side].received - self.counts_at_start[side].received)
    }

    /// What the hosts sent was offered to a link or lost, and what the links sent reached the hosts.
    fn miscount(
        &mut self,
        read: impl FnOnce(&mut Self) -> Result<Vec<narrows_router::Statistics>>,
    ) -> Result<Option<String>> {
        let (ports, now, before) = (read(self)?, self.tap_counts()?, self.counts_at_start);
        let sent_by_hosts: u64 = (0..2).map(|side| now[side].sent - before[side].sent).sum();
        let received = [0, 1].map(|side| now[side].received - before[side].received);
        let taken: u64 = ports.iter().map(|port| port.arrived + port.unintended_loss).sum();
        let is_balanced = ports.iter().all(|port| port.arrived == port.sent + port.dropped.total());
        let sent = [ports[0].sent, ports[1].sent];
        Ok((taken != sent_by_hosts || sent != received || !is_balanced).then(|| {
            let counts = ports.iter().map(|port| (port.arrived, port.sent, port.held, port.unintended_loss));
            format!(
                "the hosts sent {sent_by_hosts} and received {received:?}; \
                 the ports' arrived, sent, held and lost are {:?}",
                Vec::from_iter(counts)
            )
        }))
    }

    fn tap_counts(&self) -> Result<[TapCounts; 2]> {
        let read = |host| -> Result<TapCounts> {
            let link: serde_json::Value =
                serde_json::from_str(&run_in(host, "ip -json -stats link show wire")?)?;
            let packets = |way: &str| link[0]["stats64"][way]["packets"].as_u64().unwrap();
            Ok(TapCounts { sent: packets("tx"), received: packets("rx") })
        };
        Ok([read(&self.hosts[0])?, read(&self.hosts[1])?])
    }
}
