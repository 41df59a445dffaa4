//! A guest's initramfs, made from what `scripts/fetch-guests` has unpacked.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// It runs each line from the second serial port, and ends the answer with `@@` and the status.
const INIT: &str = r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin
mount -t devtmpfs none /dev
mount -t proc none /proc
mount -t sysfs none /sys
echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6
for module in $(cat /modules/order); do
  [ -e /modules/$module.ko ] && insmod /modules/$module.ko
done
(
  stty raw -echo
  echo "@@0"
  while read -r line; do
    eval "$line" </dev/null
    echo "@@$?"
  done
) <>/dev/ttyS1 >&0 2>&0 &
[ -x /usr/bin/systemd ] && exec /usr/bin/systemd
wait
"#;

/// One of the folders that `scripts/fetch-guests` makes.
pub fn fetched(name: &str) -> Result<PathBuf> {
    let guests = std::env::var_os("NARROWS_GUESTS").context("run these by scripts/test-nics")?;
    Ok(Path::new(&guests).join(name))
}

/// A value for `LD_LIBRARY_PATH`, for programs that were unpacked under `root`.
pub fn library_path(root: &Path) -> String {
    ["usr/lib/x86_64-linux-gnu/systemd", "usr/lib/x86_64-linux-gnu", "lib/x86_64-linux-gnu"]
        .map(|folder| root.join(folder).display().to_string())
        .join(":")
}

/// A guest's files, and its kernel.
pub struct Image {
    root: TempDir,
    pub kernel: PathBuf,
    userland: PathBuf,
}

impl Image {
    /// `kernel` is a folder's name, such as `linux-6.1`.
    pub fn new(kernel: &str) -> Result<Self> {
        let (kernel, userland) = (fetched(kernel)?, fetched("userland")?);
        let image = Self { root: tempfile::tempdir()?, kernel: kernel.join("vmlinuz"), userland };
        fs::set_permissions(&image.root, fs::Permissions::from_mode(0o755))?;
        for folder in ["dev", "proc", "sys", "run", "tmp", "var/tmp", "var/log"] {
            fs::create_dir_all(image.root.path().join(folder))?;
        }
        image.write("init", INIT)?;
        image.copy(&image.unpacked("bin/busybox")?, "bin/busybox")?;
        for module in fs::read_dir(kernel.join("modules"))? {
            let module = module?;
            image.copy(&module.path(), Path::new("modules").join(module.file_name()))?;
        }
        Ok(image)
    }

    /// A file from Debian's packages, whether or not they keep it under `usr`.
    pub fn unpacked(&self, path: &str) -> Result<PathBuf> {
        let places = [self.userland.join(path), self.userland.join("usr").join(path)];
        places.into_iter().find(|place| place.exists()).with_context(|| format!("{path} was not unpacked"))
    }

    pub fn write(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        let place = self.place(path)?;
        fs::write(&place, contents)?;
        Ok(fs::set_permissions(place, fs::Permissions::from_mode(0o755))?)
    }

    pub fn copy(&self, from: &Path, to: impl AsRef<Path>) -> Result<()> {
        fs::copy(from, self.place(to)?).with_context(|| from.display().to_string())?;
        Ok(())
    }

    /// Puts a program in `/usr/bin`, with its libraries.
    pub fn add_program(&self, program: &Path) -> Result<()> {
        let place = self.place(Path::new("usr/bin").join(program.file_name().unwrap()))?;
        ensure!(Command::new("strip").arg(program).arg("-o").arg(place).status()?.success());
        let listing =
            Command::new("ldd").arg(program).env("LD_LIBRARY_PATH", library_path(&self.userland)).output()?;
        for word in String::from_utf8(listing.stdout)?.split_whitespace().filter(|word| word.starts_with('/'))
        {
            let library = Path::new(word);
            let folder = if word.contains("/ld-linux") { "lib64" } else { "lib/x86_64-linux-gnu" };
            self.copy(library, Path::new(folder).join(library.file_name().unwrap()))?;
        }
        Ok(())
    }

    pub fn pack(&self, archive: &Path) -> Result<()> {
        let mut cpio = Command::new("sh");
        cpio.args(["-c", "find . | bin/busybox cpio -o -H newc"]).current_dir(&self.root);
        let output = cpio.stdout(File::create(archive)?).output()?;
        ensure!(output.status.success(), "{output:?}");
        Ok(())
    }

    fn place(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let place = self.root.path().join(path);
        fs::create_dir_all(place.parent().unwrap())?;
        Ok(place)
    }
}
