//! The memory that a loaded router takes, and the time that an idle one does.

use std::path::Path;
use std::time::Duration;

use narrows_bench::RouterProcess;
use narrows_router::Cores;
use narrows_testbed::measure::{Load, Tester};
use narrows_testbed::net::Dumbbell;

use crate::{print_header, print_row};

const MEASURED: Duration = Duration::from_secs(5);

pub fn memory(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    print_header(&["100 Mbit/s with", "Peak resident (MB of 10⁶ bytes)"]);
    let mut all_met = true;
    for delay_ms in [50, 100] {
        let network = Dumbbell::new(1500)?;
        let link = format!("{{ rate: 100mbit, delay: {delay_ms}ms, aqm: vrc }}");
        let config = format!("ports: {{ left: {link}, right: {link} }}");
        let router = RouterProcess::start(narrows, &network.middle, &config, &[])?;
        cores.avoid_workers()?;
        Tester::across(&network)?.offer(Load {
            frame_bytes: &[1514],
            packets_per_s: Some(10_320.0),
            duration: MEASURED,
        })?;
        cores.release()?;
        let resident_mb = router.peak_resident_bytes()? as f64 / 1e6;
        all_met &=
            print_row(&[format!("{delay_ms} ms each way"), format!("{resident_mb:.1}")], resident_mb < 100.0);
    }
    Ok(all_met)
}

pub fn idle(narrows: &Path) -> anyhow::Result<bool> {
    print_header(&["Idle, with `poll: sleep`", "Share of a core"]);
    let mut all_met = true;
    for kind in ["vrc", "rem", "auto"] {
        let (network, link) = (Dumbbell::new(1500)?, format!("{{ rate: 100mbit, aqm: {kind} }}"));
        let config = format!("{{ poll: sleep, ports: {{ left: {link}, right: {link} }} }}");
        let router = RouterProcess::start(narrows, &network.middle, &config, &[])?;
        let before = router.processor_time()?;
        std::thread::sleep(MEASURED);
        let share = (router.processor_time()? - before).div_duration_f64(MEASURED);
        all_met &= print_row(&[kind.to_owned(), format!("{:.2}%", 100.0 * share)], share < 0.02);
    }
    Ok(all_met)
}
