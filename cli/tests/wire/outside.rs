//! `narrows shell --outside`, on a stand-in host that has its own name server and web servers.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use narrows_testbed::net::{Namespace, Process};

use crate::support::{
    NOBODY, Workshop, add_veth, eventually, least, marked_processes, outputs, ping_times_ms, run_in,
};

crate::tests![
    an_ordinary_user_downloads_by_name_at_the_links_rate,
    the_hosts_loopback_is_reached_and_a_closed_port_refuses,
    resets_are_passed_on_and_a_slow_server_gets_its_whole_upload,
    nested_shells_add_up_and_leave_nothing_after_a_kill,
];

const PAGE_BYTES: usize = 1_500_000;

struct StandIn {
    shop: Workshop,
    host: Namespace,
    _servers: Vec<Process>,
}

impl StandIn {
    fn new() -> Result<Self> {
        let (shop, host, remote) = (Workshop::new()?, Namespace::new()?, Namespace::new()?);
        host.silence()?;
        host.set_sysctl("ipv6/conf/lo/disable_ipv6", "0")?;
        add_veth(&host, "uplink", &remote, "mtu 1500")?;
        run_in(&host, "ip link set lo up")?;
        run_in(&host, "ip address add 192.0.2.1/24 dev uplink")?;
        run_in(&remote, "ip address add 192.0.2.2/24 dev wire")?;
        fs::write(shop.path("resolv.conf"), "nameserver 127.0.0.53\n")?;
        let header = format!("HTTP/1.0 200 OK\r\nContent-Length: {PAGE_BYTES}\r\n\r\n");
        fs::write(shop.path("page"), header + &"x".repeat(PAGE_BYTES))?;

        let start = |namespace: &Namespace, program, arguments: &[&str]| {
            Process::spawn(
                namespace.command(program).current_dir(shop.path("")).args(arguments).stderr(Stdio::null()),
            )
        };
        // As root, since a change of user would let it outlive a killed test.
        let names = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces \
                     --listen-address=127.0.0.53 --local=/test/ --host-record=www.stand-in.test,192.0.2.2";
        let servers = vec![
            start(&host, "dnsmasq", &Vec::from_iter(names.split(' ')))?,
            start(&remote, "socat", &["TCP-LISTEN:80,fork", "SYSTEM:cat page; cat > /dev/null"])?,
            start(&host, "socat", &["TCP6-LISTEN:7,fork,bind=[::1]", "PIPE"])?,
            start(&host, "socat", &["-u", "TCP-LISTEN:9,bind=127.0.0.1", "CREATE:got"])?,
        ];
        let listeners = |namespace| anyhow::Ok(run_in(namespace, "ss -Hltn")?.lines().count());
        eventually("the servers listened", || Ok((listeners(&host)?, listeners(&remote)?) == (3, 1)))?;
        Ok(Self { shop, host, _servers: servers })
    }

    /// Runs `line` there as an ordinary user, or under sudo, with the stand-in's own `resolv.conf`.
    fn command(&self, is_under_sudo: bool, line: &str) -> Command {
        let user = if is_under_sudo {
            format!("env SUDO_UID={NOBODY} SUDO_GID={NOBODY}")
        } else {
            format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups")
        };
        let script = format!("mount --bind resolv.conf /etc/resolv.conf && exec {user} {line}");
        let mut command = self.host.command("unshare");
        command.args(["--mount", "sh", "-c", &script]).current_dir(self.shop.path(""));
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("TMPDIR", self.shop.path(""));
        command.env("WORKSHOP", self.shop.path("").components().as_path());
        command
    }

    /// What a shell must not change.
    fn state(&self) -> Result<Vec<String>> {
        let lines = ["ip route show table all", "ip rule", "ip -brief link", "ss -Hltn"];
        lines.into_iter().map(|line| run_in(&self.host, line)).collect()
    }
}

fn an_ordinary_user_downloads_by_name_at_the_links_rate() -> Result<()> {
    let stand_in = StandIn::new()?;
    let report = "%{size_download} %{time_namelookup} %{time_starttransfer} %{time_total}";
    let line = format!(
        "./narrows shell --outside --rtt 100ms --down 5mbit --buffer 2MB -- curl -s -o /dev/null -w '{report}' www.stand-in.test"
    );
    let [text, messages] = outputs(&mut stand_in.command(false, &line))?;
    let figures = text.split(' ').map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    let [bytes, name_s, first_byte_s, total_s] = figures[..] else { panic!("{text}") };
    // One round trip each for the name, the handshake and the request.
    assert!(bytes == PAGE_BYTES as f64 && name_s >= 0.1 && first_byte_s >= 0.3, "{text}{messages}");
    // 1448 of every 1514 bytes are payload, 4.78 Mbit/s, and slow start costs a few round trips.
    let mbit_s = 8e-6 * bytes / (total_s - first_byte_s);
    assert!((3.8..4.8).contains(&mbit_s), "{mbit_s}");
    Ok(())
}

