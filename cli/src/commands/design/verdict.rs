//! A verdict as text.

use narrows_aqm::design::Verdict;

use crate::table::significant;

pub type Row = (&'static str, String);

/// `basis` says what it rests on.
pub fn verdict_rows(verdict: &Verdict, basis: &str) -> Vec<Row> {
    let [real, imaginary] = verdict.rightmost_root.map(significant);
    let root = if verdict.rightmost_root[1] > 0.0 { format!("{real} ± {imaginary}j") } else { real };
    let mut rows = vec![
        ("Verdict", format!("{} ({basis})", if verdict.stable { "stable" } else { "UNSTABLE" })),
        ("Rightmost root, per second", root),
    ];
    if verdict.stable {
        let or_none = |text: Option<String>| text.unwrap_or_else(|| "no limit".to_owned());
        rows.extend([
            ("Gain margin", or_none(verdict.gain_margin.map(significant))),
            ("Delay margin", or_none(verdict.delay_margin_s.map(millis))),
            ("Peak sensitivity; under 2 is comfortable", or_none(verdict.peak_sensitivity.map(significant))),
        ]);
    }
    rows
}

pub fn millis(seconds: f64) -> String {
    format!("{} ms", significant(seconds * 1e3))
}

pub fn as_comments(rows: &[Row]) -> String {
    let width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    rows.iter().map(|(name, value)| format!("# {name:<width$}  {value}\n")).collect()
}
