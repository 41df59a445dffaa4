//! Rate, delay and memory, as seen from outside the router.

use std::path::Path;
use std::thread::{self, sleep};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use narrows_bench::{RouterProcess, udp_frame};
use narrows_router::Cores;
use narrows_testbed::net::{Dumbbell, Links, Namespace, RawSocket};

use crate::{print_header, print_row, quantile};

const FRAME_BYTES: usize = 1514;
const FLOOD: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_millis(500);
const PROBES: u64 = 1000;

pub fn rate(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    print_header(&["Setting (Mbit/s)", "Measured (Mbit/s)", "Error"]);
    let mut all_met = true;
    for rate_mbit in [1.0, 10.0, 100.0, 1000.0] {
        let network = Dumbbell::new(1500)?;
        let config = format!("ports: {{ left: , right: {{ rate: {rate_mbit}mbit }} }}");
        let _router = RouterProcess::start(narrows, &network.middle, &config, &[])?;
        let arrivals_s = flood(&network, cores, 1.25 * rate_mbit, FRAME_BYTES)?;
        let measured_mbit = FRAME_BYTES as f64 * 8e-6 / slope(&arrivals_s);
        let error = measured_mbit / rate_mbit - 1.0;
        let cells = [rate_mbit.to_string(), format!("{measured_mbit:.4}"), format!("{:+.4}%", 100.0 * error)];
        all_met &= print_row(&cells, error.abs() <= 0.005);
    }
    Ok(all_met)
}

pub fn delay(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    let (near, far) = (Namespace::new()?, Namespace::new()?);
    Links::of(&near)?.add_veth(Dumbbell::HOST_INTERFACE, Dumbbell::HOST_INTERFACE, &far)?;
    for host in [&near, &far] {
        host.silence()?;
        Links::of(host)?.bring_up(Dumbbell::HOST_INTERFACE, 1500)?;
    }
    let bare_us = quantile(&one_way_us(&near, &far, cores)?, 0.5);

    print_header(&["Setting", "`poll`", "Median added, less the setting (µs)", "99th percentile (µs)"]);
    let mut all_met = true;
    for (delay_ms, poll) in [(0.0, "spin"), (1.0, "spin"), (10.0, "spin"), (100.0, "spin"), (10.0, "sleep")] {
        let network = Dumbbell::new(1500)?;
        let config = format!("{{ poll: {poll}, ports: {{ left: , right: {{ delay: {delay_ms}ms }} }} }}");
        let _router = RouterProcess::start(narrows, &network.middle, &config, &[])?;
        let times_us = one_way_us(&network.left, &network.right, cores)?;
        let [median, p99] = [0.5, 0.99].map(|share| quantile(&times_us, share) - bare_us - 1e3 * delay_ms);
        let cells =
            [format!("{delay_ms} ms"), poll.to_owned(), format!("{median:+.1}"), format!("{p99:+.1}")];
        if poll == "spin" {
            all_met &= print_row(&cells, median.abs() <= 50.0);
        } else {
            println!("| {} | none |", cells.join(" | "));
        }
    }
    println!("\nA bare veth took {bare_us:.1} µs, which is subtracted.");
    Ok(all_met)
}

pub fn memory(narrows: &Path, cores: &Cores) -> anyhow::Result<bool> {
    print_header(&["100 Mbit/s with", "Peak resident (MB of 10⁶ bytes)"]);
    let mut all_met = true;
    for delay_ms in [50, 100] {
        let network = Dumbbell::new(1500)?;
        let link = format!("{{ rate: 100mbit, delay: {delay_ms}ms, aqm: vrc }}");
        let config = format!("ports: {{ left: {link}, right: {link} }}");
        let router = RouterProcess::start(narrows, &network.middle, &config, &[])?;
        flood(&network, cores, 125.0, FRAME_BYTES)?;
        let resident_mb = router.peak_resident_bytes()? as f64 / 1e6;
        all_met &=
            print_row(&[format!("{delay_ms} ms each way"), format!("{resident_mb:.1}")], resident_mb < 100.0);
    }
    Ok(all_met)
}

