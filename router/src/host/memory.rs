//! Whether the host can spare the memory for frames.

use narrows_aqm::units::Size;
use narrows_formats::budget::{Budget, Device};

use crate::error::fewer_queues;
use crate::{RouterConfig, RouterError, ZeroCopy};

/// The kernel's share grows as the queues times the frames. It may pass this only if the frames take more.
const LARGEST_KERNEL_MEMORY: Size = Size::from_bytes(1 << 30);

/// Where the host or `memory` cannot afford zero-copy, the ports that are allowed to copy do so, with a warning.
pub(crate) fn affordable_budget(
    config: &RouterConfig,
    mut devices: Vec<Device>,
) -> Result<(Budget, Option<String>), RouterError> {
    let checked = |devices| {
        let budget = Budget::new(config, devices)?;
        // Huge pages are not among the memory that is free.
        let taken = if config.huge_pages { budget.memory() } else { Size::default() };
        check_budget(config, &budget, taken).map(|()| budget)
    };
    let shortage = match checked(devices.clone()) {
        Ok(budget) => return Ok((budget, None)),
        Err(shortage) => shortage,
    };
    for ((name, _), device) in config.ports.0.iter().zip(&mut devices) {
        if config.zero_copy_of(name) != ZeroCopy::Required {
            device.zero_copy_ring_frames = None;
        }
    }
    Ok((checked(devices)?, Some(format!("ports copy, for want of memory: {shortage}"))))
}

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
    (queues > 1 && budget.kernel_memory() > budget.memory()).then(|| {
        format!(
            "the kernel keeps track of every frame once for each receive queue, and `{name}` has {queues}; \
             to save memory, {}, and likewise for the other ports",
            fewer_queues(&name)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Driver;
    use crate::yaml::Document;

    fn warning(settings: &str, queues: u32, ring_frames: usize) -> Result<Option<String>, RouterError> {
        let text = format!("{settings}\nports: {{ a: {{ rate: 1mbit }}, b: {{ rate: 1mbit }} }}");
        let config =
            RouterConfig::from_document(&Document::parse("", &text).unwrap()).unwrap().effective()?;
        let nic = Device {
            queues,
            zero_copy_ring_frames: Some(ring_frames),
            ..Device::plain(Some(Driver::Xdp), 1500)
        };
        let (budget, warning) = affordable_budget(&config, vec![nic; 2])?;
        assert_eq!(budget.geometry().chunk_bytes, if warning.is_some() { 2048 } else { 4096 });
        Ok(warning)
    }

    #[test]
    fn ports_copy_where_zero_copy_would_not_fit_unless_they_may_not() {
        assert_eq!(warning("", 1, 256).unwrap(), None);
        // Two fill rings alone are 4096 frames, or 16 MB of whole pages.
        assert!(warning("memory: 14MB", 1, 256).unwrap().unwrap().contains("memory: must be at least"));
        // 48 rings of 2560 frames, with 128 bytes for each frame and ring, are 720 MB before the links have any.
        assert!(warning("", 24, 2048).unwrap().unwrap().contains("`ethtool -L b combined 4`"));
        let refusal = warning("zero_copy: true", 24, 2048).unwrap_err();
        assert!(matches!(refusal, RouterError::QueuesTakeTooMuchMemory { .. }), "{refusal}");
    }
}
