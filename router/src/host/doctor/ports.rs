//! Findings about interfaces: for the doctor, and for a router as it starts.

use narrows_formats::budget::{LARGEST_MTU, LARGEST_PLAIN_MTU, MOST_QUEUES};

use super::Level::{Fine, Note, Problem, Warning};
use super::{Finding, kernel_version, sysctl};
use crate::error::{fewer_queues, shell_word};
use crate::io::interface::Interface;
use crate::io::nic::{self, Nic};
use crate::io::syscalls::{self, Offloads};
use crate::{Mode, Poll, PortSetup, RouterConfig, RouterError, XdpMode};

/// `named` are the interfaces that the user means to use together.
pub(super) fn examine(port: &Interface, all: &[Interface], named: &[Interface]) -> Vec<Finding> {
    let mut findings: Vec<_> =
        port.obstacles(all).into_iter().map(|error| Finding::new(Problem, error)).collect();
    if !port.is_ethernet {
        return findings;
    }
    let (name, word) = (&port.name, shell_word(&port.name));
    let offloads = syscalls::offloads(name).unwrap_or_default();
    findings.extend(xdp_modes(port, offloads));
    let mut add = |level, text: Option<String>| findings.extend(text.map(|text| Finding::new(level, text)));
    match nic::receive_queues(port).unwrap_or(1) {
        queues if queues > MOST_QUEUES => {
            add(Problem, Some(RouterError::TooManyQueues { name: name.clone(), queues }.to_string()))
        }
        1 => add(Fine, Some("1 receive queue".to_owned())),
        queues @ ..=8 => add(Fine, Some(format!("{queues} receive queues"))),
        queues => add(
            Note,
            Some(format!(
                "each of its {queues} receive queues takes memory and polling; {}",
                fewer_queues(name)
            )),
        ),
    }

    if port.is_jumbo() && kernel_version().is_some_and(|version| version < (6, 6)) {
        add(Problem, Some(port.mtu_above(LARGEST_PLAIN_MTU).to_string()));
    } else if let Some(peer) = port.peer().filter(|peer| peer.mtu != port.mtu) {
        add(
            Warning,
            Some(format!(
                "its MTU is {}, and its peer's is {1}; run `ip link set dev {word} mtu {1}`",
                port.mtu, peer.mtu
            )),
        );
    } else if port.mtu <= LARGEST_MTU {
        add(Fine, Some(format!("MTU {}", port.mtu)));
    }
    add(Warning, unequal_mtus(named).filter(|_| named[0].index == port.index));
    add(Warning, no_carrier(port).filter(|_| port.is_up));
    add(
        Warning,
        offloads.lro.then(|| {
            format!("LRO merges segments, and drivers refuse XDP with it; run `ethtool -K {word} lro off`")
        }),
    );
    add(Warning, stripping(port, offloads));
    let peer_tags = "a veth's peer keeps VLAN tags where XDP cannot see them; for tagged traffic, run `ethtool -K PEER txvlan off` there";
    add(Note, port.is_veth().then(|| peer_tags.to_owned()));
    let guest_merges = "on AF_XDP, segments that a guest merges are cut again at the MTU, and merged UDP is mishandled; \
                        use `driver: packet`, or run `ethtool -K NIC tso off tx-udp-segmentation off` in the guest";
    add(Note, port.is_tap().then(|| guest_merges.to_owned()));
    add(Note, address_taken(port));
    if forwards(port) == [false; 2] {
        add(Note, Some(RouterError::ForwardingOff { name: name.clone() }.to_string()));
    } else {
        add(Note, half_forwarding(port));
    }
    findings
}

/// What `xdp: auto` and `zero_copy: auto` would come to.
fn xdp_modes(port: &Interface, offloads: Offloads) -> Vec<Finding> {
    let nic = Nic::of(port);
    let driver = &nic.driver;
    if let Some(obstacle) = nic.native_obstacle() {
        return vec![Finding::new(if nic.quirks.hides_mtu_limit { Warning } else { Problem }, obstacle)];
    }
    match (nic.has_native_xdp(), nic.zero_copy_obstacle()) {
        (Some(true), None) => {
            vec![Finding::new(Fine, format!("driver {driver} has native XDP, with zero-copy"))]
        }
        (Some(true), Some(reason)) => {
            let copying = Finding::new(Fine, format!("driver {driver} has native XDP, in copy mode"));
            let why =
                port.is_hardware().then(|| Finding::new(Note, format!("it cannot be zero-copy: {reason}")));
            [copying].into_iter().chain(why).collect()
        }
        (Some(false), _) if port.is_veth() && port.has_carrier => {
            let text = "its peer sends on more queues than it receives on, which XDP refuses; run `ethtool -L PEER tx 1`";
            vec![Finding::new(Problem, text)]
        }
        (Some(false), _) => {
            let slower = format!(
                "driver {driver} offers no native XDP, so the slower generic mode is used; for speed, use another NIC"
            );
            [slower]
                .into_iter()
                .chain(merging(port, offloads))
                .map(|text| Finding::new(Warning, text))
                .collect()
        }
        (None, _) => {
            let text = format!("driver {driver}; before Linux 6.3, only `narrows run` can show its XDP mode");
            vec![Finding::new(Note, text)]
        }
    }
}

