//! A scenario's links, and each group's way through them.

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::algorithm::price::DEFAULT_UDP_PORT;
use narrows_aqm::units::{Size, Span};
use narrows_aqm::{Jitter, LinkConfig, SettingError, Trace};

use super::{DEFAULT_RTT, Direction, Group, Scenario, Traffic};

const MOST_LINKS: usize = 64;

impl Scenario {
    /// The forward links with their names: those of `links`, or else `link` alone.
    pub fn bottlenecks(&self) -> Vec<(&str, &LinkConfig)> {
        match &self.links {
            Some(links) => links.0.iter().map(|(name, link)| (name.as_str(), link)).collect(),
            None => vec![("link", &self.link)],
        }
    }

    /// The positions among [`bottlenecks`](Self::bottlenecks) that a group's forward packets cross, in order.
    pub fn path_of(&self, group: &Group) -> Vec<usize> {
        let all = self.bottlenecks();
        match &group.path {
            Some(names) => {
                names.iter().filter_map(|name| all.iter().position(|(known, _)| known == name)).collect()
            }
            None => (0..all.len()).collect(),
        }
    }

    /// The first forward link, or the reverse path.
    pub fn link_in(&self, direction: Direction) -> LinkConfig {
        match direction {
            Direction::Forward => self.bottlenecks().first().map_or(&self.link, |(_, link)| link).clone(),
            Direction::Reverse => {
                let mut reverse = self.reverse.clone().unwrap_or_default();
                reverse.packet = reverse.packet.or(self.link.packet);
                reverse
            }
        }
    }

    /// The forward and reverse delays that make up a round trip.
    pub fn one_way_delays(&self, rtt: Span) -> [Span; 2] {
        self.fixed_delays().unwrap_or([Span::from_seconds(rtt.seconds() / 2.0); 2])
    }

    /// The forward links whose traffic the fluid model describes: plants under a price, or else long TCP flows.
    pub fn modelled_links(&self) -> Vec<(&str, &LinkConfig)> {
        let is_modelled = |&(position, (_, link)): &(usize, (&str, &LinkConfig))| {
            let mut senders = self
                .flows
                .iter()
                .filter(|group| group.sends(Direction::Forward) && self.path_of(group).contains(&position));
            senders.any(|group| group.traffic() == heeding(link))
        };
        self.bottlenecks().into_iter().enumerate().filter(is_modelled).map(|(_, link)| link).collect()
    }

    /// Where plants send their samples: the port of the first link that sets a price.
    pub(crate) fn priced_port(&self) -> u16 {
        let port = |(_, link): (_, &LinkConfig)| {
            if let Some(AqmConfig::Price(price)) = &link.aqm { price.udp_port } else { None }
        };
        self.bottlenecks().into_iter().find_map(port).unwrap_or(DEFAULT_UDP_PORT)
    }

    /// The most full packets a second that a group's forward path can carry.
    pub(super) fn slowest_pps(&self, group: &Group) -> f64 {
        let rates = self
            .path_of(group)
            .into_iter()
            .filter_map(|position| self.bottlenecks()[position].1.peak_bytes_per_s());
        rates.fold(f64::INFINITY, f64::min) / self.link.packet_bytes() as f64
    }

    /// What one of a group's full packets counts for on its first link.
    pub(crate) fn wire_bytes(&self, group: &Group) -> f64 {
        let overhead = match group.direction.unwrap_or_default() {
            Direction::Forward => {
                self.path_of(group).first().and_then(|&first| self.bottlenecks()[first].1.overhead)
            }
            Direction::Reverse => self.reverse.as_ref().and_then(|link| link.overhead),
        };
        (self.frame_bytes(group) + overhead.unwrap_or_default().bytes()) as f64
    }

    /// The forward links, then `reverse`, each with the part of the flows' delay that must be its own.
    pub(crate) fn links_with_own_delays(&self) -> Vec<(String, LinkConfig)> {
        let forward = self
            .bottlenecks()
            .into_iter()
            .map(|(name, link)| (name.to_owned(), link.clone(), Direction::Forward));
        let all =
            forward.chain([("reverse".to_owned(), self.link_in(Direction::Reverse), Direction::Reverse)]);
        all.map(|(name, mut link, direction)| {
            link.delay = Some(self.own_delay(&link, direction));
            (name, link)
        })
        .collect()
    }

    /// The rest of a flow's delay, forward and back.
    pub(crate) fn delays_beyond_links(&self, group: &Group, rtt: Span) -> [Span; 2] {
        let back = self.reverse.as_ref().map(|link| self.own_delay(link, Direction::Reverse));
        let in_links = [self.path_delay(group), back.unwrap_or_default()];
        let whole = self.one_way_delays(rtt);
        [0, 1].map(|way| Span::from_seconds((whole[way].seconds() - in_links[way].seconds()).max(0.0)))
    }

