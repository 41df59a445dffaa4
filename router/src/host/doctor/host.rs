//! Findings about the host.

use caps::{CapSet, Capability};
use narrows_aqm::units::Size;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::Level::{Fine, Note, Problem, Warning};
use super::{Finding, sysctl};
use crate::Cores;
use crate::error::SETCAP;
use crate::io::syscalls;

/// Two ports with default settings each lock about 70 MB.
const LEAST_MEMLOCK_BYTES: u64 = 160 << 20;

pub(crate) fn kernel_version() -> Option<(u32, u32)> {
    let names = nix::sys::utsname::uname().ok()?;
    let mut numbers =
        names.release().to_str()?.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

pub(super) fn examine() -> Vec<Finding> {
    let held = caps::read(None, CapSet::Effective).unwrap_or_default();
    let lacks = |capability| !held.contains(&capability);
    let has_no_sockets =
        syscalls::xdp_socket().is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT));
    let memlock = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft);
    let mut findings = vec![
        kernel(kernel_version(), has_no_sockets),
        capabilities(lacks),
        locked_memory(lacks(Capability::CAP_IPC_LOCK), memlock),
    ];
    if Cores::split(None).is_ok_and(|cores| cores.others() == cores.workers()) {
        findings.push(Finding::new(
            Warning,
            "only one core is allowed, and a spinning worker would take it; set `poll: sleep`",
        ));
    }
    findings.extend(sysctl("ipv4/tcp_congestion_control").map(|name| congestion_control(&name)));
    if sysctl("ipv4/tcp_ecn").is_some_and(|mode| matches!(&*mode, "0" | "2" | "4" | "5")) {
        let text = "TCP here does not ask for ECN, so an AQM drops its packets; for marks, run `sysctl -w net.ipv4.tcp_ecn=1` at the senders";
        findings.push(Finding::new(Note, text));
    }
    findings
}

fn kernel(version: Option<(u32, u32)>, has_no_sockets: bool) -> Finding {
    let Some((major, minor)) = version else {
        return Finding::new(Warning, "the kernel's version is unknown; 5.10 is needed");
    };
    let (level, text) = match (major, minor) {
        _ if has_no_sockets => {
            (Problem, "has no AF_XDP; use a kernel with CONFIG_XDP_SOCKETS, or set `driver: packet`")
        }
        version if version < (5, 10) => (Problem, "is too old; upgrade to 5.10 or later"),
        version if version < (6, 6) => {
            (Note, "cannot carry jumbo frames or a guest's merged segments; for those, upgrade to 6.6")
        }
        _ => (Fine, "is recent enough for everything"),
    };
    Finding::new(level, format!("Linux {major}.{minor} {text}"))
}

fn capabilities(lacks: impl Fn(Capability) -> bool) -> Finding {
    use Capability::*;
    // CAP_SYS_ADMIN includes CAP_BPF.
    let is_missing =
        |&capability: &Capability| lacks(capability) && (capability != CAP_BPF || lacks(CAP_SYS_ADMIN));
    let missing: Vec<_> = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF]
        .into_iter()
        .filter(is_missing)
        .map(|it| it.to_string())
        .collect();
    match missing.is_empty() {
        true if lacks(CAP_PERFMON) && lacks(CAP_SYS_ADMIN) => Finding::new(
            Note,
            format!("`mode: route` needs CAP_PERFMON too; run `{SETCAP}` on the narrows binary"),
        ),
        true => Finding::new(Fine, "the capabilities for AF_XDP are held"),
        false => Finding::new(
            Problem,
            format!(
                "`run` needs {}; run as root, or run `{SETCAP}` on the narrows binary. That is for AF_XDP: \
                 `driver: packet` needs only CAP_NET_RAW, and vhost-user nothing",
                missing.join(", ")
            ),
        ),
    }
}

fn locked_memory(is_limited: bool, limit_bytes: u64) -> Finding {
    if !is_limited || limit_bytes == RLIM_INFINITY {
        return Finding::new(Fine, "no memlock limit applies");
    }
    let text = format!(
        "the memlock limit is {}, and every port counts all the frames against it; \
         grant CAP_IPC_LOCK, or run `ulimit -l unlimited`",
        Size::from_bytes(limit_bytes)
    );
    Finding::new(if limit_bytes < LEAST_MEMLOCK_BYTES { Problem } else { Note }, text)
}

fn congestion_control(name: &str) -> Finding {
    if !name.starts_with("bbr") {
        return Finding::new(Fine, format!("TCP's default congestion control is {name}"));
    }
    let text = format!(
        "TCP's default congestion control is {name}, which ignores ECN marks and most drops; \
         run `sysctl -w net.ipv4.tcp_congestion_control=cubic` at the senders, or `iperf3 -C cubic`"
    );
    Finding::new(Warning, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_threshold_falls_where_the_docs_put_it() {
        let levels =
            [(5, 9), (5, 10), (6, 5), (6, 6), (7, 0)].map(|version| kernel(Some(version), false).level);
        assert_eq!(levels, [Problem, Note, Note, Fine, Fine]);
        assert_eq!(kernel(Some((6, 6)), true).level, Problem);
        let levels = [(true, 8 << 20), (true, 1 << 30), (false, 0)]
            .map(|(limited, bytes)| locked_memory(limited, bytes).level);
        assert_eq!(levels, [Problem, Note, Fine]);
        assert_eq!(["bbr", "cubic"].map(|name| congestion_control(name).level), [Warning, Fine]);
    }
}