/// Offers `rate_mbit` from the left, and gives the arrival times on the right, in seconds.
fn flood(network: &Dumbbell, cores: &Cores, rate_mbit: f64, frame_bytes: usize) -> anyhow::Result<Vec<f64>> {
    let (frame, pps) = (udp_frame(frame_bytes, 0)?, rate_mbit * 1e6 / 8.0 / frame_bytes as f64);
    let (_, arrivals) = exchange(&network.left, &network.right, cores, |sender| {
        let (began, mut sent) = (Instant::now(), 0.0);
        while began.elapsed() < FLOOD {
            while sent < began.elapsed().min(FLOOD).as_secs_f64() * pps {
                sender.send(&frame)?;
                sent += 1.0;
            }
            sleep(Duration::from_millis(1));
        }
        Ok(())
    })?;
    let first = arrivals.first().context("nothing crossed the router")?.1;
    Ok(arrivals
        .iter()
        .map(|(_, time)| time.duration_since(first).unwrap_or_default().as_secs_f64())
        .collect())
}

/// Each probe's time from the sender's system call to the receiver's kernel.
fn one_way_us(from: &Namespace, to: &Namespace, cores: &Cores) -> anyhow::Result<Vec<f64>> {
    let (departures, arrivals) = exchange(from, to, cores, |sender| {
        let probe = |number| {
            let frame = udp_frame(60, number)?;
            sleep(Duration::from_micros(1700));
            let sent_at = SystemTime::now();
            sender.send(&frame)?;
            Ok(sent_at)
        };
        (0..PROBES).map(probe).collect::<anyhow::Result<Vec<_>>>()
    })?;
    anyhow::ensure!(arrivals.len() == departures.len(), "{} of {PROBES} probes arrived", arrivals.len());
    let time_us = |&(number, arrived_at): &(u64, SystemTime)| {
        Ok(arrived_at
            .duration_since(*departures.get(number as usize).context("a stray frame")?)?
            .as_secs_f64()
            * 1e6)
    };
    arrivals.iter().map(time_us).collect()
}

/// Runs `send` in one host while the other notes each frame's number and time of arrival.
fn exchange<T: Send>(
    from: &Namespace,
    to: &Namespace,
    cores: &Cores,
    send: impl FnOnce(&RawSocket) -> anyhow::Result<T> + Send,
) -> anyhow::Result<(T, Vec<(u64, SystemTime)>)> {
    let sender = RawSocket::sender(from, Dumbbell::HOST_INTERFACE)?;
    let listener = RawSocket::listener(to, Dumbbell::HOST_INTERFACE, PATIENCE)?;
    let listen = || -> anyhow::Result<_> {
        cores.avoid_workers()?;
        let (mut arrivals, mut buffer) = (Vec::new(), [0; 2048]);
        while let Some((length, time)) = listener.receive(&mut buffer)? {
            arrivals.extend(buffer[..length].last_chunk().map(|&number| (u64::from_be_bytes(number), time)));
        }
        Ok(arrivals)
    };
    thread::scope(|scope| {
        let listening = scope.spawn(listen);
        let sending = scope.spawn(|| {
            cores.avoid_workers()?;
            send(&sender)
        });
        let crashed = |_| anyhow::anyhow!("a thread of the benchmark crashed");
        Ok((sending.join().map_err(crashed)??, listening.join().map_err(crashed)??))
    })
}

/// The least-squares step from one value to the next, which a pause at either end does not sway.
fn slope(values: &[f64]) -> f64 {
    let middle = (values.len() as f64 - 1.0) / 2.0;
    let offsets = || (0..values.len()).map(|index| index as f64 - middle);
    offsets().zip(values).map(|(x, y)| x * y).sum::<f64>() / offsets().map(|x| x * x).sum::<f64>()
}
