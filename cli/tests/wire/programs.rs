//! Flows that run the user's own programs.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use anyhow::Result;
use narrows_testbed::net::Process;
use narrows_testbed::results::Folder;

use crate::support::{NOBODY, Workshop, eventually, marked_processes, outputs};

crate::tests![
    quic_and_two_cubic_flows_each_get_a_third,
    programs_run_as_their_caller_and_are_measured_at_the_link,
    a_failure_makes_the_run_invalid,
    each_server_is_awaited_and_only_a_flows_own_time_counts,
    nothing_outlives_a_killed_lab,
];

fn quic_and_two_cubic_flows_each_get_a_third() -> Result<()> {
    for is_rootless in [false, true] {
        let shop = Workshop::new()?;
        fs::write(shop.path("quic.yaml"), include_str!("../../../configs/scenarios/quic.yaml"))?;
        let mut command = shop.narrows();
        command.args("lab quic.yaml --set duration=4s --set warmup=1500ms --out out".split(' '));
        if is_rootless {
            command.uid(NOBODY).gid(NOBODY);
        }
        outputs(&mut command)?;
        let (_, results) = Folder::open(&shop.path("out"))?;
        let run = &results.runs[0];
        assert!(run.valid && run.host.rootless == is_rootless, "{:?}", run.warnings);
        let shares = Vec::from_iter(
            run.flows.iter().filter_map(|flow| Some(flow.goodput_mbit_s? / run.goodput_mbit_s)),
        );
        assert!(shares.len() == 3 && shares.iter().all(|share| (0.28..0.39).contains(share)), "{shares:?}");
    }
    Ok(())
}

fn programs_run_as_their_caller_and_are_measured_at_the_link() -> Result<()> {
    let shop = Workshop::new()?;
    fs::create_dir(shop.path("sub"))?;
    // Port 10000 is also iperf3's, whose control connections go round the link.
    let scenario = r#"
duration: 2s
warmup: 0s
link: { rate: 10mbit, rules: [{ group: own, duplicate: 10% }] }
flows:
  - name: own
    count: 2
    rtt: 30ms
    start: 300ms
    server: setsid sleep 60 & exec socat -u TCP-LISTEN:10000,bind=$NARROWS_FAR_HOST SYSTEM:'wc -c'
    command: |
      echo $(id -u) $(basename $PWD) "$NOTE" "$NARROWS_VARY_FLOWS_0_ENV_NOTE" $NARROWS_DURATION_S
      ping -q -c 3 -i 0.05 -s 92 $NARROWS_FAR_HOST | tail -1 | cut -d' ' -f4 | cut -d. -f1
      head -c 100000 /dev/zero | socat -u - TCP:$NARROWS_FAR_HOST:10000
vary: { flows.0.env.NOTE: ['$(touch injected); "x'] }
"#;
    fs::write(shop.path("sub/s.yaml"), scenario)?;
    let sudo = ["SUDO_UID", "SUDO_GID"].map(|name| (name, NOBODY.to_string()));
    outputs(shop.narrows().args(["lab", "sub/s.yaml", "--out", "out"]).envs(sudo))?;
    assert_eq!(marked_processes(&shop)?, 0);
    let (_, results) = Folder::open(&shop.path("out"))?;
    let run = &results.runs[0];
    assert!(run.valid && run.link.duplicated > 0, "{:?}", run.warnings);
    for flow in &run.flows {
        let [client, server] = [0, 1]
            .map(|role| fs::read_to_string(shop.path("out").join(&flow.programs[role].output)).unwrap());
        let note = "$(touch injected); \"x";
        assert_eq!((client, server.as_str()), (format!("{NOBODY} sub {note} {note} 1.7\n30\n"), "100000\n"));
        assert!(flow.programs.iter().all(|program| program.status == Some(0) && !program.stopped));
        // Three echoes of 100 bytes, and no copy; TCP may have sent a last segment twice.
        assert!((100_300..103_300).contains(&flow.received_bytes), "{}", flow.received_bytes);
    }
    Ok(())
}

