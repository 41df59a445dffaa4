//! `narrows ctl`, SIGHUP and the metrics.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use narrows_aqm::algorithm::AqmConfig;
use narrows_testbed::net::{Dumbbell, Links, RawSocket};
use nix::sys::signal::Signal;

use crate::support::{PLAIN, carry, ctl, eventually, load, numbered_frames, port_status, start_in};

crate::tests![
    a_hundred_changes_under_load_lose_nothing,
    queued_packets_survive_a_change_in_order,
    a_bad_change_is_refused_whole,
    the_socket_is_private_and_never_replaces_a_live_one,
    promtool_accepts_the_metrics_and_a_silent_scraper_holds_up_nobody,
];

const SHAPED: &str = "ports: { left: , right: { rate: 20mbit, aqm: pi } }";

fn a_hundred_changes_under_load_lose_nothing() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    network.left.set_sysctl("ipv4/tcp_ecn", "1")?;
    let router = start_in(&network.middle, SHAPED, "--control socket")?;
    let flows = load(&network, 8)?;
    eventually("a queue formed", || Ok(port_status(&router, "right")?.now.queue_packets > 10))?;
    for (number, kind) in (0..100).zip(AqmConfig::KINDS.iter().cycle()) {
        let (rate_mbit, delay_ms) = (10 + number * 7 % 50, number * 3 % 20);
        ctl(
            &router,
            &format!("set right rate={rate_mbit}mbit delay={delay_ms}ms aqm={kind} aqm.drop_above=0.9"),
        )?;
        let now = port_status(&router, "right")?.now;
        assert_eq!((now.rate_mbit_s.map(f64::round), now.aqm.as_str()), (Some(f64::from(rate_mbit)), *kind));
        std::thread::sleep(Duration::from_millis(10));
    }
    drop(flows);
    let ports = router.stop()?.summary.ports;
    assert!(ports["right"].sent > 2000 && ports["right"].marked > 0, "{ports:?}");
    // Between them, the router's counts explain every packet that the two kernels saw.
    assert_eq!(ports["right"].sent, Links::of(&network.right)?.received_packets("wire")?);
    for port in ports.values() {
        assert_eq!((port.unintended_loss, port.arrived), (0, port.sent + port.dropped.total() + port.held));
    }
    Ok(())
}

fn queued_packets_survive_a_change_in_order() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    // At first they would take 80 s.
    let router = start_in(
        &network.middle,
        "ports: { left: , right: { rate: 50kbit, buffer: 500p } }",
        "--control socket",
    )?;
    let (frames, sender) = (numbered_frames(500, |_| 1000)?, RawSocket::sender(&network.left, "wire")?);
    let listener = RawSocket::listener(&network.right, "wire", Duration::from_secs(2))?;
    frames.iter().try_for_each(|frame| sender.send(frame))?;
    eventually("they queued", || Ok(port_status(&router, "right")?.statistics.arrived == 500))?;
    ctl(&router, "set right rate=100mbit buffer=20p delay=5ms")?;
    let mut buffer = [0; 1000];
    for frame in &frames {
        assert!(listener.receive(&mut buffer)?.is_some() && buffer == frame[..]);
    }
    Ok(())
}

