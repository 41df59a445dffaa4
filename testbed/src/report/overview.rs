//! What was run, in a few lines.

use serde_json::Value;

use super::html::escape;
use super::names::{common_scenario, key_name, percent, proper_name, shown};
use crate::results::{Host, Results, Run};

/// Further groups, links and values are counted, and not listed.
const MOST_LISTED: usize = 8;
const IMPAIRMENTS: [(&str, &str); 6] = [
    ("schedule", "a schedule"),
    ("jitter", "jitter"),
    ("reorder", "reordering"),
    ("duplicate", "duplication"),
    ("corrupt", "corruption"),
    ("rules", "rules"),
];

pub(super) fn overview(origin: &str, results: &Results) -> String {
    let Some(first) = results.runs.first() else { return String::new() };
    let runs = Runs(&results.runs);
    let mut lines = vec![("Engine", engine(&results.engine, &first.host))];
    lines.extend(first.link_names().into_iter().take(MOST_LISTED).map(|name| {
        match first.scenario["links"].is_object() {
            true => ("Link", format!("{name}: {}", runs.link(&["links", name]))),
            false => ("Link", runs.link(&["link"])),
        }
    }));
    lines.extend(first.scenario["reverse"].is_object().then(|| ("Reverse path", runs.link(&["reverse"]))));
    let groups = results.runs.iter().map(|run| run.groups.len()).max().unwrap_or(0);
    lines.extend((0..groups.min(MOST_LISTED)).map(|position| ("Flows", runs.group(position))));
    lines.extend(
        (groups > MOST_LISTED).then(|| ("Flows", format!("and {} more groups", groups - MOST_LISTED))),
    );
    let scenario = common_scenario(results.runs.iter().map(|run| &run.scenario));
    let varied =
        Vec::from_iter(first.settings.keys().map(|key| key_name(key, &scenario).replace("Aqm", "AQM")));
    lines.extend((!varied.is_empty()).then(|| ("Varied", varied.join(", "))));
    lines.push(("Runs", runs.extent(results)));
    lines.push((
        "Software",
        listed(results.runs.iter().map(|run| software(&run.host)), "; and ").unwrap_or_default(),
    ));
    lines.extend(first.host.machines.iter().map(|(role, machine)| {
        let (name, kernel, iperf3) = (&machine.hostname, &machine.kernel, &machine.iperf3);
        (
            "Hosts",
            format!(
                "{role}: {name} ({}), with Linux {kernel} and iperf3 {iperf3}, from {} to {}",
                machine.ssh, machine.interface, machine.port
            ),
        )
    }));

    let mut html = if origin.is_empty() {
        String::new()
    } else {
        format!("<h3>{}</h3>\n", escape(origin.trim_end_matches(": ")))
    };
    html += "<dl>\n";
    for same in lines.chunk_by(|a, b| a.0 == b.0) {
        html += &format!("<dt>{}</dt>\n", same[0].0);
        html.extend(same.iter().map(|(_, text)| format!("<dd>{}</dd>\n", escape(text))));
    }
    html + "</dl>\n"
}

fn engine(name: &str, host: &Host) -> String {
    match name {
        "sim" => "The simulator (sim): modelled TCP, in virtual time".to_owned(),
        "lab" if host.machines.is_empty() => "The lab: real Linux traffic through the router, between network namespaces".to_owned(),
        "lab" => "The lab: real Linux traffic through the router, between two other machines".to_owned(),
        "shell" => "The shell: a command behind the router. The links are given as they began; down is toward the command".to_owned(),
        other => other.to_owned(),
    }
}

fn software(host: &Host) -> String {
    let copying = if host.zero_copy { "zero-copy" } else { "copy mode" };
    let ports = match &host.xdp_mode {
        Some(mode) => Some(format!("{mode} XDP in {copying}")),
        None => host.driver.as_ref().map(|driver| format!("{driver} sockets")),
    };
    let parts = [
        Some(format!("narrows {}", host.narrows)),
        host.kernel.as_ref().map(|release| format!("Linux {release}")),
        host.iperf3.as_ref().map(|version| format!("iperf3 {version}")),
        ports,
        host.offloads.then(|| "with offloads".to_owned()),
        host.rootless.then(|| "without root".to_owned()),
    ];
    joined(parts)
}