    fn path_delay(&self, group: &Group) -> Span {
        let all = self.bottlenecks();
        let own_delay_s = |position: usize| self.own_delay(all[position].1, Direction::Forward).seconds();
        Span::from_seconds(self.path_of(group).into_iter().map(own_delay_s).sum())
    }

    /// A link's `delay`. Without one, a sole link that changes delays takes all that its flows have in common, and any
    /// other just enough for its jitter.
    pub(crate) fn own_delay(&self, link: &LinkConfig, direction: Direction) -> Span {
        link.delay.unwrap_or_else(|| {
            if self.links.is_none() && link.shapes_delay() {
                return self.shortest_delays()[direction as usize];
            }
            let of_rules = link
                .rules
                .iter()
                .flatten()
                .filter(|rule| rule.delay.is_none())
                .filter_map(|rule| rule.jitter);
            let shaped = of_rules.chain(link.shaped_jitter.map(Jitter::Shaped)).map(Jitter::least_delay);
            shaped.chain(link.jitter).max().unwrap_or_default()
        })
    }

    /// The one-way delays of the flow with the shortest round trip.
    fn shortest_delays(&self) -> [Span; 2] {
        let rtts = self.flows.iter().filter_map(|group| group.rtt);
        self.one_way_delays(rtts.map(|rtt| rtt.low).min().unwrap_or_default())
    }

    /// The delays of `link` and `reverse`, if either has one.
    fn fixed_delays(&self) -> Option<[Span; 2]> {
        let delays = [self.link.delay, self.reverse.as_ref().and_then(|link| link.delay)];
        delays.iter().any(Option::is_some).then(|| delays.map(Option::unwrap_or_default))
    }

    /// Gives each link what it inherits. Afterwards, if there are `links`, `link` holds only the packet size.
    pub(super) fn spread_link_settings(&mut self) -> Result<(), SettingError> {
        let has_reverse_flows = self.flows.iter().any(|group| group.direction == Some(Direction::Reverse));
        let Some(links) = &mut self.links else {
            if has_reverse_flows && self.reverse.is_none() {
                self.reverse.insert(self.link.clone()).delay = None;
            }
            if let Some(reverse) = &mut self.reverse {
                reverse.packet.get_or_insert(Size::from_bytes(self.link.packet_bytes()));
            }
            return Ok(());
        };
        let rule = "cannot be used with `reverse`, or flows that go that way; give those a link and a `path` of their own";
        SettingError::unless(!has_reverse_flows && self.reverse.is_none(), "links", rule)?;
        SettingError::unless(
            (1..=MOST_LINKS).contains(&links.0.len()),
            "links",
            format!("must name from 1 to {MOST_LINKS} links"),
        )?;
        let shared = std::mem::take(&mut self.link);
        for (name, link) in &mut links.0 {
            let has_delay_and_loss = [link.delay.is_some(), link.loss.is_some()];
            *link = link.with_defaults_from(&shared);
            let traced = link.trace.as_ref().map(Trace::gives_delay_and_loss).unwrap_or_default();
            for ((key, is_set), is_traced) in
                ["delay", "loss"].into_iter().zip(has_delay_and_loss).zip(traced)
            {
                SettingError::unless(
                    !(is_set && is_traced),
                    key,
                    "is given by the `trace` of `link` too; remove one",
                )
                .map_err(|error| error.under(name).under("links"))?;
            }
            let packet = *self.link.packet.get_or_insert(Size::from_bytes(link.packet_bytes()));
            let is_same = *link.packet.get_or_insert(packet) == packet;
            let agrees =
                SettingError::unless(is_same, "packet", format!("must be {packet}, as on the first link"));
            check_name(name)
                .and(agrees.map_err(|error| error.under(name)))
                .map_err(|error| error.under("links"))?;
        }
        Ok(())
    }

    /// Checks a group's `path` and `rtt` against the links, and gives its default round trip.
    pub(super) fn check_way(&self, group: &Group) -> Result<Span, SettingError> {
        let names: Vec<_> = self.bottlenecks().into_iter().map(|(name, _)| name).collect();
        SettingError::unless(
            group.path.is_none() || self.links.is_some(),
            "path",
            "needs `links` to choose from",
        )?;
        SettingError::unless(
            group.path.as_ref().is_none_or(|path| !path.is_empty()),
            "path",
            "must name at least one link",
        )?;
        let path = group.path.as_deref().unwrap_or_default();
        for (position, name) in path.iter().enumerate() {
            let shown = name.escape_debug();
            let rule = format!("there is no link `{shown}`; choose from: {}", names.join(", "));
            SettingError::unless(names.contains(&name.as_str()), "path", rule)?;
            SettingError::unless(!path[..position].contains(name), "path", format!("names `{shown}` twice"))?;
        }
        if let Some([out, back]) = self.fixed_delays() {
            let fixed = Span::from_seconds(out.seconds() + back.seconds());
            let agrees = group.rtt.is_none_or(|rtt| rtt == fixed.into());
            return SettingError::unless(
                agrees,
                "rtt",
                "differs from the links' `delay`; give one or the other",
            )
            .map(|()| fixed);
        }
        let least = Span::from_seconds(if self.links.is_some() {
            2.0 * self.path_delay(group).seconds()
        } else {
            0.0
        });
        let rule = format!("must be at least {least}, which is twice the delay of the links on its path");
        SettingError::unless(group.rtt.is_none_or(|rtt| rtt.low >= least), "rtt", rule)?;
        Ok(if least.nanos() > 0 { least } else { DEFAULT_RTT })
    }