/// Refuses to route from a port from which the kernel forwards nothing.
pub(crate) fn check_forwarding(mode: Mode, ports: &[Interface]) -> Result<(), RouterError> {
    let idle = ports.iter().find(|port| mode == Mode::Route && forwards(port) == [false; 2]);
    idle.map_or(Ok(()), |port| Err(RouterError::ForwardingOff { name: port.name.clone() }))
}

/// What may surprise someone who runs this router.
pub(crate) fn warnings_at_start(
    config: &RouterConfig,
    ports: &[Interface],
    setups: &[PortSetup],
) -> Vec<String> {
    let is_bridge = config.mode == Mode::Bridge;
    let mut warnings = Vec::new();
    for (port, setup) in ports.iter().zip(setups) {
        let offloads = syscalls::offloads(&port.name).unwrap_or_default();
        warnings.extend(no_carrier(port));
        warnings.extend(if is_bridge { address_taken(port) } else { half_forwarding(port) });
        if setup.xdp == Some(XdpMode::Generic) {
            let obstacle = Nic::of(port).native_obstacle().filter(|_| config.xdp == XdpMode::Auto);
            warnings.extend(
                obstacle.map(|obstacle| format!("the slower generic XDP is used, because {obstacle}")),
            );
            warnings.extend(merging(port, offloads));
        }
        if setup.xdp == Some(XdpMode::Native) {
            warnings.extend(Nic::of(port).long_frames_warning());
        }
        warnings.extend(stripping(port, offloads).filter(|_| setup.xdp.is_some()));
    }
    warnings.extend(unequal_mtus(ports).filter(|_| is_bridge));
    let cores = config.cores.as_deref().unwrap_or_default();
    if config.poll == Poll::Spin
        && cores.iter().enumerate().any(|(index, core)| cores[..index].contains(core))
    {
        warnings.push(
            "workers share a core, which makes them late; give each its own, or set `poll: sleep`".to_owned(),
        );
    }
    warnings
}

/// For IPv4, and for IPv6.
fn forwards(port: &Interface) -> [bool; 2] {
    ["ipv4", "ipv6"]
        .map(|family| sysctl(&format!("{family}/conf/{}/forwarding", port.name)).is_some_and(|on| on != "0"))
}

fn half_forwarding(port: &Interface) -> Option<String> {
    let (version, setting) = match (port.has_address, forwards(port)) {
        ([true, _], [false, _]) => (4, "net.ipv4.ip_forward"),
        ([_, true], [_, false]) => (6, "net.ipv6.conf.all.forwarding"),
        _ => return None,
    };
    Some(format!(
        "`{}` has an IPv{version} address, but the kernel does not forward IPv{version} from it; run `sysctl -w {setting}=1`",
        port.name
    ))
}

fn no_carrier(port: &Interface) -> Option<String> {
    (!port.has_carrier).then(|| {
        format!("`{}` has no carrier, so what leaves by it is lost; bring up its far end", port.name)
    })
}

fn address_taken(port: &Interface) -> Option<String> {
    let text = || {
        format!(
            "`{}` has an IP address, but a bridge takes all its traffic; move the address, or set `mode: route`",
            port.name
        )
    };
    port.has_address.contains(&true).then(text)
}

/// What generic XDP would see merged.
fn merging(port: &Interface, offloads: Offloads) -> Option<String> {
    let cure = match port.is_veth() {
        true if !port.receives_single_segments() => {
            "`ip link set dev PEER gso_max_segs 1` at its peer".to_owned()
        }
        false if offloads.gro && !port.is_tap() => format!("`ethtool -K {} gro off`", shell_word(&port.name)),
        _ => return None,
    };
    Some(format!(
        "without native XDP, `{}` gives the router merged segments, whose sizes it must guess; run {cure}",
        port.name
    ))
}

fn stripping(port: &Interface, offloads: Offloads) -> Option<String> {
    let (name, word) = (&port.name, shell_word(&port.name));
    (offloads.strips_vlan && !port.is_veth())
        .then(|| format!("`{name}` strips VLAN tags before XDP sees them; for tagged traffic, run `ethtool -K {word} rxvlan off`"))
}

fn unequal_mtus(ports: &[Interface]) -> Option<String> {
    let [Interface { mtu: first, .. }, Interface { mtu: second, .. }] = ports else { return None };
    (first != second).then(|| {
        format!(
            "the ports' MTUs differ ({first} and {second}), and a bridge cannot fragment; make them equal"
        )
    })
}
