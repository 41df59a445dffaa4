//! The file that `--hosts` names.

use std::path::PathBuf;

use narrows_aqm::{LinkConfig, SettingError};
use narrows_formats::yaml::{Document, FileError};
use narrows_formats::{Mode, RouterConfig};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

/// The left host's key, and the right one's.
pub(super) const ROLES: [&str; 2] = ["senders", "receivers"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    senders: HostEntry,
    receivers: HostEntry,
    ssh_config: Option<PathBuf>,
    #[serde(default, rename = "router")]
    _router: IgnoredAny,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct HostEntry {
    /// A destination as `ssh` takes it.
    pub ssh: String,
    /// Its interface toward the router.
    pub interface: String,
    /// The router's port toward it.
    pub port: String,
    #[serde(default)]
    pub sudo: bool,
    /// Where narrows is there, if not on the `PATH`.
    pub narrows: Option<String>,
    /// Where a scenario's programs run there, if not in the home folder.
    pub folder: Option<PathBuf>,
}

#[derive(Debug)]
pub(super) struct HostsFile {
    pub hosts: [HostEntry; 2],
    pub ssh_config: Option<PathBuf>,
    /// Its ports have no links yet.
    pub router: RouterConfig,
    pub chooses_driver: bool,
    pub chooses_poll: bool,
}

impl HostsFile {
    pub fn read(document: &Document) -> Result<Self, FileError> {
        let Written { senders, receivers, ssh_config, .. } = document.deserialize()?;
        let hosts = [senders, receivers];
        check_hosts(&hosts).map_err(|error| document.locate(&error))?;

        let mut whole = document.clone();
        let nothing = Document::parse("", "")?.without_lines();
        let written: RouterConfig =
            document.get("router").map_or(Ok(RouterConfig::default()), |part| part.deserialize())?;
        check_router(&written, &hosts).map_err(|error| document.locate(&error.under("router")))?;
        for host in hosts.iter().filter(|host| written.ports.0.iter().all(|(name, _)| *name != host.port)) {
            whole.set_at(&["router", "ports", &host.port], &nothing)?;
        }
        Ok(Self {
            router: RouterConfig::from_document(&whole.get("router").unwrap_or(nothing))?,
            chooses_driver: document.get("router.driver").is_some(),
            chooses_poll: document.get("router.poll").is_some(),
            ssh_config: ssh_config.map(|file| document.beside(&file)),
            hosts,
        })
    }

    pub fn ports(&self) -> [&str; 2] {
        self.hosts.each_ref().map(|host| host.port.as_str())
    }
}

fn check_hosts(hosts: &[HostEntry; 2]) -> Result<(), SettingError> {
    for (role, host) in ROLES.into_iter().zip(hosts) {
        let is_word =
            |text: &str| !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c.is_control());
        let is_destination = is_word(&host.ssh) && !host.ssh.starts_with('-');
        let rule = "must be a destination, such as lab1, me@lab1 or ssh://lab1:2222; put options in SSH's own configuration";
        SettingError::unless(is_destination, "ssh", rule)
            .and(SettingError::unless(
                is_word(&host.interface) && host.interface.len() < 16,
                "interface",
                "is not an interface's name",
            ))
            .map_err(|error| error.under(role))?;
    }
    SettingError::unless(hosts[0].port != hosts[1].port, "port", "must differ from that of the `senders`")
        .map_err(|error| error.under(ROLES[1]))
}

fn check_router(router: &RouterConfig, hosts: &[HostEntry; 2]) -> Result<(), SettingError> {
    SettingError::unless(router.mode == Mode::Bridge, "mode", "must be `bridge` here")?;
    SettingError::unless(router.seed.is_none(), "seed", "comes from the scenario")?;
    for (name, link) in &router.ports.0 {
        SettingError::unless(
            hosts.iter().any(|host| host.port == *name),
            name,
            "is not the `port` of either host",
        )
        .and(SettingError::unless(
            *link == LinkConfig::default(),
            name,
            "gets its link from the scenario; remove those keys",
        ))
        .map_err(|error| error.under("ports"))?;
    }
    Ok(())
}