    /// Checks the links, and designs each for the flows that cross it.
    pub(super) fn complete_links(&mut self) -> Result<(), SettingError> {
        let shortest = self.shortest_delays();
        let senders = |direction, position: usize| -> Vec<&Group> {
            self.flows
                .iter()
                .filter(|group| group.sends(direction) && self.path_of(group).contains(&position))
                .collect()
        };
        if let Some(mut links) = self.links.clone() {
            for (position, (name, link)) in links.0.iter_mut().enumerate() {
                *link = self
                    .completed(
                        link,
                        &senders(Direction::Forward, position),
                        true,
                        self.own_delay(link, Direction::Forward),
                    )
                    .map_err(|error| error.under(name).under("links"))?;
            }
            self.links = Some(links);
            return Ok(());
        }
        let forward = self.completed(&self.link, &senders(Direction::Forward, 0), true, shortest[0]);
        let back = senders(Direction::Reverse, 0);
        let reverse =
            self.reverse.as_ref().map(|link| self.completed(link, &back, !back.is_empty(), shortest[1]));
        self.link = forward.map_err(|error| error.under("link"))?;
        self.reverse = reverse.transpose().map_err(|error| error.under("reverse"))?;
        Ok(())
    }

    fn completed(
        &self,
        link: &LinkConfig,
        senders: &[&Group],
        needs_rate: bool,
        shortest: Span,
    ) -> Result<LinkConfig, SettingError> {
        let (mut link, rule) = (link.clone(), "are for `narrows run`; here, give each flow an `rtt`");
        SettingError::unless(link.delay_rules.is_none(), "delay_rules", rule)?;
        self.check_rules(&link)?;
        let has_rate = link.has_rate();
        SettingError::unless(
            has_rate || !needs_rate,
            "rate",
            "is needed, or a `trace` of rates: without one there is no bottleneck",
        )?;
        let rule = format!("must be at most the shortest one-way delay, {shortest}");
        SettingError::unless(link.jitter.unwrap_or_default() <= shortest, "jitter", rule)?;
        // The flows supply the delay, which jitter needs.
        let delay = link.delay.replace(shortest);
        if has_rate {
            let growth_s = (link.longest_own_delay().seconds() - shortest.seconds()).max(0.0);
            let traffic = heeding(&link);
            let expect = link.expect.get_or_insert_default();
            expect.flows.get_or_insert(self.fewest_flows(senders, traffic).map_or(1, |(_, count)| count));
            expect.plant = expect.plant.or(senders.iter().find_map(|group| Some(group.plant?.plant())));
            let longest = senders
                .iter()
                .filter(|group| group.udp.is_none())
                .filter_map(|group| group.rtt)
                .map(|rtt| rtt.high)
                .max();
            let longest = Span::from_seconds(longest.unwrap_or(DEFAULT_RTT).seconds() + growth_s);
            expect.rtt.get_or_insert(longest.max(Span::from_millis(1)));
        }
        let mut effective = link.effective()?;
        effective.delay = delay;
        Ok(effective)
    }

    /// When the fewest such flows run at once after the warm-up, leaving out times with none, and how many those are.
    pub(super) fn fewest_flows(&self, senders: &[&Group], traffic: Traffic) -> Option<(Span, u32)> {
        let groups = || senders.iter().filter(|group| group.traffic() == traffic);
        let changes = groups().filter_map(|group| Some([group.start?.high, group.stop?.low])).flatten();
        let running_at =
            |time| groups().filter(|group| group.runs_at(time)).filter_map(|group| group.count).sum();
        changes
            .map(|time| time.max(self.warmup()))
            .filter(|&time| time < self.duration())
            .map(|time| (time, running_at(time)))
            .filter(|&(_, count)| count > 0)
            .min_by_key(|&(time, count)| (count, time))
    }
}

/// The traffic that closes a link's loop.
fn heeding(link: &LinkConfig) -> Traffic {
    if matches!(link.aqm, Some(AqmConfig::Price(_))) { Traffic::Plant } else { Traffic::Bulk }
}

/// A name goes into dotted keys and CSV files.
fn check_name(name: &str) -> Result<(), SettingError> {
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    let rule = "is not a link's name: up to 32 letters, digits, `-` and `_`, and not `reverse`";
    SettingError::unless(is_plain && name.len() <= 32 && name != "reverse", name, rule)
}
