//! `narrows top`.

use std::collections::{BTreeMap, VecDeque};
use std::io::IsTerminal;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use narrows_aqm::units::Span;
use narrows_router::{PortStatus, Status};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType, Row, Table, TableState};
use ratatui::{DefaultTerminal, Frame};

use crate::commands::linux::connection::Connection;
use crate::output::BadArgument;
use crate::table::percent;

/// How many intervals the charts show.
const HISTORY: usize = 120;
/// A signal is noticed within this.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
const COLUMNS: [&str; 10] =
    ["Port", "AQM", "Mbit/s", "Rate", "Queue (p)", "Delay (ms)", "Prob.", "Marks", "Drops", "Lost"];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    connection: Connection,
    /// The time between updates, from 100ms to 1min
    #[arg(long, value_name = "T", default_value = "500ms", allow_hyphen_values = true)]
    interval: Span,
}

/// One port, between two readings.
struct Interval {
    end: PortStatus,
    mbit_s: f64,
    /// `None` if no packet left.
    delay_ms: Option<f64>,
    mark_share: f64,
    drop_share: f64,
}

impl Interval {
    fn between(start: &PortStatus, end: &PortStatus) -> Self {
        let growth = |count: fn(&PortStatus) -> u64| count(end).saturating_sub(count(start)) as f64;
        let per = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let (offered, seconds) =
            (growth(|port| port.totals.offered), end.statistics.duration_s - start.statistics.duration_s);
        Self {
            mbit_s: per(growth(|port| port.totals.carried_bytes) * 8e-6, seconds).unwrap_or_default(),
            delay_ms: per(
                (end.totals.delay_sum_s - start.totals.delay_sum_s) * 1e3,
                growth(|port| port.totals.delay_count),
            ),
            mark_share: per(growth(|port| port.statistics.marked), offered).unwrap_or_default(),
            drop_share: per(growth(|port| port.statistics.dropped.total()), offered).unwrap_or_default(),
            end: end.clone(),
        }
    }

    fn cells(&self, name: &str) -> [String; COLUMNS.len()] {
        let (now, or_dash) =
            (&self.end.now, |value: Option<f64>| value.map_or("-".to_owned(), |value| format!("{value:.2}")));
        [
            if now.up { name.to_owned() } else { format!("{name} down") },
            now.aqm.clone(),
            format!("{:.2}", self.mbit_s),
            or_dash(now.rate_mbit_s),
            now.queue_packets.to_string(),
            or_dash(self.delay_ms),
            percent(now.probability),
            percent(self.mark_share),
            percent(self.drop_share),
            self.end.statistics.unintended_loss.to_string(),
        ]
    }
}

#[derive(Default)]
struct View {
    /// For each port, never empty.
    history: BTreeMap<String, VecDeque<Interval>>,
    selected: usize,
}

pub fn top(arguments: &Arguments) -> anyhow::Result<()> {
    if !(0.1..=60.0).contains(&arguments.interval.seconds()) {
        return Err(BadArgument("--interval must be from 100ms to 1min".to_owned()).into());
    }
    let first = arguments.connection.status()?;
    if !std::io::stdout().is_terminal() {
        return Err(BadArgument(
            "`top` needs a terminal; for scripts, use `narrows ctl stats --json`".to_owned(),
        )
        .into());
    }
    let outcome = watch(&mut ratatui::try_init()?, arguments, &first);
    ratatui::restore();
    outcome
}

fn watch(terminal: &mut DefaultTerminal, arguments: &Arguments, first: &Status) -> anyhow::Result<()> {
    let (interrupted, interval) = (crate::interruption()?, arguments.interval.duration());
    let mut view = View::default();
    view.add(first);
    view.selected = first.ports.values().position(|port| port.now.rate_mbit_s.is_some()).unwrap_or(0);
    let mut due = Instant::now() + interval;
    while !interrupted.load(Ordering::Relaxed) {
        terminal.draw(|frame| view.draw(frame, interval))?;
        if event::poll(due.saturating_duration_since(Instant::now()).min(LONGEST_WAIT))?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up | KeyCode::Char('k') => view.selected = view.selected.saturating_sub(1),
                KeyCode::Down | KeyCode::Char('j') => {
                    view.selected = (view.selected + 1).min(view.history.len().max(1) - 1)
                }
                _ => {}
            }
        }
        if Instant::now() >= due {
            view.add(&arguments.connection.status()?);
            due = Instant::now() + interval;
        }
    }
    Ok(())
}

impl View {
    fn add(&mut self, status: &Status) {
        self.history.retain(|name, _| status.ports.contains_key(name));
        for (name, port) in &status.ports {
            let history = self.history.entry(name.clone()).or_default();
            // The router may have been restarted.
            history.retain(|earlier| earlier.end.statistics.duration_s < port.statistics.duration_s);
            let start = history.back().map_or_else(PortStatus::default, |last| last.end.clone());
            history.push_back(Interval::between(&start, port));
            history.drain(..history.len().saturating_sub(HISTORY));
        }
    }