fn a_failure_makes_the_run_invalid() -> Result<()> {
    let shop = Workshop::new()?;
    let scenario = "{ duration: 1s, link: { rate: 10mbit }, flows: [{ name: a, command: 'exit 1', server: 'echo no luck >&2; exit 3' }, \
        { name: b, rtt: 2ms, command: 'trap \"\" TERM; socat -u TCP:$NARROWS_FAR_HOST:7 /dev/null; sleep 9', server: 'socat -u /dev/zero TCP-LISTEN:7' }, \
        { name: c, command: 'sleep 9', server: 'socat TCP-LISTEN:8,bind=127.0.0.1 -' }] }";
    fs::write(shop.path("s.yaml"), scenario)?;
    let [_, messages] = outputs(shop.narrows().args(["lab", "s.yaml", "--out", "out"]))?;
    let (_, results) = Folder::open(&shop.path("out"))?;
    let run = &results.runs[0];
    assert!(
        !run.valid && run.warnings[0] == "the server of `a` (flow 0) failed with status 3: no luck",
        "{messages}"
    );
    assert_eq!(run.warnings[1], "the client of `a` (flow 0) failed with status 1");
    assert!(messages.contains("most of the data of `b` came from its server"), "{messages}");
    assert_eq!(messages.matches("only on loopback").count(), 1, "{messages}");
    assert!(messages.contains("`c` (flow 2) listened only on loopback"), "{messages}");
    let client = &run.flows[1].programs[0];
    assert_eq!((client.stopped, client.status), (true, Some(128 + 9)));
    Ok(())
}

fn each_server_is_awaited_and_only_a_flows_own_time_counts() -> Result<()> {
    let shop = Workshop::new()?;
    // `timeout` leaves its process group. The first server has two sockets, and sends 50 kB too early.
    let scenario = r#"
duration: 2s
warmup: 0s
link: { rate: 10mbit }
flows:
  - name: early
    rtt: 2ms
    start: 1700ms
    sender: server
    server: |
      socat TCP-LISTEN:7 - & socat TCP-LISTEN:8 - &
      sleep 1.6; head -c 50000 /dev/zero | socat -u -b 1000 - UDP-SENDTO:$NARROWS_NEAR_HOST:9; wait
    command: ping -q -c 1 -s 92 $NARROWS_FAR_HOST
  - name: slow
    rtt: 2ms
    stop: 500ms
    server: sleep 0.7; exec socat -u TCP-LISTEN:9 /dev/null
    command: echo $NARROWS_VARY_FLOWS_1_ENV_V | tee /dev/fd/2 | socat -u - TCP:$NARROWS_FAR_HOST:9 && timeout 8 ping -q -i 0.05 $NARROWS_FAR_HOST; true
vary: { flows.1.env.V: [1.10] }
"#;
    fs::write(shop.path("s.yaml"), scenario)?;
    let [_, messages] = outputs(shop.narrows().args(["lab", "s.yaml", "--out", "out"]))?;
    let (_, results) = Folder::open(&shop.path("out"))?;
    let [early, slow] = &results.runs[0].flows[..] else { panic!("{messages}") };
    assert!(
        early.received_bytes == 100 && messages.contains("`early` (flow 0) sent 50 kB before"),
        "{messages}"
    );
    assert!(fs::read_to_string(shop.path("out").join(&slow.programs[0].output))?.starts_with("1.10\n"));
    // Ten echoes and a connection; had it gone on, forty.
    assert!(slow.programs[0].stopped && slow.counts.packets.is_some_and(|packets| packets < 22), "{slow:?}");
    Ok(())
}

fn nothing_outlives_a_killed_lab() -> Result<()> {
    let shop = Workshop::new()?;
    fs::write(
        shop.path("s.yaml"),
        "{ link: { rate: 1mbit }, flows: [{ command: 'setsid sleep 60 & : > began; sleep 60' }] }",
    )?;
    let lab = Process::spawn(shop.narrows().args(["lab", "s.yaml"]).stderr(Stdio::null()))?;
    eventually("the command began", || Ok(shop.path("began").exists()))?;
    drop(lab);
    eventually("everything ended", || Ok(marked_processes(&shop)? == 0))
}
