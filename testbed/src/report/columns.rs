//! The columns of the report's table.

use crate::results::Metric;

pub(super) struct Column {
    pub metric: Metric,
    pub name: &'static str,
    pub unit: &'static str,
    pub scale: f64,
    pub decimals: usize,
    /// Whether it gets a curve over each varied key.
    pub is_plotted: bool,
}

impl Column {
    const fn new(
        metric: Metric,
        name: &'static str,
        unit: &'static str,
        decimals: usize,
        is_plotted: bool,
    ) -> Self {
        Self {
            metric,
            name,
            unit,
            scale: if matches!(unit.as_bytes(), b"%") { 100.0 } else { 1.0 },
            decimals,
            is_plotted,
        }
    }

    pub fn heading(&self) -> String {
        format!("{} ({})", self.name, self.unit)
    }
}

pub(super) const COLUMNS: &[Column] = &[
    Column::new(Metric::GOODPUT, "Goodput", "Mbit/s", 2, true),
    Column::new(Metric::UTILISATION, "Utilisation", "%", 1, false),
    Column::new(Metric::QUEUE_MEAN, "Mean queue", "packets", 1, true),
    Column::new(Metric::QUEUE_SD, "Queue deviation", "packets", 1, true),
    Column::new(Metric::DELAY_MEAN, "Mean delay", "ms", 1, true),
    Column::new(Metric::DELAY_P99, "Delay, p99", "ms", 1, false),
    Column::new(Metric::MARK_RATE, "Marks", "%", 2, true),
    Column::new(Metric::DROP_RATE, "Drops", "%", 2, true),
    Column::new(Metric::JAIN_INDEX, "Jain's index", "0 to 1", 3, false),
];
