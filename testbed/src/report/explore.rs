//! What makes the time plots interactive: their data, plotly.js, and the script that joins the two.

use serde_json::{Value, json};

use super::chart::{Chart, Curve, Point};

/// plotly.js takes a second or more to start, so it is only text until a plot comes into view.
pub(super) const SCRIPTS: &str = concat!(
    "<script id=\"plotly\" type=\"text/plain\">",
    include_str!(concat!(env!("OUT_DIR"), "/plotly.js")),
    "</script>\n<script>\n",
    include_str!("explore.js"),
    "</script>\n"
);

/// Markup that a browser with scripts skips, until its `details` is unfolded. Without scripts it is as it was.
pub(super) fn deferred(markup: &str) -> String {
    format!("<noscript>{markup}</noscript>")
}

/// An element that holds a chart's data. No text in it can end the element.
pub(super) fn data_element(chart: &Chart, end_s: f64) -> String {
    let curve = |curve: &Curve| {
        let lines = Vec::from_iter(curve.lines.iter().map(|line| columns(line)));
        json!({ "label": curve.label, "colour": curve.css_colour(), "is_dashed": curve.is_dashed, "lines": lines })
    };
    let data = json!({
        "title": chart.title,
        "x_label": chart.x_label,
        "y_label": chart.y_label,
        "end_s": end_s,
        "curves": Vec::from_iter(chart.curves.iter().map(curve)),
    });
    format!("<script type=\"application/json\">{}</script>", data.to_string().replace('<', "\\u003c"))
}

/// The times and the values, with no more digits than anyone reads.
fn columns(line: &[Point]) -> Value {
    let rounded = |number: f64, decimals: usize| format!("{number:.decimals$e}").parse().unwrap_or(number);
    let (times, values): (Vec<f64>, Vec<f64>) =
        line.iter().map(|&(time_s, value)| (rounded(time_s, 5), rounded(value, 3))).unzip();
    json!([times, values])
}
