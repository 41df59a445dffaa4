//! `narrows lab`.

use indicatif::{ProgressBar, ProgressStyle};
use narrows_aqm::algorithm::AqmConfig;
use narrows_testbed::lab::{LabError, Outcome, Trial};

use crate::output::{note, print};
use crate::table::{self, percent};

const HEADER: [&str; 6] =
    ["AQM", "Goodput (Mbit/s)", "Queueing delay (ms)", "Deviation (ms)", "Marks", "Drops"];

pub fn lab() -> anyhow::Result<()> {
    let mut rows = Vec::new();
    let outcome = compare(&mut rows);
    // The runs that finished are worth having, whatever ended the others.
    if !rows.is_empty() {
        print(table::render(&HEADER, &rows))?;
    }
    outcome
}

fn compare(rows: &mut Vec<Vec<String>>) -> anyhow::Result<()> {
    let interrupted = crate::interruption()?;
    let style = ProgressStyle::with_template("      {bar:40} {percent}%")?;
    for (index, kind) in AqmConfig::KINDS.iter().enumerate() {
        let trial = Trial::comparison(kind.parse()?);
        let length = trial.warmup + trial.measure;
        if index == 0 {
            note(describe(&trial));
        }
        let left_s = length.as_secs() as usize * (AqmConfig::KINDS.len() - index);
        note(format_args!("[{}/{}] {kind}, about {left_s} s to go", index + 1, AqmConfig::KINDS.len()));
        let bar = ProgressBar::new(length.as_millis() as u64).with_style(style.clone());
        let outcome: Result<_, LabError> =
            trial.run(&interrupted, |time| bar.set_position(time.as_millis() as u64));
        bar.finish_and_clear();
        let outcome = outcome?;
        if index == 0 {
            outcome.setup.ports.iter().for_each(|port| note(format_args!("      {port}")));
        }
        if outcome.unintended_loss > 0 {
            note(format_args!(
                "warning: {} packets were lost unasked; distrust this row",
                outcome.unintended_loss
            ));
        }
        rows.push(row(kind, &outcome));
    }
    Ok(())
}

fn describe(trial: &Trial) -> String {
    let rate = trial.link.rate.map_or_else(String::new, |rate| rate.to_string());
    format!(
        "{} Reno flows with ECN across {rate} and a round trip of {}; {:?} of warm-up, then {:?} measured",
        trial.flows, trial.rtt, trial.warmup, trial.measure
    )
}

fn row(kind: &str, outcome: &Outcome) -> Vec<String> {
    vec![
        kind.to_owned(),
        format!("{:.2}", outcome.goodput_mbit_s),
        format!("{:.1}", outcome.link.delay_mean_ms),
        format!("{:.1}", outcome.link.delay_sd_ms),
        percent(outcome.link.mark_rate),
        percent(outcome.link.drop_rate),
    ]
}
