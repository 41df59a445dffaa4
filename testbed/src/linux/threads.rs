//! Threads whose panics are their caller's.

use std::io;
use std::thread::{self, ScopedJoinHandle};

/// Namespaces and cores belong to a thread, so what `work` chooses of them ends with it.
pub(crate) fn on_own_thread<T: Send, E: From<io::Error> + Send>(
    work: impl FnOnce() -> Result<T, E> + Send,
) -> Result<T, E> {
    thread::scope(|scope| join(thread::Builder::new().spawn_scoped(scope, work)?))
}

pub(crate) fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
