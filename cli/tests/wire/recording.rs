//! The packet log and the capture.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use narrows_testbed::net::{Dumbbell, Links, RawSocket};
use nix::sys::signal::Signal;

use crate::support::{PLAIN, carry, eventually, numbered_frames, port_status, run_in, start_in};

crate::tests![
    the_log_and_the_capture_show_what_the_receiver_saw,
    a_writer_that_is_stuck_costs_records_and_no_packets
];

fn the_log_and_the_capture_show_what_the_receiver_saw() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    let [log, capture] =
        ["log.csv", "capture.pcapng"].map(|name| folder.path().join(name).display().to_string());
    let config = "ports: { left: , right: { rate: 8mbit, packet: 1000B, buffer: 200p, loss: 5%, aqm: { kind: ered, min: 5p, xi: 5 } } }";
    let router =
        start_in(&network.middle, config, &format!("--packet-log {log} --capture {capture} --snaplen 96B"))?;
    let began_s = SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64();
    let received = carry(&network, &numbered_frames(400, |_| 1000)?)?;
    let right = router.stop()?.summary.ports.remove("right").unwrap();
    let is_marked: Vec<_> = received.iter().map(|frame| frame[15] & 3 == 3).collect();

    let text = std::fs::read_to_string(log)?;
    let rows: Vec<Vec<_>> = text.lines().skip(1).map(|line| line.split(',').collect()).collect();
    assert_eq!(rows.len(), 400);
    assert!(
        rows.iter().all(|row| row[1..8] == ["right", "17", "198.19.0.1", "9", "198.19.0.2", "9", "1000"]),
        "{text}"
    );
    let with = |verdict: &str| rows.iter().filter(|row| row[9] == verdict).count() as u64;
    assert_eq!(
        (with("dropped_overflow"), with("dropped_loss")),
        (right.dropped.overflow, right.dropped.loss)
    );
    let sent: Vec<_> = rows.iter().filter(|row| !row[8].is_empty()).collect();
    assert_eq!(sent.iter().map(|row| row[9] == "marked").collect::<Vec<_>>(), is_marked);
    assert!(
        with("marked") > 0
            && sent.iter().all(|row| row[9] == "sent" || row[10].parse::<f64>().unwrap() > 0.0)
    );
    let mean_ms = sent.iter().map(|row| row[8].parse::<f64>().unwrap()).sum::<f64>() / sent.len() as f64;
    assert!((mean_ms - right.delay_mean_ms).abs() < 1e-6);

    let dump = run_in(&network.left, &format!("tcpdump -Z root -n -e -v -tt -r {capture}"))?;
    let packets: Vec<_> = dump.lines().filter(|line| line.contains("length 1000:")).collect();
    assert_eq!(packets.iter().map(|line| line.contains(",CE,")).collect::<Vec<_>>(), is_marked);
    let first_s: f64 = packets[0].split(' ').next().unwrap().parse()?;
    assert!((0.0..0.5).contains(&(first_s - began_s)), "{first_s} {began_s}");
    Ok(())
}

fn a_writer_that_is_stuck_costs_records_and_no_packets() -> Result<()> {
    // A port's rings hold 65,536 records.
    const PACKETS: u64 = 70_000;
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    let pipe = folder.path().join("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU)?;
    let mut router = start_in(
        &network.middle,
        PLAIN,
        &format!("--control socket --packet-log {} --capture /dev/full", pipe.display()),
    )?;
    let (frames, sender) = (numbered_frames(2000, |_| 60)?, RawSocket::sender(&network.left, "wire")?);
    let mut receiver = Links::of(&network.right)?;
    for sent in (2000..=PACKETS).step_by(2000) {
        frames.iter().try_for_each(|frame| sender.send(frame))?;
        eventually("they crossed", || Ok(receiver.received_packets("wire")? == sent))?;
    }
    let skipped = port_status(&router, "right")?.totals.skipped;
    assert!(skipped.log == PACKETS - 65_536 && skipped.capture > 0, "{skipped:?}");
    router.signal(Signal::SIGINT)?;
    std::thread::sleep(Duration::from_millis(100));
    assert_eq!(std::fs::read_to_string(pipe)?.lines().count(), 1 + 65_536);
    let ended = router.wait()?;
    assert!(
        ended.messages.contains("4464 packets were left out")
            && ended.messages.contains("cannot write /dev/full")
    );
    assert_eq!((ended.status, ended.summary.ports["right"].sent), (Some(1), PACKETS));
    Ok(())
}
