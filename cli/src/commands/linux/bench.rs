//! `narrows bench`.

use narrows_aqm::units::{Size, Span};
use narrows_router::Poll;
use narrows_testbed::measure::{self, Latency, Limit, Report, Settings};

use crate::output::{BadArgument, note, print};
use crate::table;

#[derive(clap::Args)]
pub struct Arguments {
    /// The router's two ports, which it takes over; by default, veths of its own
    #[arg(long, value_name = "A,B", value_delimiter = ',', requires = "tester")]
    ports: Option<Vec<String>>,
    /// Two more interfaces, cabled to those ports: the first sends, and the second receives
    #[arg(long, value_name = "X,Y", value_delimiter = ',', requires = "ports")]
    tester: Option<Vec<String>>,
    /// Frame sizes without the FCS, such as 60B,1514B; by default those of RFC 2544
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    sizes: Option<Vec<Size>>,
    /// The length of each trial
    #[arg(long, value_name = "T", default_value = "1s")]
    trial: Span,
    /// Also measure dpdk-testpmd, and the kernel's bridge with HTB and with TBF
    #[arg(long, conflicts_with = "ports")]
    peers: bool,
    /// Run the router with `poll: sleep`
    #[arg(long)]
    sleep: bool,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn settings(&self) -> Result<Settings, BadArgument> {
        let unless = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(BadArgument(rule.to_owned())) };
        let mut settings = Settings::default();
        if let Some(sizes) = &self.sizes {
            unless(
                sizes.iter().all(|size| (60..=1514).contains(&size.bytes())),
                "--sizes must be from 60B to 1514B",
            )?;
            settings.frame_bytes = sizes.iter().map(|size| size.bytes() as usize).collect();
        }
        unless((0.05..=600.0).contains(&self.trial.seconds()), "--trial must be from 50ms to 10min")?;
        if let Some((ports, tester)) = self.ports.clone().zip(self.tester.clone()) {
            let distinct = std::collections::BTreeSet::from_iter(ports.iter().chain(&tester)).len();
            settings.interfaces = ports.try_into().ok().zip(tester.try_into().ok());
            unless(
                settings.interfaces.is_some() && distinct == 4,
                "--ports and --tester each take two interfaces, all different",
            )?;
        }
        settings.trial = self.trial.duration();
        settings.with_peers = self.peers;
        settings.poll = if self.sleep { Poll::Sleep } else { Poll::Spin };
        Ok(settings)
    }
}

pub fn bench(arguments: &Arguments) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    anyhow::ensure!(nix::unistd::geteuid().is_root(), "the benchmark needs root; run it with sudo");
    let report = measure::run(&settings, &|step| note(step))?;
    print(if arguments.json { serde_json::to_string_pretty(&report)? + "\n" } else { tables(&report) })?;
    for missing in &report.missing {
        note(format_args!("warning: {} is missing: {}", missing.forwarder.name(), missing.reason));
    }
    report.skipped.iter().for_each(|reason| note(format_args!("warning: {reason}")));
    if report.throughput.iter().any(|row| row.limited_by == Limit::Generator) {
        note(
            "Where the limit is the generator, nothing was lost at its highest rate: the forwarder can do at least that.",
        );
    }
    Ok(())
}

fn tables(report: &Report) -> String {
    let times = |latency: Option<Latency>| {
        latency.map_or(["-"; 3].map(str::to_owned), |times| {
            [times.p50_us, times.p99_us, times.max_us].map(|time| format!("{time:.0}"))
        })
    };
    let limit = |limit| if limit == Limit::Generator { "generator" } else { "forwarder" }.to_owned();
    let mut throughput = Vec::from_iter(report.throughput.iter().map(|row| {
        let rates = [
            row.frame_bytes.to_string(),
            format!("{:.3}", row.lossless_pps / 1e6),
            format!("{:.0}", row.lossless_mbit_s),
        ];
        [&[row.forwarder.name().to_owned()][..], &rates, &[limit(row.limited_by)], &times(row.latency)]
            .concat()
    }));
    throughput.extend(report.missing.iter().map(|missing| {
        [missing.forwarder.name(), "-", "-", "-", "missing", "-", "-", "-"].map(str::to_owned).into()
    }));
    let shaper = report.shaper.iter().map(|row| {
        let found = match row.measured_mbit_s {
            Some(measured) => {
                [format!("{measured:.4}"), format!("{:+.4}%", 100.0 * (measured / row.setting_mbit_s - 1.0))]
            }
            None => {
                [format!("the {} fell short", row.limited_by.map(limit).unwrap_or_default()), "-".to_owned()]
            }
        };
        [[row.forwarder.name().to_owned(), row.setting_mbit_s.to_string()], found].concat()
    });
    let delay =
        report.delay.iter().map(|row| [&[format!("{} ms", row.setting_ms)][..], &times(row.excess)].concat());
    let tcp = report
        .tcp
        .iter()
        .map(|row| vec![row.forwarder.name().to_owned(), format!("{:.0}", row.goodput_mbit_s)]);
    let vhost_user = report.vhost_user.iter().map(|row| {
        vec![row.forwarder.name().to_owned(), row.frame_bytes.to_string(), format!("{:.2}", row.pps / 1e6)]
    });
    let mut tables = vec![
        table::render(
            &[
                "Without loss",
                "Frame (B)",
                "Mpps",
                "Mbit/s",
                "Limit",
                "Latency at half that (µs)",
                "p99",
                "Most",
            ],
            &throughput,
        ),
        table::render(&["Shaper", "Setting (Mbit/s)", "Measured", "Error"], &Vec::from_iter(shaper)),
        table::render(&["Delay", "Median over the setting (µs)", "p99", "Most"], &Vec::from_iter(delay)),
    ];
    if !report.tcp.is_empty() {
        tables.push(table::render(&["TCP with offloads", "Goodput (Mbit/s)"], &Vec::from_iter(tcp)));
    }
    if !report.vhost_user.is_empty() {
        tables.push(table::render(&["vhost-user", "Frame (B)", "Mpps"], &Vec::from_iter(vhost_user)));
    }
    tables.join("\n")
}
