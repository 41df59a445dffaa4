//! Reads a router's settings, checks them, and fills in their defaults.

use std::ops::RangeInclusive;
use std::path::Path;

use narrows_aqm::algorithm::state_feedback::check_joint_gains;
use narrows_aqm::units::{Size, Span};
use narrows_aqm::{LinkConfig, SettingError};

use super::port_options::{Driver, ZeroCopy};
use super::settings::{Mode, Poll, Ports, RouterConfig, XdpMode};
use super::vhost_user;
use crate::budget::{Budget, MOST_PORTS};
use crate::yaml::{self, Document, FileError};

/// Linux's `IFNAMSIZ`, less its terminator.
const LONGEST_NAME_BYTES: usize = 15;
const MOST_WORKERS: usize = 256;
const LONGEST_MERGE_WINDOW: Span = Span::from_millis(1);

impl RouterConfig {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_document(&Document::read(path)?)
    }

    /// Converts and checks a document.
    pub fn from_document(document: &Document) -> Result<Self, FileError> {
        let mut config: Self = document.deserialize()?;
        for (name, link) in &mut config.ports.0 {
            document.load_trace(link, &["ports", name])?;
        }
        let sockets = config.port_options.values_mut().filter_map(|options| options.vhost_user.as_mut());
        for socket in sockets.filter(|socket| !socket.as_os_str().is_empty()) {
            *socket = document.beside(socket);
        }
        config.effective().map_err(|error| document.locate(&error))?;
        Ok(config)
    }

    /// Checks the settings, and fills in every default that does not depend on the host.
    pub fn effective(&self) -> Result<Self, SettingError> {
        self.check_layout()?;
        self.check_port_options()?;
        let mut effective = self.clone();
        effective.seed.get_or_insert(1);
        let rule = format!("must be at most {LONGEST_MERGE_WINDOW}");
        SettingError::unless(self.merge_window() <= LONGEST_MERGE_WINDOW, "merge_within", rule)?;
        for (name, link) in &mut effective.ports.0 {
            let driver = self.driver_of(name);
            let check_name = if driver.is_some() { check_interface_name } else { vhost_user::check_name };
            check_name(name).map_err(|error| error.under("ports"))?;
            if driver != Some(Driver::Xdp) {
                effective.merge_within = Some(self.merge_window());
            }
            check_rules(link).map_err(|error| error.under(name).under("ports"))?;
            *link = link.effective().map_err(|error| error.under(name).under("ports"))?;
        }
        check_joint_gains(&effective.ports.0).map_err(|error| error.under("ports"))?;
        Budget::standard(&effective)?;
        Ok(effective)
    }

    /// The memory that frames will take at a standard MTU.
    pub fn frame_memory(&self) -> Result<Size, SettingError> {
        Ok(Budget::standard(&self.effective()?)?.memory())
    }

    /// That with the kernel's share, at one queue a port: from where ports copy to where they are zero-copy,
    /// as far as the settings allow either.
    pub fn host_memory(&self) -> Result<RangeInclusive<Size>, SettingError> {
        let config = self.effective()?;
        let least = Budget::standard(&config)?.host_memory();
        Ok(least..=Budget::standard_zero_copy(&config).map_or(least, |budget| budget.host_memory()))
    }

    fn without_ports(&self) -> Self {
        Self { ports: Ports::default(), port_options: Default::default(), ..self.clone() }
    }

    fn check_port_options(&self) -> Result<(), SettingError> {
        for name in self.port_options.keys() {
            let is_port = self.ports.0.iter().any(|(port, _)| port == name);
            SettingError::unless(is_port, name, "is not a port")
                .map_err(|error| error.under("port_options"))?;
        }
        for (name, _) in &self.ports.0 {
            vhost_user::check_options(self, name).map_err(|error| error.under(name).under("ports"))?;
            let Some(driver) = self.driver_of(name) else { continue };
            let (own, has_xdp) = (self.options_of(name), driver == Driver::Xdp);
            // The error goes to the key that was written.
            let broken = |key, is_own: bool, rule: String| {
                let error = SettingError::new(key, rule);
                Err(if is_own { error.under(name).under("ports") } else { error })
            };
            if self.mode == Mode::Route && !has_xdp {
                return broken("driver", own.driver.is_some(), "must be `xdp` for `mode: route`".to_owned());
            }
            if self.zero_copy_of(name) == ZeroCopy::Required && (!has_xdp || self.xdp == XdpMode::Generic) {
                let other = if has_xdp { "xdp: generic" } else { "driver: packet" };
                let rule = format!(
                    "cannot be true for `{}`, which copies because of `{other}`",
                    name.escape_debug()
                );
                return broken("zero_copy", own.zero_copy.is_some(), rule);
            }
        }
        Ok(())
    }

    fn check_layout(&self) -> Result<(), SettingError> {
        let count = self.ports.0.len();
        let has_xdp = self.ports.0.iter().any(|(name, _)| self.driver_of(name) == Some(Driver::Xdp));
        if self.mode == Mode::Bridge {
            let hint =
                if count > 2 { "for more, set `mode: route`" } else { "an empty one forwards at once" };
            SettingError::unless(
                count == 2,
                "ports",
                format!("a bridge needs exactly two ports, not {count}; {hint}"),
            )?;
        } else {
            let rule = format!("routing needs from 2 to {MOST_PORTS} ports, not {count}");
            SettingError::unless((2..=MOST_PORTS).contains(&count), "ports", rule)?;
        }
        let can_busy_poll = has_xdp && self.poll == Poll::Spin;
        SettingError::unless(
            !self.busy_poll || can_busy_poll,
            "busy_poll",
            "needs `poll: spin` and `driver: xdp`",
        )?;
        let workers = self.cores.as_ref().map_or(1, Vec::len);
        let rule = format!("give from 1 to {MOST_WORKERS} cores, one for each worker");
        SettingError::unless((1..=MOST_WORKERS).contains(&workers), "cores", rule)
    }

    /// `new`, with its ports in this order, if it differs only in what a running router can change.
    #[doc(hidden)]
    pub fn changed_to(&self, mut new: Self) -> Result<Self, SettingError> {
        const RULE: &str = "cannot change while the router runs; restart it";
        let place = |name: &String| self.ports.0.iter().position(|(known, _)| known == name);
        new.ports.0.sort_by_key(|(name, _)| place(name));
        let [old_names, new_names] = [self, &new].map(|config| config.ports.0.iter().map(|(name, _)| name));
        SettingError::unless(old_names.eq(new_names), "ports", format!("the interfaces {RULE}"))?;
        for (name, _) in &self.ports.0 {
            // A change to the router's own setting is named below.
            let (old_own, new_own) = (self.options_of(name), new.options_of(name));
            let keeps_driver =
                old_own.driver == new_own.driver || self.driver_of(name) == new.driver_of(name);
            let keeps_zero_copy =
                old_own.zero_copy == new_own.zero_copy || self.zero_copy_of(name) == new.zero_copy_of(name);
            SettingError::unless(old_own.vhost_user == new_own.vhost_user, "vhost_user", RULE)
                .and(SettingError::unless(old_own.socket_group == new_own.socket_group, "socket_group", RULE))
                .and(SettingError::unless(self.mtu_of(name) == new.mtu_of(name), "mtu", RULE))
                .and(SettingError::unless(keeps_driver, "driver", RULE))
                .and(SettingError::unless(keeps_zero_copy, "zero_copy", RULE))
                .map_err(|error| error.under(name).under("ports"))?;
        }
        let [before, after] = [self, &new].map(|config| yaml::to_json(&config.without_ports()));
        let keys = [&before, &after]
            .into_iter()
            .filter_map(|settings| settings.as_object())
            .flat_map(|map| map.keys());
        keys.into_iter()
            .try_for_each(|key| SettingError::unless(before.get(key) == after.get(key), key, RULE))?;
        Ok(new)
    }
}

fn check_rules(link: &LinkConfig) -> Result<(), SettingError> {
    for (index, rule) in link.rules.iter().flatten().enumerate() {
        let is_known = rule.group.is_none() || rule.resolved.is_some();
        SettingError::unless(
            is_known,
            "group",
            "is for scenarios; here, select by address, protocol or port",
        )
        .map_err(|error| error.under(&index.to_string()).under("rules"))?;
    }
    Ok(())
}

/// The kernel's own rules, from `dev_valid_name`.
fn check_interface_name(name: &str) -> Result<(), SettingError> {
    let is_forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    let is_valid = (1..=LONGEST_NAME_BYTES).contains(&name.len()) && !name.contains(is_forbidden);
    SettingError::unless(
        is_valid,
        name,
        "is not an interface name: 1 to 15 bytes, without spaces, `/` or `:`",
    )
}
