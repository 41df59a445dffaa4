//! The table of a link's two queues.

use narrows_formats::{Queues, Statistics};

use crate::table::{self, percent};

/// Empty unless a link has two queues.
pub fn queue_table<'a>(links: impl Iterator<Item = (String, &'a Statistics)>) -> String {
    let mut rows = Vec::new();
    for (label, link) in links {
        rows.extend(link.queues.iter().flat_map(Queues::named).map(|(name, queue)| {
            let share = |count: u64| percent(count as f64 / queue.arrived.max(count).max(1) as f64);
            let [mean, p99] =
                [queue.delay_mean_ms, queue.delay_p99_ms].map(|delay_ms| format!("{delay_ms:.2}"));
            vec![
                format!("{label}: {name}"),
                queue.sent.to_string(),
                mean,
                p99,
                share(queue.marked),
                share(queue.dropped.total()),
            ]
        }));
    }
    let header = ["Queue", "Sent", "Delay (ms)", "p99 (ms)", "Marks", "Drops"];
    if rows.is_empty() { String::new() } else { format!("\n{}", table::render(&header, &rows)) }
}
