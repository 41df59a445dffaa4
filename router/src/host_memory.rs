//! Whether the host can spare the memory for frames.

use narrows_aqm::units::Size;

use crate::budget::Budget;
use crate::error::shell_word;
use crate::{RouterConfig, RouterError};

/// The kernel's share grows as the queues times the frames. It may pass this only if the frames take more.
const LARGEST_KERNEL_MEMORY: Size = Size::from_bytes(1 << 30);

/// Refuses a budget that the host cannot spare. It has already given `taken` of it.
pub(crate) fn check_budget(config: &RouterConfig, budget: &Budget, taken: Size) -> Result<(), RouterError> {
    let (memory, kernel_memory) = (budget.memory(), budget.kernel_memory());
    if kernel_memory > memory.max(LARGEST_KERNEL_MEMORY) {
        let (name, queues) = most_queues(config, budget);
        return Err(RouterError::QueuesTakeTooMuchMemory { name, queues, memory, kernel_memory });
    }
    check_free_memory(Size::from_bytes(budget.host_memory().bytes().saturating_sub(taken.bytes())))
}

/// For queues that cost more than the frames do.
pub(crate) fn kernel_share_warning(config: &RouterConfig, budget: &Budget) -> Option<String> {
    let (name, queues) = most_queues(config, budget);
    (budget.kernel_memory() > budget.memory()).then(|| {
        format!(
            "the kernel keeps track of every frame once for each receive queue, and `{name}` has {queues}; \
             fewer would save memory (`ethtool -L {}`)",
            shell_word(&name)
        )
    })
}

/// The port with the most receive queues, and their number.
fn most_queues(config: &RouterConfig, budget: &Budget) -> (String, u32) {
    let ports = config.ports.0.iter().zip(&budget.devices);
    let queues = ports.map(|((name, _), device)| (name.clone(), device.queues));
    queues.max_by_key(|&(_, queues)| queues).unwrap_or_default()
}

/// Locking more than is free would not fail: it would wake the out-of-memory killer.
fn check_free_memory(memory: Size) -> Result<(), RouterError> {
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
