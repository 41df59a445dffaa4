//! Why a router could not start, or had to stop. Each message carries its cure.

use std::error::Error;
use std::io;

use narrows_aqm::SettingError;
use narrows_aqm::units::Size;
use narrows_formats::budget::MOST_QUEUES;

pub(crate) const SETCAP: &str = "setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock+ep";

/// A failure at run time.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message says what it is")]
pub enum RouterError {
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error("there is no interface `{name}`; under `ports`, choose from: {}", present.join(", "))]
    NoSuchInterface { name: String, present: Vec<String> },
    #[error("`{name}` is not an Ethernet interface; use a NIC, a veth or a tap")]
    NotEthernet { name: String },
    #[error("`{name}` is down; bring it up with `ip link set dev {} up`", shell_word(name))]
    InterfaceDown { name: String },
    #[error(
        "`{name}` belongs to `{master}`, which could carry traffic past the bottleneck; \
         free it with `ip link set dev {} nomaster`",
        shell_word(name)
    )]
    Enslaved { name: String, master: String },
    #[error(
        "`{name}` already has an XDP program (id {id}); stop the program that attached it, such as \
         another narrows, or remove it with `ip link set dev {} {keyword} off`",
        shell_word(name)
    )]
    ForeignProgram { name: String, id: u32, keyword: &'static str },
    #[error(
        "`{name}` has an MTU of {mtu}, and the most that can be served here is {most}; \
         lower it with `ip link set dev {} mtu 1500`, at the far end too",
        shell_word(name)
    )]
    MtuTooLarge { name: String, mtu: u32, most: u32 },
    #[error(
        "`{name}` has an MTU of {mtu}, and its driver runs XDP only up to {most}; lower it with \
         `ip link set dev {} mtu 1500`, at the far end too, or set `driver: packet` for this port",
        shell_word(name)
    )]
    MtuTooLargeForXdp { name: String, mtu: u32, most: u32 },
    #[error(
        "the driver of `{name}` runs XDP only with half its channels spare; {}",
        fewer_channels(name, *most)
    )]
    NoSpareChannels { name: String, most: u32 },
    #[error("`{name}` cannot be zero-copy: {reason}; to let it copy, set `zero_copy: auto`")]
    NoZeroCopy { name: String, reason: String },
    #[error("`busy_poll` needs Linux 5.11 or later; remove it")]
    NoBusyPoll,
    #[error(
        "the kernel would take {kernel_memory} to keep track of {memory} of frames, once for each receive queue; \
         `{name}` has {queues}, so {}",
        fewer_queues(name)
    )]
    QueuesTakeTooMuchMemory { name: String, queues: u32, memory: Size, kernel_memory: Size },
    #[error(
        "`{name}` has {queues} receive queues, and at most {MOST_QUEUES} can be served; reduce them with `ethtool -L {}`",
        shell_word(name)
    )]
    TooManyQueues { name: String, queues: u32 },
    #[error("cannot attach an XDP program to `{name}`: {cause}; {cure}")]
    Attach { name: String, cause: io::Error, cure: &'static str },
    #[error("another program has an AF_XDP socket on `{name}`; find it with `ss --xdp -p` and stop it")]
    QueueBusy { name: String },
    #[error(
        "not permitted to {action}; run as root, or grant the capabilities with \
         `{SETCAP}` on the narrows binary. `driver: packet` needs only cap_net_raw"
    )]
    NotPermitted { action: String },
    #[error(
        "cannot lock {memory} for frames; grant CAP_IPC_LOCK or raise `ulimit -l`, \
         or lower `buffer`, `delay` or `memory`"
    )]
    CannotLockMemory { memory: Size },
    #[error(
        "frames need {memory} with the kernel's share, and only {available} is free; lower `buffer`, `delay` \
         or `memory`, or use fewer receive queues (`ethtool -L`)"
    )]
    NotEnoughMemory { memory: Size, available: Size },
    #[error("core {core} is not available; set `cores` from {allowed:?}")]
    CoreNotAllowed { core: usize, allowed: Vec<usize> },
    #[error(
        "frames need {memory} of 2 MB huge pages, and too few are free; reserve {} more with \
         `sysctl vm.nr_hugepages=N`, or remove `huge_pages`",
        memory.bytes().div_ceil(2 << 20)
    )]
    NoHugePages { memory: Size },
    #[error(
        "`mode: route` follows the kernel, which does not forward from `{name}`; run \
         `sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1`"
    )]
    ForwardingOff { name: String },
    #[error("the router has stopped")]
    Stopped,
    #[error("a thread of the router crashed; this is a bug")]
    Crashed,
    #[error("{frames} frames could not be accounted for at the end; this is a bug in narrows")]
    FramesUnaccounted { frames: usize },
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
}

impl RouterError {
    /// Wraps the failure of a system call, or of a library that made one.
    pub(crate) fn system<E: Error + 'static>(action: impl Into<String>) -> impl FnOnce(E) -> Self {
        move |error| {
            let (action, cause) = (action.into(), root_cause(&error));
            match cause.raw_os_error() {
                Some(libc::EPERM) => Self::NotPermitted { action },
                _ => Self::System { action, cause },
            }
        }
    }
}

/// The system's own error at the bottom of a chain or, failing that, the chain's text.
pub(crate) fn root_cause(error: &(dyn Error + 'static)) -> io::Error {
    let errno = std::iter::successors(Some(error), |&error| error.source()).find_map(|error| {
        let from_nix = error.downcast_ref::<nix::Error>().map(|&errno| errno as i32);
        from_nix.or_else(|| error.downcast_ref::<io::Error>()?.raw_os_error())
    });
    errno.map_or_else(|| io::Error::other(error.to_string()), io::Error::from_raw_os_error)
}

/// A name as one word of a command that the user may paste.
pub(crate) fn shell_word(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
        name.to_owned()
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    }
}

fn fewer_channels(name: &str, most: u32) -> String {
    match most {
        0 => "it has only one, so set `xdp: generic`".to_owned(),
        _ => format!("run `ethtool -L {} combined {most}`", shell_word(name)),
    }
}

/// The cure for a port that has many receive queues.
pub(crate) fn fewer_queues(name: &str) -> String {
    format!("run `ethtool -L {} combined 4` (on a veth, `rx 4 tx 4` at both ends)", shell_word(name))
}
