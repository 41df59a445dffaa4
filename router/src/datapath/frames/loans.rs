//! The frames that the kernel has.

use super::arena::{Frame, Region};

/// The frames that one socket has, each marked by the chunk that it ends in. The kernel never returns those of a
/// socket that closes, and a descriptor for any other chunk is not believed.
pub(crate) struct Loans<'arena> {
    region: Region<'arena>,
    /// By chunk.
    is_lent: Vec<bool>,
}

impl<'arena> Loans<'arena> {
    pub fn new(region: Region<'arena>) -> Self {
        Self { region, is_lent: vec![false; region.geometry().chunks()] }
    }

    pub fn count(&self) -> usize {
        self.is_lent.iter().filter(|&&is_lent| is_lent).count()
    }

    /// For a batch of loans or returns.
    #[inline(always)]
    pub fn batch(&mut self) -> LoanBatch<'_, 'arena> {
        let chunk_shift = self.region.geometry().chunk_bytes.trailing_zeros();
        LoanBatch { region: self.region, chunk_shift, is_lent: &mut self.is_lent }
    }

    /// Every frame still on loan.
    ///
    /// # Safety
    /// The socket is closed, and its device has let go of it.
    pub unsafe fn recall(mut self) -> impl Iterator<Item = Frame<'arena>> {
        let geometry = self.region.geometry();
        let offsets = (0..geometry.chunks()).map(move |chunk| (chunk * geometry.chunk_bytes) as u64);
        // SAFETY: the kernel has finished with them all.
        offsets.filter_map(move |offset| unsafe { self.batch().redeem(offset, 0) })
    }
}

/// A copy of what a loan needs, which the compiler can keep in registers.
pub(crate) struct LoanBatch<'a, 'arena> {
    region: Region<'arena>,
    chunk_shift: u32,
    is_lent: &'a mut [bool],
}

impl<'arena> LoanBatch<'_, 'arena> {
    /// Gives up a frame that lies in one chunk, and returns its offset for the kernel.
    #[inline(always)]
    pub fn lend(&mut self, frame: Frame<'arena>) -> u64 {
        let offset = self.region.offset_of(&frame);
        self.is_lent[offset >> self.chunk_shift] = true;
        offset as u64
    }

    /// Likewise for a frame of any length but zero.
    pub fn lend_chain(&mut self, frame: Frame<'arena>) -> u64 {
        let offset = self.region.offset_of(&frame);
        self.is_lent[(offset + frame.bytes().len() - 1) >> self.chunk_shift] = true;
        offset as u64
    }

    /// The frame that ends in the chunk at `offset`, if it is on loan here.
    ///
    /// # Safety
    /// The kernel has finished with that frame.
    #[inline(always)]
    pub unsafe fn redeem(&mut self, offset: u64, len_bytes: usize) -> Option<Frame<'arena>> {
        let offset = usize::try_from(offset).ok()?;
        let is_lent = self.is_lent.get_mut(offset >> self.chunk_shift).filter(|is_lent| **is_lent)?;
        *is_lent = false;
        let last_byte = self.region.geometry().chunk_bytes - 1;
        let len_bytes = len_bytes.min((!offset & last_byte) + 1);
        // SAFETY: the chunk was lent here and no longer is, and the length stays inside it.
        Some(unsafe { self.region.frame(offset, len_bytes) })
    }
}

#[cfg(test)]
mod tests {
    use narrows_formats::budget::Geometry;

    use super::*;
    use crate::datapath::frames::Arena;

    #[test]
    fn a_loan_comes_back_once_and_a_jumbo_one_with_its_last_chunk() {
        let mut arena =
            Arena::new(Geometry { chunk_bytes: 4096, frames: 2, jumbo_frames: 2 }, false).unwrap();
        let (region, frames) = arena.frames();
        let mut loans = Loans::new(region);
        let offsets: Vec<_> = frames
            .zip([60, 4096, 5000, 9000])
            .map(|(frame, bytes)| loans.batch().lend_chain(region.resize(frame, bytes)))
            .collect();
        assert_eq!(offsets, [0, 4096, 3 * 4096, 5 * 4096]);
        // SAFETY: no kernel is involved.
        let mut redeem =
            |offset| unsafe { loans.batch().redeem(offset, 9999) }.map(|frame| frame.len_bytes());
        let answers = [256, 256, 3 * 4096, 4 * 4096, u64::MAX].map(&mut redeem);
        assert_eq!(answers, [Some(3840), None, None, Some(4096), None]);
        // SAFETY: likewise.
        let rest: Vec<_> = unsafe { loans.recall() }.map(|frame| region.is_jumbo(&frame)).collect();
        assert_eq!(rest, [false, true]);
    }
}
