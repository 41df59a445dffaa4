//! One plot, as SVG.

use std::ops::Range;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];
/// For a link's own figures, beside the groups' colours.
const SLATE: RGBColor = RGBColor(72, 80, 104);
const GRID: RGBColor = RGBColor(228, 228, 228);
const FONT: (&str, i32) = ("sans-serif", 16);
const WIDTH: u32 = 560;
const PLOT_HEIGHT: u32 = 300;
const ROW_HEIGHT: i32 = 19;
const CHARACTER_WIDTH: i32 = 7;
const LONGEST_LABEL: usize = 64;

/// The most curves that one plot can tell apart.
pub(super) const MOST_CURVES: usize = PALETTE.len();
/// Cases use each colour a second time, with dashes and another marker.
pub(super) const MOST_CASES: usize = 2 * PALETTE.len() - 2;
pub(super) const BLACK_INK: usize = PALETTE.len() - 1;

pub(super) const LINK_INK: usize = usize::MAX;

pub(super) type Point = (f64, f64);
type Failure = Box<dyn std::error::Error>;

/// What is drawn in one colour.
#[derive(Default)]
pub(super) struct Curve {
    /// Empty for no entry in the legend.
    pub label: String,
    pub colour: usize,
    pub is_dashed: bool,
    pub lines: Vec<Vec<Point>>,
    /// Each colour has its own shape too.
    pub markers: Vec<Point>,
}

impl Curve {
    pub fn line(label: &str, colour: usize, points: Vec<Point>) -> Self {
        Self { label: label.to_owned(), colour, lines: vec![points], ..Self::default() }
    }

    /// A group has one colour and one name in every plot. Black is left to the link.
    pub fn of_group(name: &str, position: usize, lines: Vec<Vec<Point>>) -> Self {
        let is_dashed = position / BLACK_INK % 2 == 1;
        Self { label: name.to_owned(), colour: position % BLACK_INK, is_dashed, lines, markers: Vec::new() }
    }

    pub fn css_colour(&self) -> String {
        let RGBColor(red, green, blue) = self.ink();
        format!("#{red:02X}{green:02X}{blue:02X}")
    }

    pub fn of_case(label: &str, position: usize, points: Vec<Point>) -> Self {
        Self { is_dashed: position >= PALETTE.len(), ..Self::line(label, position, points) }
    }
}

#[derive(Default)]
pub(super) struct Chart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub curves: Vec<Curve>,
    /// If there are any, y is a position in this list, counted down from 0.
    pub rows: Vec<String>,
    /// Lets the y axis leave out zero.
    pub is_zoomed: bool,
}

impl Chart {
    pub fn new(title: &str, x_label: &str, y_label: &str, curves: Vec<Curve>) -> Self {
        Self {
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            curves,
            ..Self::default()
        }
    }

    fn points(&self) -> impl Iterator<Item = &Point> {
        self.curves.iter().flat_map(|curve| curve.lines.iter().flatten().chain(&curve.markers))
    }

    /// Whether it would show nothing but zeros.
    pub fn is_blank(&self) -> bool {
        self.rows.is_empty() && self.points().all(|&(_, y)| y == 0.0)
    }

    /// `None` if there is nothing to draw.
    pub fn to_svg(&self) -> Option<String> {
        // The bound also keeps a damaged file from sending the axes' arithmetic to infinity.
        let is_drawable =
            self.points().next().is_some() && self.points().all(|(x, y)| x.abs() < 1e15 && y.abs() < 1e15);
        let mut svg = String::new();
        (is_drawable && self.draw(&mut svg).is_ok()).then_some(svg)
    }

    fn draw(&self, svg: &mut String) -> Result<(), Failure> {
        let legend = self.legend();
        let legend_height = legend.last().map_or(0, |&(_, (_, y))| y + ROW_HEIGHT) as u32;
        let plot_height =
            if self.rows.is_empty() { PLOT_HEIGHT } else { 100 + self.rows.len() as u32 * ROW_HEIGHT as u32 };
        let page = SVGBackend::with_string(svg, (WIDTH, plot_height + legend_height)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plot, below) = page.split_vertically(plot_height);

        let x_range = padded(self.points().map(|point| point.0).chain([0.0]));
        let y_range = match self.rows.len() {
            0 => padded(self.points().map(|point| point.1).chain((!self.is_zoomed).then_some(0.0))),
            rows => 0.5 - rows as f64..0.5,
        };
        let rows: Vec<_> = self.rows.iter().map(|row| shortened(row, LONGEST_LABEL * 2 / 3)).collect();
        let left = rows.iter().map(|row| text_width(row) + 12).max().unwrap_or(64);
        let mut chart = ChartBuilder::on(&plot)
            .caption(shortened(&self.title, LONGEST_LABEL), ("sans-serif", 19))
            .margin(10)
            .margin_right(22)
            .x_label_area_size(42)
            .y_label_area_size(left)
            .build_cartesian_2d(x_range.clone(), y_range)?;
        let number = |&value: &f64| match value.abs() {
            ..1e-18 => "0".to_owned(),
            ..1e-3 | 1e7.. => format!("{:e}", value as f32),
            _ => format!("{}", (value * 1e9).round() / 1e9),
        };
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(shortened(&self.x_label, LONGEST_LABEL))
            .y_desc(&self.y_label)
            .label_style(FONT)
            .x_labels(8);
        mesh.y_labels(if rows.is_empty() { 7 } else { 0 })
            .x_label_formatter(&number)
            .y_label_formatter(&number);
        mesh.max_light_lines(0).bold_line_style(GRID).draw()?;
        for (position, row) in rows.iter().enumerate() {
            let (x, y) = chart.backend_coord(&(x_range.start, -(position as f64)));
            plot.draw_text(row, &TextStyle::from(FONT).pos(Pos::new(HPos::Right, VPos::Center)), (x - 6, y))?;
        }

        for curve in &self.curves {
            let pixels =
                |points: &[Point]| points.iter().map(|point| chart.backend_coord(point)).collect::<Vec<_>>();
            curve.lines.iter().try_for_each(|line| curve.stroke(&plot, pixels(line)))?;
            pixels(&curve.markers).into_iter().try_for_each(|at| curve.mark(&plot, at))?;
        }
        for (curve, (x, y)) in legend {
            if !curve.lines.is_empty() {
                curve.stroke(&below, vec![(x, y), (x + 22, y)])?;
            }
            if !curve.markers.is_empty() {
                curve.mark(&below, (x + 11, y))?;
            }
            let style = TextStyle::from(FONT).pos(Pos::new(HPos::Left, VPos::Center));
            below.draw_text(&shortened(&curve.label, LONGEST_LABEL), &style, (x + 28, y))?;
        }
        Ok(page.present()?)
    }