fn joined(parts: impl IntoIterator<Item = Option<String>>) -> String {
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

/// The different ones, in the order in which they come. `None` if there are none.
fn listed(values: impl Iterator<Item = String>, separator: &str) -> Option<String> {
    let mut distinct = Vec::new();
    for value in values {
        if !distinct.contains(&value) {
            distinct.push(value);
        }
    }
    match distinct.as_slice() {
        [] => None,
        [first, .., last] if distinct.len() > 2 * MOST_LISTED => {
            Some(format!("{} values from {first} to {last}", distinct.len()))
        }
        _ => Some(distinct.join(separator)),
    }
}

struct Runs<'a>(&'a [Run]);

impl Runs<'_> {
    /// Every value that a key of the scenario had.
    fn values(&self, path: &[&str], key: &str, show: impl Fn(&Value) -> String) -> Option<String> {
        let step = |value, key: &&str| {
            Value::get(value, key).or_else(|| Value::get(value, key.parse::<usize>().ok()?))
        };
        let values = self.0.iter().filter_map(|run| path.iter().try_fold(&run.scenario, step)?.get(key));
        listed(values.map(show), " or ")
    }

    fn link(&self, path: &[&str]) -> String {
        let of = |key| self.values(path, key, shown);
        let aqm = self.values(path, "aqm", |aqm| proper_name(aqm["kind"].as_str().unwrap_or_default()));
        let trace = of("trace").map(|file| format!("the trace {file}"));
        let rate = of("rate").or(trace.is_none().then(|| "no limit on the rate".to_owned()));
        let loss = self.values(path, "loss", |loss| loss.as_str().map_or("bursty".to_owned(), percent));
        let main = [
            rate,
            trace,
            of("delay").map(|delay| format!("a delay of {delay}")),
            of("buffer").map(|buffer| format!("a buffer of {buffer}")),
            loss.map(|loss| format!("{loss} loss")),
        ];
        let others = IMPAIRMENTS
            .map(|(key, words)| of(key).filter(|value| value != "false").map(|_| words.to_owned()));
        joined(main.into_iter().chain(others).chain([aqm.map(|aqm| format!("under {aqm}"))]))
    }

    fn group(&self, position: usize) -> String {
        let index = position.to_string();
        let path = ["flows", index.as_str()];
        let of = |key| self.values(&path, key, shown);
        let name_of = |value: &Value| proper_name(value.as_str().unwrap_or_default());
        let stacks = self.0.iter().filter_map(|run| run.groups.get(position)?.stack.as_deref()).map(
            |stack| match stack {
                "kernel" => "on the kernel's own stack".to_owned(),
                model => format!("on the model of {}'s stack", proper_name(model)),
            },
        );
        let kind = [
            self.values(&path, "tcp", name_of),
            of("udp").map(|rate| format!("UDP at {rate}")),
            of("plant").map(|_| "control loop".to_owned()),
            of("command").map(|_| "the user's programs".to_owned()),
        ];
        let details = [
            listed(stacks, " or "),
            of("size").map(|size| format!("in transfers of {size}")),
            of("rtt").map(|rtt| format!("with an RTT of {rtt}")),
            self.values(&path, "ecn", |ecn| if *ecn == true { "with ECN" } else { "without ECN" }.to_owned()),
            of("direction").filter(|way| way != "forward").map(|way| format!("going {way}")),
        ];
        let name = self.values(&path, "name", |name| name.as_str().unwrap_or_default().to_owned());
        let [name, count] = [name, of("count")].map(Option::unwrap_or_default);
        format!("{name}: {count} × {}", joined(kind.into_iter().chain(details)))
    }

    fn extent(&self, results: &Results) -> String {
        let seconds = |time_s: fn(&Run) -> f64| {
            listed(self.0.iter().map(|run| format!("{} s", (time_s(run) * 1e3).round() / 1e3)), " or ")
                .unwrap_or_default()
        };
        let valid = self.0.iter().filter(|run| run.valid).count();
        let warmup = self
            .0
            .iter()
            .any(|run| run.warmup_s > 0.0)
            .then(|| format!(", of which the first {} are left out", seconds(|run| run.warmup_s)));
        let (made, planned) = (self.0.len(), results.planned_runs);
        format!(
            "{made} of {planned} runs made, {valid} valid; each of {}{}",
            seconds(|run| run.duration_s),
            warmup.unwrap_or_default()
        )
    }
}