    fn draw(&self, frame: &mut Frame, interval: Duration) {
        let heights = [
            Constraint::Length(self.history.len() as u16 + 2),
            Constraint::Fill(1),
            Constraint::Fill(1),
            Constraint::Length(1),
        ];
        let [table_area, upper, lower, help] = Layout::vertical(heights).areas(frame.area());
        let lines: Vec<_> =
            self.history.iter().filter_map(|(name, history)| Some(history.back()?.cells(name))).collect();
        let width = |column: usize| {
            lines.iter().map(|cells| cells[column].len()).fold(COLUMNS[column].len(), usize::max) as u16
        };
        let row = |cells: [String; COLUMNS.len()]| {
            Row::new(cells.into_iter().enumerate().map(|(column, cell)| {
                if column < 2 { Line::from(cell) } else { Line::from(cell).right_aligned() }
            }))
        };
        let table = Table::new(lines.iter().cloned().map(row), (0..COLUMNS.len()).map(width))
            .header(row(COLUMNS.map(str::to_owned)).bold())
            .column_spacing(if frame.area().width >= 100 { 3 } else { 1 })
            .row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(table, table_area, &mut TableState::new().with_selected(self.selected));
        frame.render_widget(Line::from("Up, Down: choose a port    q: quit").dim(), help);

        let Some((name, history)) = self.history.iter().nth(self.selected) else { return };
        let [[first, second], [third, fourth]] =
            [upper, lower].map(|area| Layout::horizontal([Constraint::Fill(1); 2]).areas(area));
        let mut chart = |area, title: &str, value: Measure, aim: Measure| {
            draw_chart(frame, area, &format!(" {name}: {title} "), history, interval, [aim, value]);
        };
        chart(first, "Mbit/s, and rate", |seen| Some(seen.mbit_s), |seen| seen.end.now.rate_mbit_s);
        chart(
            second,
            "queue (p), and target",
            |seen| Some(seen.end.now.queue_packets as f64),
            |seen| seen.end.now.target_packets,
        );
        chart(third, "queueing delay (ms)", |seen| seen.delay_ms, |_| None);
        chart(fourth, "probability (%)", |seen| Some(100.0 * seen.end.now.probability), |_| None);
    }
}

type Measure = fn(&Interval) -> Option<f64>;

/// Draws the first measure faintly, and the second over it.
fn draw_chart(
    frame: &mut Frame,
    area: Rect,
    title: &str,
    history: &VecDeque<Interval>,
    interval: Duration,
    measures: [Measure; 2],
) {
    let time_s = |seen: &Interval| seen.end.statistics.duration_s;
    let (now_s, span_s) = (history.back().map_or(0.0, time_s), interval.as_secs_f64() * HISTORY as f64);
    let series: [Vec<_>; 2] = measures.map(|measure| {
        history.iter().filter_map(|seen| Some((time_s(seen) - now_s, measure(seen)?))).collect()
    });
    let top = round_up(series.iter().flatten().map(|&(_, value)| value).fold(0.0, f64::max));
    let line = |(points, colour)| {
        Dataset::default().data(points).marker(Marker::Braille).graph_type(GraphType::Line).fg(colour)
    };
    let chart =
        Chart::new(series.iter().map(Vec::as_slice).zip([Color::DarkGray, Color::Cyan]).map(line).collect())
            .block(Block::bordered().title(title))
            .x_axis(
                Axis::default().bounds([-span_s, 0.0]).labels([format!("-{span_s:.0}s"), "now".to_owned()]),
            )
            .y_axis(Axis::default().bounds([0.0, top]).labels(["0".to_owned(), (top as f32).to_string()]));
    frame.render_widget(chart, area);
}

/// The next round number above `value`.
fn round_up(value: f64) -> f64 {
    let decade = 10f64.powf(value.max(0.01).log10().floor());
    [1.5, 2.0, 3.0, 5.0, 8.0]
        .into_iter()
        .map(|step| step * decade)
        .find(|&top| top > value)
        .unwrap_or(10.0 * decade)
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_row_shows_the_last_interval_on_a_screen_of_any_size() {
        let status = |seconds: u64, marked: u64| {
            let totals = json!({ "offered": 1000 * seconds, "carried_bytes": 1_000_000 * seconds, "delay_count": 800 * seconds, "delay_sum_s": 12 * seconds });
            let now = json!({ "up": true, "aqm": "pi", "rate_mbit_s": 10, "queue_packets": 17, "probability": 0.04 });
            let port = json!({ "duration_s": seconds, "marked": marked, "now": now, "totals": totals });
            serde_json::from_value::<Status>(json!({ "format": 1, "ports": { "eth2": port } })).unwrap()
        };
        let mut view = View::default();
        [status(10, 5000), status(12, 5100)].iter().for_each(|status| view.add(status));
        let screen = |(width, height)| {
            let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
            terminal.draw(|frame| view.draw(frame, Duration::from_secs(2))).unwrap();
            terminal.backend().to_string().split_whitespace().collect::<Vec<_>>().join(" ")
        };
        let [.., usual] = [(1, 1), (20, 5), (80, 24)].map(screen);
        assert!(usual.contains("eth2 pi 8.00 10.00 17 15.00 4.00% 5.00% 0.00% 0"), "{usual}");
    }
}
