use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use narrows_bench::{RouterProcess, udp_frame};
use narrows_router::{PortStatus, Status};
use narrows_testbed::net::{Dumbbell, Links, Namespace, Process, RawSocket};

pub const NARROWS: &str = env!("CARGO_BIN_EXE_narrows");
pub const PLAIN: &str = "ports: { left: , right: }";

pub fn start(network: &Dumbbell, config: &str) -> Result<RouterProcess> {
    start_in(&network.middle, config, "")
}

/// It stops by itself, so that a wait for one of its messages cannot last for ever.
pub fn start_in(namespace: &Namespace, config: &str, flags: &str) -> Result<RouterProcess> {
    let flags: Vec<_> = flags.split_whitespace().chain(["--duration", "60s"]).collect();
    RouterProcess::start(Path::new(NARROWS), namespace, config, &flags)
}

/// Runs `narrows ctl` on a router that was started with `--control socket`.
pub fn ctl(router: &RouterProcess, line: &str) -> Result<String> {
    let output = Command::new(NARROWS)
        .current_dir(router.folder())
        .args(["ctl", "--control", "socket"])
        .args(line.split(' '))
        .output()?;
    ensure!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

pub fn port_status(router: &RouterProcess, port: &str) -> Result<PortStatus> {
    Ok(serde_json::from_str::<Status>(&ctl(router, "stats --json")?)?.ports.remove(port).unwrap())
}

/// Joins `host` to a new port, both with these options for `ip link add`.
pub fn add_veth(router: &Namespace, port: &str, host: &Namespace, options: &str) -> Result<()> {
    let holder = format!("/proc/{}/fd/{}", std::process::id(), host.as_fd().as_raw_fd());
    run_in(
        router,
        &format!("ip link add name {port} up {options} type veth peer name wire {options} netns {holder}"),
    )?;
    run_in(host, "ip link set wire up").map(drop)
}

/// Gives both hosts IPv6, and returns the right one's addresses.
pub fn add_ipv6(network: &Dumbbell) -> Result<[IpAddr; 2]> {
    for (host, address) in [(&network.left, "2001:db8::1"), (&network.right, "2001:db8::2")] {
        host.set_sysctl("ipv6/conf/all/disable_ipv6", "0")?;
        Links::of(host)?.add_address(Dumbbell::HOST_INTERFACE, address.parse()?, 64)?;
    }
    Ok([Dumbbell::RIGHT_ADDRESS.into(), "2001:db8::2".parse()?])
}

pub fn numbered_frames(count: u64, frame_bytes: impl Fn(u64) -> u64) -> Result<Vec<Vec<u8>>> {
    (0..count).map(|number| udp_frame(frame_bytes(number) as usize, number)).collect()
}

/// Checks that a megabyte crosses whole by TCP, and returns the sender's address.
pub fn send_stream(from: &Namespace, to: &Namespace, address: IpAddr) -> Result<IpAddr> {
    let patience = Duration::from_secs(10);
    let data: Vec<_> = (0..1_000_001u32).map(|index| (index % 251) as u8).collect();
    let listener = to.run(|| TcpListener::bind((address, 0)))?;
    let mut client = from.run(|| TcpStream::connect_timeout(&listener.local_addr()?, patience))?;
    let (mut server, client_address) = listener.accept()?;
    server.set_read_timeout(Some(patience))?;
    client.set_write_timeout(Some(patience))?;
    let mut received = vec![0; data.len()];
    std::thread::scope(|scope| {
        scope.spawn(|| client.write_all(&data));
        server.read_exact(&mut received)
    })?;
    ensure!(received == data, "the stream was corrupted");
    Ok(client_address.ip())
}

/// Sends `data` on a connected socket in one call, as datagrams of `segment_bytes`.
pub fn send_merged_udp(socket: &UdpSocket, data: &[u8], segment_bytes: i32) -> Result<()> {
    nix::sys::socket::setsockopt(socket, nix::sys::socket::sockopt::UdpGsoSegment, &segment_bytes)?;
    Ok(socket.send(data).map(drop)?)
}

/// An iperf3 server that is listening.
pub fn iperf_server(host: &Namespace) -> Result<Process> {
    let server =
        Process::spawn(host.command("iperf3").arg("-s").stdout(Stdio::null()).stderr(Stdio::null()))?;
    eventually("iperf3 listened", || Ok(run_in(host, "ss -ltn")?.contains(":5201")))?;
    Ok(server)
}

/// CUBIC flows from the left host to the right one, until they are dropped.
pub fn load(network: &Dumbbell, flows: u32) -> Result<[Process; 2]> {
    let (server, mut client) = (iperf_server(&network.right)?, network.left.command("iperf3"));
    client.args([
        "-c",
        &Dumbbell::RIGHT_ADDRESS.to_string(),
        "-t",
        "40",
        "-C",
        "cubic",
        "-P",
        &flows.to_string(),
    ]);
    Ok([Process::spawn(client.stdout(Stdio::null()).stderr(Stdio::null()))?, server])
}

/// Runs a command line in a namespace, and returns its output.
pub fn run_in(namespace: &Namespace, line: &str) -> Result<String> {
    let mut words = line.split(' ');
    let output = namespace.command(words.next().unwrap()).args(words).output()?;
    let text = String::from_utf8(output.stdout)?;
    ensure!(output.status.success(), "{line}: {text}{}", String::from_utf8_lossy(&output.stderr));
    Ok(text)
}

pub fn ping(network: &Dumbbell) -> Result<String> {
    run_in(&network.left, &format!("ping -c 1 -W 2 {}", Dumbbell::RIGHT_ADDRESS))
}

/// Sends frames from the left host, and returns those that reach the right one.
pub fn carry(network: &Dumbbell, frames: &[Vec<u8>]) -> Result<Vec<Vec<u8>>> {
    let listener = RawSocket::listener(&network.right, Dumbbell::HOST_INTERFACE, Duration::from_millis(400))?;
    let sender = RawSocket::sender(&network.left, Dumbbell::HOST_INTERFACE)?;
    frames.iter().try_for_each(|frame| sender.send(frame))?;
    let (mut received, mut buffer) = (Vec::new(), [0; 16_384]);
    while let Some((length, _)) = listener.receive(&mut buffer)? {
        received.push(buffer[..length].to_vec());
    }
    Ok(received)
}

pub fn eventually(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !holds()? {
        ensure!(began.elapsed() < Duration::from_secs(10), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

pub const NOBODY: u32 = 65_534;

/// A folder that any user can work in, with a copy of narrows that any user can run.
pub struct Workshop(tempfile::TempDir);

impl Workshop {
    pub fn new() -> Result<Self> {
        let shop = Self(tempfile::tempdir()?);
        fs::set_permissions(&shop.0, fs::Permissions::from_mode(0o777))?;
        fs::copy(NARROWS, shop.path("narrows"))?;
        Ok(shop)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn narrows(&self) -> Command {
        let mut command = Command::new(self.path("narrows"));
        command.current_dir(&self.0).env("WORKSHOP", self.0.path());
        command
    }
}

/// The living processes that descend from a workshop's commands.
pub fn marked_processes(shop: &Workshop) -> Result<usize> {
    let marker = format!("WORKSHOP={}", shop.0.path().display());
    let is_marked = |entry: &fs::DirEntry| {
        fs::read(entry.path().join("environ"))
            .is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(&marker))
    };
    Ok(fs::read_dir("/proc")?.flatten().filter(is_marked).count())
}

/// Runs a command that must succeed, and gives its output and its messages.
pub fn outputs(command: &mut Command) -> Result<[String; 2]> {
    let output = command.output()?;
    ensure!(output.status.success(), "{output:?}");
    Ok([String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?])
}

/// The round trips that ping has printed, in milliseconds.
pub fn ping_times_ms(text: &str) -> Vec<f64> {
    text.split(" time=").skip(1).filter_map(|rest| rest.split(' ').next()?.parse().ok()).collect()
}

pub fn least(values: &[f64]) -> f64 {
    values.iter().copied().fold(f64::INFINITY, f64::min)
}
