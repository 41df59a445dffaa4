//! The memory that the router reports, against what a guest that runs nothing else loses.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use libtest_mimic::Trial;
use narrows_aqm::units::Size;

use crate::rig::{Nic, Rig, router_image};

pub fn trials() -> Vec<Trial> {
    let trial = |kernel| {
        let name = format!("memory::{kernel}::the_figure_is_what_the_host_loses");
        crate::trial(name, move || check_figures(kernel))
    };
    ["linux-6.18", "linux-newest"].map(trial).into()
}

fn check_figures(kernel: &str) -> Result<()> {
    let image = router_image(kernel)?;
    // Busybox's cannot set the number of queues.
    image.add_program(Path::new("/bin/ip"))?;
    let mut rig = Rig::boot(&image, Nic::Igb)?;
    let queues = "numtxqueues 32 numrxqueues 32";
    for port in ["a", "b"] {
        rig.guest
            .run(&format!("/usr/bin/ip link add {port}0 {queues} type veth peer name {port}1 {queues}"))?;
        rig.guest.run(&format!("ip link set {port}0 up; ip link set {port}1 up"))?;
    }
    for (name, config) in [
        ("2 x 32 queues", "ports: { a0: , b0: }"),
        ("packet sockets", "driver: packet, ports: { a0: , b0: }"),
        ("zero-copy", "zero_copy: true, ports: { eth0: , eth1: }"),
    ] {
        let before_mb = free_mb(&mut rig)?;
        let reported_mb = reported_mb(&rig.start(config)?)?;
        let lost_mb = before_mb - free_mb(&mut rig)?;
        print!("[{name}: {reported_mb:.0} MB reported, {lost_mb:.0} MB lost] ");
        ensure!((reported_mb / lost_mb - 1.0).abs() <= 0.2);
        rig.guest.run("kill $router; wait $router")?;
    }
    Ok(())
}

fn megabytes(text: &str) -> Result<f64> {
    Ok(text.trim().parse::<Size>()?.bytes() as f64 / f64::from(1 << 20))
}

fn reported_mb(messages: &str) -> Result<f64> {
    let (before, _) = messages.split_once(" of memory").context("no figure")?;
    megabytes(before.rsplit_once("with ").context("no figure")?.1)
}

/// Once the kernel has freed what the last router had. Pages on the processors' own lists are free too.
fn free_mb(rig: &mut Rig) -> Result<f64> {
    let sum = "awk '$1 == \"nr_free_pages\" || $1 == \"count:\" { pages += $2 } END { print pages * 4 \"kB\" }' /proc/zoneinfo";
    megabytes(&rig.guest.run(&format!("sleep 3; {sum}"))?)
}
