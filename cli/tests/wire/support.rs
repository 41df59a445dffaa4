use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use narrows_bench::RouterProcess;
use narrows_testbed::net::{Dumbbell, Namespace, RawSocket};

pub const NARROWS: &str = env!("CARGO_BIN_EXE_narrows");
pub const PLAIN: &str = "ports: { left: , right: }";

pub fn start(network: &Dumbbell, config: &str) -> Result<RouterProcess> {
    RouterProcess::start(Path::new(NARROWS), &network.middle, config, &[])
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
    let (mut received, mut buffer) = (Vec::new(), [0; 4096]);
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