    /// The labelled curves with their places under the plot, flowing like words.
    fn legend(&self) -> Vec<(&Curve, (i32, i32))> {
        let (mut x, mut y) = (20, 8);
        let mut places = Vec::new();
        for curve in self.curves.iter().filter(|curve| !curve.label.is_empty()) {
            let width = 44 + text_width(&shortened(&curve.label, LONGEST_LABEL));
            if x > 20 && x + width > WIDTH as i32 {
                x = 20;
                y += ROW_HEIGHT;
            }
            places.push((curve, (x, y)));
            x += width;
        }
        places
    }
}

/// Several charts as one SVG.
pub(super) fn side_by_side(charts: &[Chart]) -> String {
    in_rows(charts, u32::MAX)
}

pub(super) fn in_rows(charts: &[Chart], most_columns: u32) -> String {
    let drawn: Vec<_> = charts.iter().filter_map(Chart::to_svg).collect();
    let columns = (drawn.len() as u32).clamp(1, most_columns);
    let row_height = PLOT_HEIGHT + 3 * ROW_HEIGHT as u32;
    let placed = drawn.iter().zip(0..).map(|(svg, place)| {
        let (x, y) = (place % columns * WIDTH, place / columns * row_height);
        format!("<g transform=\"translate({x} {y})\">{svg}</g>\n")
    });
    let (width, height) = (columns * WIDTH, (drawn.len() as u32).div_ceil(columns) * row_height);
    let open = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" style=\"background: white\">\n"
    );
    open + &placed.collect::<String>() + "</svg>\n"
}

type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;

impl Curve {
    fn ink(&self) -> RGBColor {
        if self.colour == LINK_INK { SLATE } else { PALETTE[self.colour % PALETTE.len()] }
    }

    fn stroke(&self, area: &Area, mut pixels: Vec<(i32, i32)>) -> Result<(), Failure> {
        pixels.dedup();
        if self.is_dashed {
            area.draw(&plotters::element::DashedPathElement::new(pixels, 6, 4, self.ink().stroke_width(1)))?;
        } else {
            let width = if pixels.len() > 150 { 1 } else { 2 };
            area.draw(&PathElement::new(pixels, self.ink().stroke_width(width)))?;
        }
        Ok(())
    }

    fn mark(&self, area: &Area, (x, y): (i32, i32)) -> Result<(), Failure> {
        let style = if self.colour % 6 < 3 { self.ink().filled() } else { self.ink().stroke_width(2) };
        match self.colour % 3 {
            0 => area.draw(&Circle::new((x, y), 4, style))?,
            1 => area.draw(&Rectangle::new([(x - 4, y - 4), (x + 4, y + 4)], style))?,
            _ => area.draw(&TriangleMarker::new((x, y), 6, style))?,
        }
        Ok(())
    }
}

/// The values' range with a margin, except below zero.
fn padded(values: impl Iterator<Item = f64>) -> Range<f64> {
    let (low, high) = values
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
    let margin = if high - low > 1e-9 * high.abs().max(1e-9) {
        0.04 * (high - low)
    } else {
        if high == 0.0 { 0.5 } else { 0.05 * high.abs() }
    };
    (if low >= 0.0 { (low - margin).max(0.0) } else { low - margin })..high + margin
}

fn text_width(text: &str) -> i32 {
    text.chars().count() as i32 * CHARACTER_WIDTH
}

/// Cuts the middle, because labels differ at their ends. XML has no place for control characters.
fn shortened(text: &str, most: usize) -> String {
    let all: Vec<_> = text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
    if all.len() <= most {
        all.into_iter().collect()
    } else {
        all[..most / 2].iter().chain(&['…']).chain(&all[all.len() - most / 2..]).collect()
    }
}
