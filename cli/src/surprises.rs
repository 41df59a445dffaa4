//! Warnings about settings that are valid, and may not do what their writer expects.

use narrows_aqm::units::Span;
use narrows_formats::{Mode, RouterConfig, yaml};

/// Linux asks three times, a second apart, and then drops what was waiting. IPv6 does the same.
const ARP_PATIENCE: Span = Span::from_millis(3000);

/// About a router's links, their gains among them.
pub fn of_router(config: &RouterConfig) -> Vec<String> {
    let mut warnings = of_links(config);
    let round_trip =
        Span::from_seconds(config.ports.0.iter().map(|(_, link)| link.longest_own_delay().seconds()).sum());
    if config.mode == Mode::Bridge && round_trip >= ARP_PATIENCE {
        warnings.push(format!(
            "a round trip of {round_trip} outlasts the 3s for which Linux waits for ARP, so hosts will find each other \
             unreachable; give them static neighbours, with `ip neighbour replace ADDRESS lladdr MAC dev NAME`"
        ));
    }
    warnings
}

/// About a shell's links. Its hosts need no ARP, and their MTU follows `packet`.
#[cfg(all(feature = "linux", target_os = "linux"))]
pub fn of_shell(config: &RouterConfig) -> Vec<String> {
    let misfits = config
        .ports
        .0
        .iter()
        .filter(|(_, link)| link.opportunity_bytes().is_some_and(|room| link.packet_bytes() > room));
    let misfits = misfits.map(|(name, _)| {
        format!("`{name}`: a full frame does not fit one of the trace's opportunities; start the shell with `packet: 1500B`")
    });
    misfits.chain(of_links(config)).collect()
}

fn of_links(config: &RouterConfig) -> Vec<String> {
    let of_jitter = config
        .ports
        .0
        .iter()
        .filter_map(|(name, link)| Some(format!("`{name}`: {}", link.jitter_warning()?)));
    crate::stability::of_router(config).into_iter().chain(of_jitter).collect()
}

/// About keys and values from the command line.
pub fn of_settings(settings: &[(String, String)]) -> Vec<String> {
    let doubts = |(key, value): &(String, String)| {
        let mut document = yaml::Document::parse("command line", "").ok()?.without_lines();
        document.set_at(&[key], &yaml::Document::parse(key, value).ok()?.without_lines()).ok()?;
        Some(document.doubts())
    };
    settings.iter().filter_map(doubts).flatten().collect()
}
