//! Survives a shared file that shrinks. Touching what is gone raises SIGBUS, which would end the process.
//!
//! The handler puts zeros in the mapping's place and sets a flag. The access then goes on, and its worker
//! finds the flag at the end of the batch.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize, compiler_fence};

use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use vm_memory::MmapRegion;

/// A guest has at most 32 mappings, and twice that while its memory changes.
static WATCHES: [Watch; 1024] = [const { Watch::new() }; 1024];
static EARLIER_ACTION: OnceLock<Option<SigAction>> = OnceLock::new();

struct Watch {
    is_taken: AtomicBool,
    /// Zero unless the rest is valid.
    start: AtomicUsize,
    len: AtomicUsize,
    has_shrunk: AtomicBool,
}

impl Watch {
    const fn new() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            start: AtomicUsize::new(0),
            len: AtomicUsize::new(0),
            has_shrunk: AtomicBool::new(false),
        }
    }

    /// False if `address` is not in its mapping, or that could not be replaced.
    fn rescue(&self, address: usize) -> bool {
        let start = self.start.load(SeqCst);
        let len = self.len.load(SeqCst);
        // Another thread may be giving this watch a new mapping. The one that is being touched cannot go.
        if start == 0 || address.wrapping_sub(start) >= len || self.start.load(SeqCst) != start {
            return false;
        }
        self.has_shrunk.store(true, SeqCst);
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let place = std::ptr::with_exposed_provenance_mut(start);
        // SAFETY: this replaces only a guest's mapping, of which the router borrows nothing.
        unsafe {
            libc::mmap(place, len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) != libc::MAP_FAILED
        }
    }
}

/// A mapping of a file that someone else may shorten.
pub(super) struct WatchedMapping {
    mapping: MmapRegion,
    watch: &'static Watch,
}

impl WatchedMapping {
    /// `None` if it cannot be watched.
    pub fn new(mapping: MmapRegion) -> Option<Self> {
        let install = || {
            let action =
                SigAction::new(SigHandler::SigAction(on_bus_error), SaFlags::SA_ONSTACK, SigSet::empty());
            // SAFETY: the handler only reads atomics, makes system calls, and calls the handler before it.
            unsafe { sigaction(Signal::SIGBUS, &action) }.ok()
        };
        EARLIER_ACTION.get_or_init(install).as_ref()?;
        let watch = WATCHES.iter().find(|watch| !watch.is_taken.swap(true, SeqCst))?;
        watch.has_shrunk.store(false, SeqCst);
        watch.len.store(mapping.size(), SeqCst);
        watch.start.store(mapping.as_ptr().expose_provenance(), SeqCst);
        Some(Self { mapping, watch })
    }

    #[inline(always)]
    pub fn mapping(&self) -> &MmapRegion {
        &self.mapping
    }

    /// If so, some of what this thread has read from it may be zeros.
    #[inline]
    pub fn has_shrunk(&self) -> bool {
        compiler_fence(SeqCst);
        self.watch.has_shrunk.load(Relaxed)
    }
}

impl Drop for WatchedMapping {
    fn drop(&mut self) {
        self.watch.start.store(0, SeqCst);
        self.watch.is_taken.store(false, SeqCst);
    }
}

extern "C" fn on_bus_error(signal: c_int, details: *mut libc::siginfo_t, context: *mut c_void) {
    let errno = Errno::last_raw();
    // SAFETY: the kernel gives valid details. They have an address if it raised the signal itself.
    let address = unsafe { ((*details).si_code > 0).then(|| (*details).si_addr().addr()) };
    if !address.is_some_and(|address| WATCHES.iter().any(|watch| watch.rescue(address))) {
        match EARLIER_ACTION.get().copied().flatten().map(|action| action.handler()) {
            Some(SigHandler::SigAction(handler)) => handler(signal, details, context),
            Some(SigHandler::Handler(handler)) => handler(signal),
            // SAFETY: both calls are allowed in a handler. The process ends when this returns.
            _ => unsafe {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            },
        }
    }
    Errno::set_raw(errno);
}
