//! The rules for ports that have a `vhost_user` socket instead of an interface.

use std::path::{Component, Path, PathBuf};

use narrows_aqm::SettingError;

use super::port_options::PortOptions;
use super::settings::{Mode, RouterConfig};
use crate::budget::LARGEST_MTU;
use crate::yaml::parse_bool;

/// Linux's `sun_path`, less its terminator.
const LONGEST_PATH_BYTES: usize = 107;
const LONGEST_NAME_BYTES: usize = 64;
/// RFC 791.
const SMALLEST_MTU: u32 = 68;

/// An error's key is one of the port's own.
pub(super) fn check_options(config: &RouterConfig, name: &str) -> Result<(), SettingError> {
    let PortOptions { driver, zero_copy, vhost_user, socket_group, mtu } = config.options_of(name);
    let Some(path) = vhost_user else {
        let rule = "is only for a port that has `vhost_user`";
        SettingError::unless(socket_group.is_none(), "socket_group", rule)?;
        let rule = format!("{rule}; give an interface its MTU with `ip link set`");
        return SettingError::unless(mtu.is_none(), "mtu", rule);
    };
    let rule =
        "needs `mode: bridge`, because `mode: route` follows the kernel, which does not know this port";
    SettingError::unless(config.mode == Mode::Bridge, "vhost_user", rule)?;
    for (key, is_given) in [("driver", driver.is_some()), ("zero_copy", zero_copy.is_some())] {
        SettingError::unless(!is_given, key, "is only for an interface, and this port has `vhost_user`")?;
    }
    let bytes = path.as_os_str().as_encoded_bytes();
    let is_path = (1..=LONGEST_PATH_BYTES).contains(&bytes.len()) && !bytes.iter().any(u8::is_ascii_control);
    let rule = format!(
        "must be a socket's path, of 1 to {LONGEST_PATH_BYTES} bytes with its folder and without control characters"
    );
    SettingError::unless(is_path, "vhost_user", rule)?;
    let rule = "is the path of a socket, such as `vm1.sock`";
    SettingError::unless(
        path.file_name().and_then(|name| parse_bool(name.to_str()?)).is_none(),
        "vhost_user",
        rule,
    )?;
    let steps = |path: &Path| PathBuf::from_iter(path.components().filter(|&step| step != Component::CurDir));
    let sockets = config.port_options.values().filter_map(|other| other.vhost_user.as_deref());
    let users = sockets.filter(|other| steps(other) == steps(&path));
    SettingError::unless(
        users.count() == 1,
        "vhost_user",
        "is another port's socket too; give each its own",
    )?;
    let is_in_range = mtu.is_none_or(|mtu| (SMALLEST_MTU..=LARGEST_MTU).contains(&mtu));
    SettingError::unless(is_in_range, "mtu", format!("must be from {SMALLEST_MTU} to {LARGEST_MTU}"))
}

pub(super) fn check_name(name: &str) -> Result<(), SettingError> {
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control();
    let is_valid = (1..=LONGEST_NAME_BYTES).contains(&name.len()) && !name.contains(is_forbidden);
    let rule = format!("is not a port's name: 1 to {LONGEST_NAME_BYTES} bytes, without spaces");
    SettingError::unless(is_valid, name, rule)
}
