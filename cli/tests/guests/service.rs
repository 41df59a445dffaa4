//! The systemd unit and the Debian package's scripts, under a real systemd.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use libtest_mimic::Trial;
use narrows_router::Status;

use crate::image::Image;
use crate::rig::{Nic, Rig, router_image};
use crate::traffic::check_frames;

const PERL_MODULES: &str = "/usr/lib/x86_64-linux-gnu/perl-base";

pub fn trials() -> Vec<Trial> {
    let guests = [("linux-newest", Nic::Igb, "zero-copy"), ("linux-5.10", Nic::PlainVirtio, "copy mode")];
    let trial = |(kernel, nic, copying)| {
        let name = format!("service::{kernel}::the_unit_starts_reloads_and_stops");
        crate::trial(name, move || start_reload_and_stop(&mut Rig::boot(&image(kernel)?, nic)?, copying))
    };
    guests.map(trial).into()
}

fn image(kernel: &str) -> Result<Image> {
    let image = router_image(kernel)?;
    image.add_program(&image.unpacked("lib/systemd/systemd")?)?;
    image.add_program(&image.unpacked("bin/systemctl")?)?;
    // Since systemd 255, another program starts each service.
    if let Ok(executor) = image.unpacked("lib/systemd/systemd-executor") {
        image.add_program(&executor)?;
        image.copy(&executor, "usr/lib/systemd/systemd-executor")?;
    }
    for target in ["default", "sysinit", "basic", "shutdown", "multi-user", "network-online"] {
        image.write(&format!("etc/systemd/system/{target}.target"), "[Unit]\n")?;
    }
    let packaging = Path::new(env!("CARGO_MANIFEST_DIR")).join("../packaging");
    image.copy(&packaging.join("narrows.service"), "etc/systemd/system/narrows.service")?;
    // The guest has no journal.
    let to_file = "[Service]\nStandardOutput=append:/log\nStandardError=append:/log\n";
    image.write("etc/systemd/system/narrows.service.d/log.conf", to_file)?;

    image.copy(&packaging.join("debian/prerm"), "prerm")?;
    image.copy(Path::new("/usr/bin/deb-systemd-invoke"), "usr/bin/deb-systemd-invoke")?;
    image.add_program(Path::new("/usr/bin/perl"))?;
    copy_folder(&image, Path::new(PERL_MODULES))?;
    Ok(image)
}

fn copy_folder(image: &Image, folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        match path.is_dir() {
            true => copy_folder(image, &path)?,
            false => image.copy(&path, path.strip_prefix("/")?)?,
        }
    }
    Ok(())
}

fn configure(rig: &mut Rig, rate: &str) -> Result<()> {
    let config = format!("ports: {{ eth0: , eth1: {{ rate: {rate} }} }}");
    rig.guest.run(&format!("mkdir -p /etc/narrows; echo '{config}' >/etc/narrows/router.yaml")).map(drop)
}

fn rate_mbit_s(rig: &mut Rig) -> Result<Option<f64>> {
    let status: Status = serde_json::from_str(&rig.guest.run("narrows ctl stats --json")?)?;
    Ok(status.ports["eth1"].now.rate_mbit_s)
}

fn start(rig: &mut Rig) -> Result<()> {
    let (status, output) = rig.guest.attempt("systemctl start narrows")?;
    ensure!(status == 0, "{output}{}", rig.guest.attempt("cat /log; dmesg | tail -20")?.1);
    // Ready means forwarding.
    check_frames(rig, 1500)
}

fn check_stopped(rig: &mut Rig) -> Result<()> {
    let state = rig.guest.run("systemctl show narrows --property ActiveState,Result")?;
    ensure!(state.contains("ActiveState=inactive") && state.contains("Result=success"), "{state}");
    ensure!(rig.guest.attempt("pidof narrows")?.0 != 0, "the router still runs");
    Ok(())
}

fn start_reload_and_stop(rig: &mut Rig, copying: &str) -> Result<()> {
    rig.guest.run("until systemctl is-active default.target >/dev/null 2>&1; do sleep 0.2; done")?;
    configure(rig, "20mbit")?;
    start(rig)?;
    let messages = rig.messages()?;
    ensure!(messages.contains(&format!("eth0: native XDP, {copying}")), "{messages}");

    configure(rig, "30mbit")?;
    rig.guest.run("systemctl reload narrows")?;
    ensure!(rate_mbit_s(rig)? == Some(30.0));
    configure(rig, "fast")?;
    ensure!(rig.guest.attempt("systemctl reload narrows")?.0 != 0, "a bad file was reloaded");
    ensure!(rate_mbit_s(rig)? == Some(30.0));

    // Binding again needs the capabilities that the router keeps, and the calls that the unit allows.
    rig.guest.run("ip link set eth1 down; until grep -q 'is down' /log; do sleep 0.1; done")?;
    rig.guest.run("ip link set eth1 up; until grep -q 'bound again' /log; do sleep 0.1; done")?;
    rig.guest.run("systemctl stop narrows")?;
    check_stopped(rig)?;

    configure(rig, "20mbit")?;
    start(rig)?;
    // As dpkg does when the package is removed.
    rig.guest.run("/prerm remove")?;
    check_stopped(rig)
}
