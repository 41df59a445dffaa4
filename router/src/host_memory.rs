//! Whether the host can spare the memory for frames.

use narrows_aqm::units::Size;

use crate::RouterError;

/// Locking more than is free would not fail: it would wake the out-of-memory killer.
pub(crate) fn check_free_memory(memory: Size) -> Result<(), RouterError> {
    let table = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let available = table.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.parse::<Size>().ok());
    match available.into_iter().chain(container_limit()).min() {
        Some(available) if available < memory => Err(RouterError::NotEnoughMemory {
            memory,
            available: Size::from_bytes(available.bytes() >> 20 << 20),
        }),
        _ => Ok(()),
    }
}

/// The memory limit of this process's own control group, if it has one.
fn container_limit() -> Option<Size> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let group = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
    let limit = std::fs::read_to_string(format!("/sys/fs/cgroup{group}/memory.max")).ok()?;
    limit.trim().parse().ok().map(Size::from_bytes)
}
