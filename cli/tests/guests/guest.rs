//! A running QEMU guest, with a shell.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use narrows_testbed::net::{Namespace, Process};
use tempfile::TempDir;

use crate::image::{Image, fetched, library_path};
use crate::support::eventually;

/// For booting, and for any one command.
const PATIENCE: Duration = Duration::from_secs(120);

/// Dropping it kills QEMU.
pub struct Guest {
    _qemu: Process,
    shell: BufReader<UnixStream>,
    monitor: UnixStream,
    folder: TempDir,
}

impl Guest {
    /// Starts QEMU in `namespace`, with `hardware` among its arguments, and waits for the guest's shell.
    pub fn boot(image: &Image, namespace: &Namespace, hardware: &str) -> Result<Self> {
        let (folder, unpacked) = (tempfile::tempdir()?, fetched("qemu")?);
        image.pack(&folder.path().join("initrd"))?;
        let shell = UnixListener::bind(folder.path().join("shell"))?;
        let monitor = UnixListener::bind(folder.path().join("monitor"))?;

        let mut command = namespace.command(unpacked.join("usr/bin/qemu-system-x86_64"));
        command.env("LD_LIBRARY_PATH", library_path(&unpacked));
        command.env("QEMU_MODULE_DIR", unpacked.join("usr/lib/x86_64-linux-gnu/qemu"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            command.arg("-L").arg(unpacked.join(firmware));
        }
        command.args("-M q35 -accel tcg -cpu qemu64 -m 1500 -nodefaults -display none -no-reboot".split(' '));
        command
            .args("-serial file:console -serial unix:shell -monitor unix:monitor -initrd initrd".split(' '));
        // `iomem` lets a test write to a NIC's registers.
        command.args(["-append", "console=ttyS0 loglevel=5 panic=-1 iomem=relaxed"]);
        command.arg("-kernel").arg(&image.kernel).args(hardware.split_whitespace());
        command.current_dir(&folder).stderr(File::create(folder.path().join("errors"))?);
        let qemu = Process::spawn(&mut command)?;

        let errors = || fs::read_to_string(folder.path().join("errors")).unwrap_or_default();
        let shell = accept(&shell).with_context(errors)?;
        let monitor = accept(&monitor).with_context(errors)?;
        shell.set_read_timeout(Some(PATIENCE))?;
        let mut guest = Self { _qemu: qemu, shell: BufReader::new(shell), monitor, folder };
        guest.read_answer()?;
        Ok(guest)
    }

    /// Runs one line in the guest's shell, and gives its status and its output.
    pub fn attempt(&mut self, line: &str) -> Result<(u8, String)> {
        writeln!(self.shell.get_mut(), "{line}")?;
        self.read_answer().with_context(|| line.to_owned())
    }

    /// Likewise, and requires success.
    pub fn run(&mut self, line: &str) -> Result<String> {
        let (status, output) = self.attempt(line)?;
        ensure!(status == 0, "{line}: status {status}: {output}");
        Ok(output)
    }

    /// Reboots the guest in the same QEMU, whose `hardware` must include `-action reboot=reset`.
    pub fn reboot(&mut self) -> Result<()> {
        self.run("reboot -f").map(drop)
    }

    /// Gives QEMU's monitor a command, such as `set_link`.
    pub fn tell_qemu(&mut self, line: &str) -> Result<()> {
        Ok(writeln!(self.monitor, "{line}")?)
    }

    fn read_answer(&mut self) -> Result<(u8, String)> {
        let mut text = String::new();
        while self.shell.read_line(&mut text).is_ok_and(|bytes| bytes > 0) {
            if let Some((output, status)) = text.rsplit_once("@@") {
                return Ok((status.trim().parse()?, output.to_owned()));
            }
        }
        let [errors, console] = ["errors", "console"]
            .map(|name| fs::read_to_string(self.folder.path().join(name)).unwrap_or_default());
        anyhow::bail!("the guest did not answer: {text}\n{errors}{console}")
    }
}

fn accept(listener: &UnixListener) -> Result<UnixStream> {
    listener.set_nonblocking(true)?;
    let mut stream = None;
    eventually("QEMU started", || {
        stream = listener.accept().ok();
        Ok(stream.is_some())
    })?;
    Ok(stream.unwrap().0)
}
