//! Plots of settings: one design, many verdicts beside what happened, and what each target gives.

use narrows_aqm::algorithm::AqmConfig;
use narrows_aqm::design::{Analysis, FluidPoint};

use super::chart::{BLACK_INK, Chart, Curve, Point, in_rows, side_by_side};

/// One SVG with the stable region, and the fluid model's answer to a fifth more flows.
pub fn design_plot(analysis: &Analysis) -> String {
    let region = analysis.region();
    let mut boundary = region.boundary;
    boundary.retain(|point| point.1.is_finite());
    let points =
        region.points.iter().zip(1..).map(|(&(label, point), colour)| markers(label, colour, vec![point]));
    let curves = [Curve::line("stable below this", 0, boundary)].into_iter().chain(points).collect();
    let plane = Chart::new(
        &format!("Stable region, {} model", analysis.model().name()),
        region.axes[0],
        region.axes[1],
        curves,
    );

    let response = analysis.step_response();
    let over_time = |title, y_label, value: fn(&FluidPoint) -> f64| {
        let curve = Curve::line("", 0, response.iter().map(|point| (point.time_s, value(point))).collect());
        Chart::new(title, "Time (s)", y_label, vec![curve])
    };
    let signal = if matches!(analysis.aqm(), AqmConfig::Price(_)) { "Price" } else { "Probability" };
    side_by_side(&[
        plane,
        over_time("Controlled queue, after 20% more flows", "Packets", |point| point.queue_packets),
        over_time("The law's output", signal, |point| point.signal),
    ])
}

/// A title, and named sets of points.
type Panel<'a> = (&'a str, Vec<(&'a str, Vec<Point>)>);

/// An SVG with a panel for each title. Each set of points has its name; a dashed line stands at `threshold`.
pub fn scatter_plot(axes: [&str; 2], threshold: f64, panels: &[Panel]) -> String {
    let chart = |(title, sets): &Panel| {
        let widest = sets.iter().flat_map(|(_, points)| points).map(|point| point.0).fold(0.0, f64::max);
        let line = Curve {
            is_dashed: true,
            ..Curve::line("", BLACK_INK, vec![(0.0, threshold), (widest, threshold)])
        };
        let sets =
            sets.iter().enumerate().map(|(colour, (label, points))| markers(label, colour, points.clone()));
        Chart::new(title, axes[0], axes[1], sets.chain([line]).collect())
    };
    side_by_side(&panels.iter().map(chart).collect::<Vec<_>>())
}

/// An SVG with a panel for each link, and in it a curve of utilisation against delay for each AQM.
pub fn trade_off_plot(panels: &[Panel]) -> String {
    let chart = |(title, sets): &Panel| {
        let curves = sets.iter().enumerate().map(|(colour, (label, points))| Curve {
            markers: points.clone(),
            ..Curve::line(label, colour, points.clone())
        });
        Chart {
            is_zoomed: true,
            ..Chart::new(title, "Mean queueing delay (ms)", "Utilisation (%)", curves.collect())
        }
    };
    in_rows(&Vec::from_iter(panels.iter().map(chart)), 3)
}

fn markers(label: &str, colour: usize, points: Vec<Point>) -> Curve {
    Curve { label: label.to_owned(), colour, markers: points, ..Curve::default() }
}
