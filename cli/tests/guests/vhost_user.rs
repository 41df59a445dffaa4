//! Two guests as the ends of a flow, on vhost-user ports.

use std::path::Path;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use narrows_bench::RouterProcess;
use narrows_testbed::net::Namespace;

use crate::guest::Guest;
use crate::image::Image;
use crate::support::{NARROWS, port_status};

const PORTS: [&str; 2] = ["vm1", "vm2"];
const DATA_BYTES: u64 = 10 << 20;
const MSS_BYTES: u64 = 1448;

pub fn trials() -> Vec<Trial> {
    let name = "vhost_user::two_guests_outlast_reboots_a_kill_and_a_restart_of_the_router";
    vec![crate::trial(name.to_owned(), outlast_everything)]
}

fn start_router(namespace: &Namespace, sockets: &Path) -> Result<RouterProcess> {
    let port = |name| {
        format!("{name}: {{ vhost_user: {}/{name}, rate: 1gbit, delay: 2ms, aqm: vrc }}", sockets.display())
    };
    let config = format!("poll: sleep\nports: {{ {} }}", PORTS.map(port).join(", "));
    RouterProcess::start(
        NARROWS.as_ref(),
        namespace,
        &config,
        &["--control", "socket", "--duration", "10min"],
    )
}

/// The lines of docs/guides/two-vms.md. The first guest has two queues, and the second has no mergeable buffers.
fn hardware(number: usize, sockets: &Path) -> String {
    let (netdev, device) = [(",queues=2", ",mq=on,vectors=6"), ("", ",mrg_rxbuf=off")][number];
    format!(
        "-action reboot=reset -smp {} -object memory-backend-memfd,id=memory,size=1500M,share=on \
         -machine memory-backend=memory -chardev socket,id=narrows,path={},reconnect-ms=200 \
         -netdev vhost-user,id=net,chardev=narrows{netdev} \
         -device virtio-net-pci,netdev=net,mac=52:54:00:00:00:0{},romfile={device}",
        2 - number,
        sockets.join(PORTS[number]).display(),
        number + 1
    )
}

fn configure(guest: &mut Guest, number: usize) -> Result<()> {
    guest.run("ip link set eth0 up")?;
    guest.run(&format!("ip address add 198.18.0.{}/24 dev eth0", number + 1))?;
    guest.run("iperf3 --server >/dev/null 2>&1 &").map(drop)
}

fn received_packets(guest: &mut Guest) -> Result<u64> {
    Ok(guest.run("cat /sys/class/net/eth0/statistics/rx_packets")?.trim().parse()?)
}

/// Each guest sends to the other. The link must see single segments, and the receiver merged ones.
fn run_iperf(stage: &str, router: &RouterProcess, guests: &mut [Guest; 2]) -> Result<()> {
    for (from, to) in [(0, 1), (1, 0)] {
        let address = format!("198.18.0.{}", to + 1);
        guests[from]
            .run(&format!("for try in $(seq 30); do ping -c 1 -W 1 {address} && break; sleep 1; done"))?;
        guests[to].run("until netstat -ltn 2>/dev/null | grep -q 5201; do sleep 1; done")?;
        let sent_before = port_status(router, PORTS[to])?.statistics.sent;
        let received_before = received_packets(&mut guests[to])?;
        guests[from]
            .run(&format!("timeout 60 iperf3 --client {address} --parallel 4 --bytes {}", 4 * DATA_BYTES))?;
        let sent = port_status(router, PORTS[to])?.statistics.sent - sent_before;
        let received = received_packets(&mut guests[to])? - received_before;
        println!("{stage}: {sent} packets crossed to {}, which received {received}", PORTS[to]);
        // iperf3 stops when it has written its bytes, so some never leave.
        ensure!(sent > DATA_BYTES / MSS_BYTES && received < sent / 2, "{stage}");
        let counters = guests[to].run("grep ^Tcp: /proc/net/snmp")?;
        ensure!(counters.trim_end().ends_with(" 0"), "{stage}: there were bad checksums: {counters}");
    }
    Ok(())
}

fn outlast_everything() -> Result<()> {
    let (namespace, folder) = (Namespace::new()?, tempfile::tempdir()?);
    let sockets = folder.path();
    let images = [Image::new("linux-6.18")?, Image::new("linux-6.1")?];
    images.iter().try_for_each(|image| image.add_program(Path::new("/usr/bin/iperf3")))?;
    let boot = |number: usize| {
        let mut guest = Guest::boot(&images[number], &namespace, &hardware(number, sockets))?;
        configure(&mut guest, number)?;
        anyhow::Ok(guest)
    };
    let router = start_router(&namespace, sockets)?;
    let mut guests = [boot(0)?, boot(1)?];
    run_iperf("at first", &router, &mut guests)?;

    for number in 0..2 {
        guests[number].reboot()?;
        configure(&mut guests[number], number)?;
        run_iperf(&format!("after {} rebooted", PORTS[number]), &router, &mut guests)?;
    }

    let [first, second] = guests;
    drop(second);
    let mut guests = [first, boot(1)?];
    run_iperf("after vm2 was killed", &router, &mut guests)?;
    let messages = router.stop()?.messages;
    ensure!(!messages.contains("was reset") && !messages.contains("lost a packet"), "{messages}");

    let router = start_router(&namespace, sockets)?;
    run_iperf("after a restart", &router, &mut guests)?;

    // A connection in full flow outlasts `kill -9`.
    guests[0]
        .run("(timeout 90 iperf3 --client 198.18.0.2 --time 6 >/log 2>&1; echo $? >/status) & sleep 2")?;
    drop(router);
    let router = start_router(&namespace, sockets)?;
    guests[0].run("until [ -s /status ]; do sleep 1; done; cat /log; [ $(cat /status) = 0 ]")?;
    run_iperf("after the router was killed", &router, &mut guests)?;
    router.stop().map(drop)
}