fn the_hosts_loopback_is_reached_and_a_closed_port_refuses() -> Result<()> {
    let stand_in = StandIn::new()?;
    let script = "for word in one two; do echo $word | socat -t 2 - TCP6:[$NARROWS_OUTSIDE_HOST6]:7; done; \
                  getent hosts www.stand-in.test; curl -s $NARROWS_OUTSIDE_HOST:1; echo $?; \
                  head -c 200000 /dev/zero > /dev/tcp/$NARROWS_FAR_HOST/9";
    let line = format!("./narrows shell --outside --rtt 10ms --rate 10mbit -- bash -c '{script}'");
    let [text, messages] = outputs(&mut stand_in.command(true, &line))?;
    // curl's status 7 is a refusal.
    assert_eq!(
        Vec::from_iter(text.split_whitespace()),
        ["one", "two", "192.0.2.2", "www.stand-in.test", "7"]
    );
    assert!(!messages.contains("warning"), "{messages}");
    eventually("the upload arrived", || Ok(fs::metadata(stand_in.shop.path("got"))?.len() == 200_000))
}

fn nested_shells_add_up_and_leave_nothing_after_a_kill() -> Result<()> {
    let stand_in = StandIn::new()?;
    let files = || anyhow::Ok(fs::read_dir(stand_in.shop.path(""))?.count());
    let (state, file_count) = (stand_in.state()?, files()?);
    // The outer shell's far host is 198.18.0.2.
    let script = "getent hosts www.stand-in.test && ping -c 8 -i 0.06 198.18.0.2 > draft && mv draft pings; setsid sleep 60 & sleep 60";
    let line = format!(
        "./narrows shell --outside --rtt 20ms -- ./narrows shell --outside --rtt 30ms -- sh -c '{script}'"
    );
    let shell = Process::spawn(stand_in.command(false, &line).stdout(Stdio::null()).stderr(Stdio::null()))?;
    eventually("the pings were done", || Ok(stand_in.shop.path("pings").exists()))?;
    let times_ms = ping_times_ms(&fs::read_to_string(stand_in.shop.path("pings"))?);
    assert!((50.0..55.0).contains(&least(&times_ms)), "{times_ms:?}");
    assert_eq!(stand_in.state()?, state);
    drop(shell);
    eventually("everything ended", || Ok(marked_processes(&stand_in.shop)? == 0))?;
    assert_eq!((stand_in.state()?, files()?), (state, file_count + 1));
    Ok(())
}

fn resets_are_passed_on_and_a_slow_server_gets_its_whole_upload() -> Result<()> {
    let stand_in = StandIn::new()?;
    for name in ["ipv4/tcp_wmem", "ipv4/tcp_rmem"] {
        stand_in.host.set_sysctl(name, "4096 16384 65536")?;
    }
    let listener = stand_in.host.run(|| TcpListener::bind("127.0.0.1:10"))?;
    let server = std::thread::spawn(move || {
        for _ in 0..2 {
            let (mut stream, _) = listener.accept()?;
            stream.write_all(b"some")?;
            std::thread::sleep(Duration::from_millis(100));
            socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        }
        let (mut stream, _) = listener.accept()?;
        std::thread::sleep(Duration::from_millis(1200));
        std::io::copy(&mut stream, &mut std::io::sink())
    });
    let script = "to=/dev/tcp/$NARROWS_OUTSIDE_HOST/10; cat < $to; echo \" $?\"; timeout 5 cat /dev/zero > $to; echo $?; \
                  head -c 170000 /dev/zero > $to";
    let [text, messages] = outputs(
        &mut stand_in.command(false, &format!("./narrows shell --outside --rate 20mbit bash -c '{script}'")),
    )?;
    assert!(["some 1\n1\n", "some 1\n141\n"].contains(&text.as_str()), "{text}{messages}");
    assert_eq!(server.join().unwrap()?, 170_000);
    Ok(())
}
