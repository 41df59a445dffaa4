//! Sorts the frames that leave together into packets, as GRO does. Each flow keeps its order.

use arrayvec::ArrayVec;
use narrows_formats::budget::BATCH;

use crate::datapath::frames::{Frame, Pool};
use crate::datapath::packet::{Mergeable, Run, Segment, VirtioHeader, is_tcp};

/// As many as Linux takes in merged UDP.
const MOST_SEGMENTS: usize = 64;
/// How many flows may be gathering segments at once.
const MOST_OPEN_RUNS: usize = 16;
/// Shorter frames are mostly acknowledgments.
const LEAST_DATA_FRAME_BYTES: u32 = 256;
const CACHE_LINE_BYTES: usize = 64;

/// A quick look at whether a frame may be worth merging.
#[inline(always)]
pub(crate) fn may_merge(frame: &Frame) -> bool {
    frame.metadata().is_unfinished() || (frame.len_bytes() >= LEAST_DATA_FRAME_BYTES && is_tcp(frame.bytes()))
}

/// Frees the frames that have a bit in `places`. The rest keep their order.
#[inline(always)]
pub(crate) fn free_places<'arena>(frames: &mut Vec<Frame<'arena>>, places: u128, pool: &mut Pool<'arena>) {
    let count = places.count_ones() as usize;
    if count == frames.len() {
        return pool.put_batch(count, frames.drain(..));
    }
    let mut numbers = 0..;
    let is_named = |_: &mut Frame| numbers.next().is_some_and(|place| places >> place & 1 != 0);
    pool.put_batch(count, frames.extract_if(.., is_named));
}

/// One packet for a port: a frame, or a run of them.
#[derive(Default)]
pub(crate) struct Outgoing {
    /// A bit for each of its frames, by their places in the batch.
    pub members: u128,
    pub description: VirtioHeader,
    /// Empty for a single frame, which has its own.
    headers: Vec<u8>,
    pub len_bytes: usize,
}

const _: () = assert!(BATCH <= u128::BITS as usize);

impl Outgoing {
    pub const MOST_PARTS: usize = 1 + MOST_SEGMENTS;

    #[inline]
    pub fn is_merged(&self) -> bool {
        !self.headers.is_empty()
    }

    #[inline]
    pub fn places(&self) -> impl Iterator<Item = usize> + use<> {
        let mut rest = self.members;
        std::iter::from_fn(move || {
            let place = (rest != 0).then(|| rest.trailing_zeros() as usize);
            rest &= rest.wrapping_sub(1);
            place
        })
    }

    /// Its bytes, in order.
    #[inline]
    pub fn parts<'a>(&'a self, frames: &'a [Frame]) -> impl Iterator<Item = &'a [u8]> {
        let payloads = self.places().map(|place| &frames[place].bytes()[self.headers.len()..]);
        self.is_merged().then_some(self.headers.as_slice()).into_iter().chain(payloads)
    }

    fn close(&mut self, run: &Run) {
        if run.count() > 1 {
            self.description = run.write_headers(&mut self.headers);
            self.len_bytes = run.frame_bytes();
        }
    }
}

pub(crate) struct Merger {
    /// As many as a batch can need, so that their memory is used again.
    packets: Box<[Outgoing]>,
}

impl Merger {
    pub fn new() -> Self {
        let blank =
            || Outgoing { headers: Vec::with_capacity(Run::LONGEST_HEADERS_BYTES), ..Outgoing::default() };
        Self { packets: std::iter::repeat_with(blank).take(BATCH).collect() }
    }

    /// The packets for up to [`BATCH`] frames, or `None` if each frame is to leave as it is. Either way, the
    /// frames that leave singly have their checksums finished.
    #[inline]
    pub fn plan(&mut self, frames: &mut [Frame], far_end: &Mergeable) -> Option<&[Outgoing]> {
        if frames.len() < 2 || !far_end.is_any() || !frames.iter().any(may_merge) {
            frames.iter_mut().for_each(Frame::finish_checksum);
            return None;
        }
        let count = self.gather(frames, far_end);
        let packets = &self.packets[..count];
        for packet in packets.iter().filter(|packet| !packet.is_merged()) {
            packet.places().for_each(|place| frames[place].finish_checksum());
        }
        Some(packets)
    }

    /// Says how many packets there are.
    #[inline(never)]
    fn gather(&mut self, frames: &[Frame], far_end: &Mergeable) -> usize {
        // After a long queue the headers are out of the cache. Touched in one short loop, their misses overlap.
        let ends =
            frames.iter().flat_map(|frame| [frame.bytes().first(), frame.bytes().get(CACHE_LINE_BYTES)]);
        std::hint::black_box(ends.flatten().fold(0, |all, byte| all ^ byte));
        let most_segments = far_end.most_segments.min(MOST_SEGMENTS);
        // Each with its packet's number.
        let mut open = ArrayVec::<(Run, usize), MOST_OPEN_RUNS>::new();
        let mut count = 0;
        for (place, frame) in frames.iter().enumerate() {
            let segment = Segment::in_frame(frame.bytes());
            let was_cut = frame.metadata().is_unfinished();
            let candidate = segment.as_ref().filter(|segment| segment.can_merge(was_cut, far_end));
            let Some(segment) = &segment else {
                // Its flow is not known, so nothing may pass it.
                open.drain(..).for_each(|(run, number)| self.packets[number].close(&run));
                self.begin(count, place, frame);
                count += 1;
                continue;
            };
            if let Some(found) = open.iter().rposition(|(run, _)| run.is_of_flow(segment)) {
                let (run, number) = &mut open[found];
                if candidate.is_some_and(|segment| run.extend(segment, most_segments)) {
                    self.packets[*number].members |= 1 << place;
                    continue;
                }
                let (run, number) = open.remove(found);
                self.packets[number].close(&run);
            }
            if let Some(&segment) = candidate {
                if open.is_full() {
                    let (run, number) = open.remove(0);
                    self.packets[number].close(&run);
                }
                open.push((Run::new(segment), count));
            }
            self.begin(count, place, frame);
            count += 1;
        }
        open.iter().for_each(|(run, number)| self.packets[*number].close(run));
        count
    }

    #[inline]
    fn begin(&mut self, number: usize, place: usize, frame: &Frame) {
        let packet = &mut self.packets[number];
        packet.members = 1 << place;
        packet.description = VirtioHeader::default();
        packet.headers.clear();
        packet.len_bytes = frame.bytes().len();
    }
}
