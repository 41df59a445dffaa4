//! The time by which a link's schedules and traces go.

use super::capacity::Capacity;
use super::shaper::Shaper;
use crate::Instant;

pub(crate) struct Stopwatch {
    /// `None` until the first packet, if it waits for one.
    origin: Option<Instant>,
    /// Under `clock: first-packet`: a digest of what it times.
    digest: Option<u64>,
    /// Until the start, the real capacity. It is kept afterwards, since the packet path may not free memory.
    spare: Option<Shaper>,
}

impl Stopwatch {
    /// With a `digest`, it waits for the first packet. Gives the shaper that the link begins with, too.
    pub fn new(capacity: Capacity, starts_at: Instant, digest: Option<u64>) -> (Self, Shaper) {
        if digest.is_none() {
            let mut shaper = Shaper::new(capacity);
            shaper.set_origin(starts_at);
            return (Self { origin: Some(starts_at), digest, spare: None }, shaper);
        }
        let steady = Shaper::new(capacity.steadied());
        (Self { origin: None, digest, spare: Some(Shaper::new(capacity)) }, steady)
    }

    pub fn origin(&self) -> Option<Instant> {
        self.origin
    }

    pub fn is_waiting(&self) -> bool {
        self.origin.is_none()
    }

    pub fn elapsed_ns(&self, now: Instant) -> Option<u64> {
        self.origin.map(|origin| now.nanos_since(origin))
    }

    pub fn start(&mut self, now: Instant, shaper: &mut Shaper) {
        self.origin = Some(now);
        if let Some(real) = &mut self.spare {
            real.set_origin(now);
            shaper.adopt(now, real);
        }
    }

    /// Exchanges with `successor`, which belongs to `shaper`. Only a new schedule or trace waits for a packet again.
    pub fn adopt(&mut self, successor: &mut Self, shaper: &mut Shaper) {
        if let Some(origin) =
            self.origin.filter(|_| successor.is_waiting() && successor.digest == self.digest)
        {
            successor.start(origin, shaper);
        }
        std::mem::swap(self, successor);
    }
}
