//! The lab, briefly.

use std::fs;
use std::process::{Command, Stdio};
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use narrows_aqm::units::Span;
use narrows_testbed::lab::Trial;
use narrows_testbed::net::Process;
use nix::sys::signal::Signal;

use crate::support::{NARROWS, eventually};

crate::tests![real_tcp_is_marked_with_ecn_and_dropped_without, an_ended_lab_leaves_no_process];

fn real_tcp_is_marked_with_ecn_and_dropped_without() -> Result<()> {
    for ecn in [true, false] {
        let mut trial = Trial::comparison("vrc".parse()?);
        (trial.ecn, trial.flows, trial.rtt) = (ecn, 4, Span::from_millis(10));
        (trial.warmup, trial.measure) = (Duration::from_secs(3), Duration::from_secs(2));
        let outcome = trial.run(&AtomicBool::new(false), |_| {})?;
        let link = &outcome.link;
        assert!(
            if ecn { link.marked > link.dropped.total() } else { link.marked == 0 && link.dropped.aqm > 0 },
            "{link:?}"
        );
        // Tail-drop would stand near 200 ms.
        assert!(link.delay_mean_ms < 45.0 && link.utilisation > Some(0.8), "{link:?}");
        // A 1514-byte frame carries 1448 of payload.
        assert!(
            (outcome.goodput_mbit_s / link.throughput_mbit_s - 1448.0 / 1514.0).abs() < 0.06,
            "{outcome:?}"
        );
    }
    Ok(())
}

/// The living processes whose environment holds `marker`.
fn marked_processes(marker: &str) -> Result<usize> {
    let is_marked = |entry: &fs::DirEntry| {
        fs::read(entry.path().join("environ"))
            .is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(marker))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter(is_marked).count())
}

/// The lab's namespaces have no names, so they go with the last process in them.
fn an_ended_lab_leaves_no_process() -> Result<()> {
    for (signal, status) in [(Signal::SIGINT, Some(1)), (Signal::SIGKILL, None)] {
        let marker = format!("lab-{}-{signal}", std::process::id());
        let mut lab =
            Process::spawn(Command::new(NARROWS).arg("lab").env("MARKER", &marker).stderr(Stdio::null()))?;
        eventually("ten clients and ten servers ran", || Ok(marked_processes(&marker)? == 21))?;
        lab.signal(signal)?;
        assert_eq!(lab.wait()?.code(), status);
        eventually("they all ended", || Ok(marked_processes(&marker)? == 0))?;
    }
    Ok(())
}