fn a_bad_change_is_refused_whole() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    let mut router = start_in(&network.middle, SHAPED, "--control socket")?;
    let before = ctl(&router, "show")?;
    for (line, expected) in [
        ("set right delay=5ms rate=5", "ports.right.rate"),
        ("set right delay=5ms aqm.target=1s", "must be below the buffer"),
        ("set right dealy=5ms", "delay"),
        ("set right delay=", "is not set"),
        ("set right rate=", "needs a `rate`"),
        ("set right rate=10gbit", "a larger `memory`"),
        ("set right aqm={", "aqm"),
        ("set middle delay=5ms", "choose from: left, right"),
    ] {
        let refusal = ctl(&router, line).unwrap_err().to_string();
        assert!(refusal.starts_with("exit status: 2") && refusal.contains(expected), "{line}: {refusal}");
    }
    let file = router.folder().join("router.yaml");
    for (text, expected) in [
        ("ports: { left: { delay: 1ms }, right: { rate: fast } }", "router.yaml:1: ports.right.rate"),
        ("poll: sleep\nports: { left: { delay: 1ms }, right: }", "router.yaml:1: poll: cannot change"),
        ("ports: { left: { delay: 1ms }, other: }", "the interfaces cannot change"),
    ] {
        std::fs::write(&file, text)?;
        router.signal(Signal::SIGHUP)?;
        router.await_message(expected)?;
    }
    let mut stranger = UnixStream::connect(router.folder().join("socket"))?;
    stranger.write_all(b"\xff{\n")?;
    assert!(std::io::read_to_string(stranger)?.contains("not a request"));
    assert_eq!(ctl(&router, "show")?, before);
    assert_eq!(port_status(&router, "right")?.now.rate_mbit_s, Some(20.0));

    std::fs::write(&file, "ports: { right: , left: { rate: 3mbit, aqm: red } }")?;
    router.signal(Signal::SIGHUP)?;
    router.await_message("reloaded")?;
    assert_eq!(port_status(&router, "left")?.now.aqm, "red");
    assert_eq!(port_status(&router, "right")?.now.rate_mbit_s, None);

    // Unstable gains are no fault: they are taken, with a warning.
    std::fs::write(&file, "ports: { right: , left: { rate: 3mbit, aqm: { kind: pi, ki: 5 } } }")?;
    router.signal(Signal::SIGHUP)?;
    router.await_message("`left`: pi's gains are predicted unstable")?;
    let shown = Command::new(crate::support::NARROWS)
        .current_dir(router.folder())
        .args("ctl --control socket set left aqm.ki=6".split(' '))
        .output()?;
    assert!(shown.status.success() && String::from_utf8(shown.stderr)?.contains("predicted unstable"));
    Ok(())
}

fn the_socket_is_private_and_never_replaces_a_live_one() -> Result<()> {
    let (network, folder) = (Dumbbell::new(1500)?, tempfile::tempdir()?);
    let path = folder.path().join("socket");
    let start = || start_in(&network.middle, PLAIN, &format!("--control {}", path.display()));
    let killed = start()?;
    assert_eq!(std::fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    assert!(start().err().unwrap().to_string().contains("another program listens there"));
    drop(killed);
    start()?.stop()?;
    assert!(!path.exists());
    std::fs::write(&path, "precious")?;
    assert!(start().err().unwrap().to_string().contains("is not a socket"));
    Ok(())
}

fn promtool_accepts_the_metrics_and_a_silent_scraper_holds_up_nobody() -> Result<()> {
    let network = Dumbbell::new(1500)?;
    Links::of(&network.middle)?.bring_up("lo", 65_536)?;
    let router = start_in(
        &network.middle,
        "ports: { left: , right: { rate: 80kbit, buffer: 2p } }",
        "--metrics 9464",
    )?;
    assert!(router.messages().contains("http://127.0.0.1:9464/metrics"));
    let connect = || network.middle.run(|| TcpStream::connect("127.0.0.1:9464"));
    let _silent = connect()?;
    // Each takes 120 ms. One is sent at once, two wait, and the rest overflow.
    assert_eq!(carry(&network, &numbered_frames(10, |_| 1200)?)?.len(), 3);
    let ask = |request: &str| -> Result<String> {
        let (mut stream, mut reply) = (connect()?, String::new());
        stream.set_read_timeout(Some(Duration::from_secs(2)))?;
        stream.write_all(request.as_bytes())?;
        stream.read_to_string(&mut reply)?;
        Ok(reply)
    };
    assert!(
        ask("GET / HTTP/1.1\r\n\r\n")?.starts_with("HTTP/1.1 404")
            && ask("\0\n")?.starts_with("HTTP/1.1 400")
    );
    let reply = ask("GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")?;
    let body = reply.split_once("\r\n\r\n").unwrap().1;
    for line in [
        r#"narrows_offered_packets_total{port="right"} 10"#,
        r#"narrows_dropped_packets_total{port="right",reason="overflow"} 7"#,
        r#"narrows_carried_bytes_total{port="right"} 3600"#,
        r#"narrows_rate_bytes_per_second{port="right"} 10000"#,
        r#"narrows_queue_delay_seconds_bucket{port="right",le="0.05"} 1"#,
        r#"narrows_queue_delay_seconds_bucket{port="right",le="0.2"} 2"#,
        r#"narrows_queue_delay_seconds_count{port="right"} 3"#,
    ] {
        assert!(body.lines().any(|found| found == line), "{line} is not in {body}");
    }
    let file = router.folder().join("metrics");
    std::fs::write(&file, body)?;
    let checked =
        Command::new("promtool").args(["check", "metrics"]).stdin(std::fs::File::open(file)?).output();
    let checked = checked.context("cannot run promtool; scripts/test provides it")?;
    assert!(checked.status.success(), "{checked:?}");
    Ok(())
}
