//! A guest as one end of a flow, on a tap that is the router's port.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener};
use std::time::Duration;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use narrows_bench::RouterProcess;
use narrows_testbed::net::Dumbbell;

use crate::guest::Guest;
use crate::image::Image;
use crate::support::{NARROWS, port_status, run_in};

const DATA_BYTES: u32 = 8 << 20;

pub fn trials() -> Vec<Trial> {
    let trial = |driver| {
        let name = format!("tap::one_router_serves_a_guest_that_boots_three_times::{driver}");
        crate::trial(name, move || boot_three_times(driver))
    };
    ["xdp", "packet"].map(trial).into()
}

fn remake_tap(network: &Dumbbell, mtu: u32) -> Result<()> {
    run_in(&network.middle, "ip link delete left")?;
    run_in(&network.middle, "ip tuntap add dev left mode tap")?;
    run_in(&network.middle, &format!("ip link set left up mtu {mtu}")).map(drop)
}

fn boot_three_times(driver: &str) -> Result<()> {
    let (network, image) = (Dumbbell::new(9000)?, Image::new("linux-6.1")?);
    remake_tap(&network, 9000)?;
    // The long window lets even this link's packets leave a packet socket merged.
    let config = format!(
        "driver: {driver}\nmerge_within: 1ms\n\
         ports: {{ left: {{ rate: 50mbit, delay: 5ms }}, right: {{ rate: 50mbit, delay: 5ms, aqm: pi }} }}"
    );
    let flags = ["--control", "socket", "--duration", "10min"];
    let router = RouterProcess::start(NARROWS.as_ref(), &network.middle, &config, &flags)?;
    for (mtu, headers) in [(9000, "on"), (1500, "on"), (1500, "off")] {
        remake_tap(&network, mtu)?;
        run_in(&network.middle, &format!("ip link set right mtu {mtu}"))?;
        run_in(&network.right, &format!("ip link set wire mtu {mtu}"))?;
        run_in(&network.right, "ip neighbour flush all")?;
        let nic = format!(
            "-netdev tap,id=net,ifname=left,script=no,downscript=no,vnet_hdr={headers} \
             -device virtio-net-pci,netdev=net,romfile="
        );
        let mut guest = Guest::boot(&image, &network.middle, &nic)?;
        guest.run(&format!("ip link set eth0 up mtu {mtu}"))?;
        guest.run(&format!("ip address add {}/24 dev eth0", Dumbbell::LEFT_ADDRESS))?;
        guest.run(&format!("ping -c 1 -w 20 {}", Dumbbell::RIGHT_ADDRESS))?;

        let sent_before = port_status(&router, "right")?.statistics.sent;
        send_there_and_back(&network, &mut guest)?;
        // What the guest merged was cut before the link.
        let packets = port_status(&router, "right")?.statistics.sent - sent_before;
        ensure!(packets > u64::from(DATA_BYTES / mtu), "only {packets} packets came from the guest");
    }
    router.stop().map(drop)
}

/// The guest fetches some data and returns it.
fn send_there_and_back(network: &Dumbbell, guest: &mut Guest) -> Result<()> {
    let data = Vec::from_iter((0..DATA_BYTES).map(|index| (index % 251) as u8));
    let listener = network.right.run(|| TcpListener::bind((Dumbbell::RIGHT_ADDRESS, 0)))?;
    let patience = Duration::from_secs(60);
    // It also limits the wait for a connection, and each connection inherits it.
    socket2::SockRef::from(&listener).set_read_timeout(Some(patience))?;
    socket2::SockRef::from(&listener).set_write_timeout(Some(patience))?;
    let connect = format!("nc {} {}", Dumbbell::RIGHT_ADDRESS, listener.local_addr()?.port());
    guest.run(&format!("({connect} -e dd of=/data; {connect} -e cat /data) >/dev/null 2>&1 &"))?;

    let (mut outward, _) = listener.accept()?;
    outward.write_all(&data)?;
    outward.shutdown(Shutdown::Write)?;
    let mut returned = Vec::new();
    listener.accept()?.0.read_to_end(&mut returned)?;
    ensure!(returned == data, "{} bytes came back, or they were changed", returned.len());
    Ok(())
}
