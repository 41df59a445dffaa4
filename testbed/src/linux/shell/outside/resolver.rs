//! Name servers that listen on the real host's loopback, as systemd-resolved does, have other addresses in a shell.

use std::ffi::CStr;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::linux::net::replace_file;
use crate::linux::shell::addresses::Addresses;

const FILE: &CStr = c"/etc/resolv.conf";

/// What the shell's programs see as that file. It is needed only until they have started.
pub(in crate::linux::shell) struct Resolver(NamedTempFile);

impl Resolver {
    /// `None` if the host's own file will do.
    pub fn for_shell(addresses: Addresses) -> io::Result<Option<Self>> {
        let Ok(bytes) = fs::read(&*FILE.to_string_lossy()) else { return Ok(None) };
        let Some(text) = rewritten(&String::from_utf8_lossy(&bytes), addresses) else { return Ok(None) };
        let mut file = NamedTempFile::new()?;
        file.write_all(text.as_bytes())?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        Ok(Some(Self(file)))
    }

    pub fn show_to(&self, command: &mut Command) -> io::Result<()> {
        replace_file(command, FILE, self.0.path())
    }
}

fn server_in(line: &str) -> Option<IpAddr> {
    let mut words = line.split_whitespace();
    words.next().filter(|&keyword| keyword == "nameserver")?;
    words.next()?.split('%').next()?.parse().ok()
}

fn rewritten(text: &str, addresses: Addresses) -> Option<String> {
    let (host, resolver) = (addresses.outside_host(), addresses.outside_resolver());
    let stand_in = |server| match server {
        IpAddr::V4(Ipv4Addr::LOCALHOST | Ipv4Addr::UNSPECIFIED) => Some(IpAddr::from(host.0)),
        IpAddr::V4(server) => server.is_loopback().then_some(resolver.0.into()),
        IpAddr::V6(server) if server.is_loopback() => Some(host.1.into()),
        IpAddr::V6(server) => server.is_unicast_link_local().then_some(resolver.1.into()),
    };
    let mut lines = Vec::from_iter(text.lines());
    // The C library's default.
    lines.extend(text.lines().find_map(server_in).is_none().then_some("nameserver 127.0.0.1"));
    let changed =
        |line: &str| server_in(line).and_then(stand_in).map(|server| format!("nameserver {server}\n"));
    lines.iter().find_map(|line| changed(line))?;
    Some(lines.iter().map(|line| changed(line).unwrap_or_else(|| format!("{line}\n"))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_servers_that_a_shell_cannot_reach_are_replaced() {
        for (text, expected) in [
            ("nameserver 192.0.2.1\n# nameserver 127.0.0.1", None),
            ("nameserver 127.0.0.53\nsearch lan", Some("nameserver 198.18.1.3\nsearch lan\n")),
            ("nameserver ::1\nnameserver fe80::1%eth0", Some("nameserver fd00::2\nnameserver fd00::3\n")),
            ("search lan\n", Some("search lan\nnameserver 198.18.1.2\n")),
        ] {
            assert_eq!(rewritten(text, Addresses::default()).as_deref(), expected);
        }
    }
}
