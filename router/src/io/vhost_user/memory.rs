//! A guest's memory, as its front end shares it.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use vhost::vhost_user::message::VhostUserMemoryRegion;
use vm_memory::{FileOffset, MmapRegion};

use super::fault::Fault;
use super::shrinking::WatchedMapping;
use super::span::Span;

/// So that sparse files cannot use up the router's addresses.
const LARGEST_FILE_BYTES: u64 = 1 << 40;

struct Region {
    guest_address: u64,
    /// Where the front end has it in its own process. Rings are given by such addresses.
    front_end_address: u64,
    len_bytes: u64,
    file_offset: usize,
    /// From the start of the file, because huge pages can be mapped only whole.
    file: WatchedMapping,
}

impl Region {
    fn map(region: &VhostUserMemoryRegion, file: File) -> Option<Self> {
        let &VhostUserMemoryRegion { guest_phys_addr, memory_size, user_addr, mmap_offset } = region;
        let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
        let end = mmap_offset
            .checked_add(memory_size)
            .filter(|&end| end <= metadata.len().min(LARGEST_FILE_BYTES))?;
        let mapped_bytes = usize::try_from(end.checked_next_multiple_of(metadata.blksize())?).ok()?;
        let mapping = MmapRegion::from_file(FileOffset::new(file, 0), mapped_bytes).ok()?;
        Some(Self {
            guest_address: guest_phys_addr,
            front_end_address: user_addr,
            len_bytes: memory_size,
            file_offset: mmap_offset as usize,
            file: WatchedMapping::new(mapping)?,
        })
    }

    /// From `offset` to its end, if that is inside.
    #[inline(always)]
    fn tail(&self, offset: u64) -> Option<Span<'_>> {
        let whole = Span::of(self.file.mapping());
        (offset < self.len_bytes)
            .then(|| whole.skip(self.file_offset + offset as usize).take((self.len_bytes - offset) as usize))
    }
}

/// Part of one region, for finding it again without a search.
#[derive(Clone, Copy)]
pub(super) struct Place {
    region: usize,
    file_offset: usize,
    len_bytes: usize,
}

pub(super) struct GuestMemory(Vec<Region>);

impl GuestMemory {
    pub fn map(regions: &[VhostUserMemoryRegion], files: Vec<File>) -> Result<Self, Fault> {
        let mapped = regions.iter().zip(files).map(|(region, file)| Region::map(region, file));
        mapped.collect::<Option<_>>().map(Self).ok_or(Fault::BadMemory)
    }

    /// From one of the guest's addresses to the end of its region.
    #[inline(always)]
    pub fn at(&self, address: u64) -> Option<Span<'_>> {
        self.0.iter().find_map(|region| region.tail(address.wrapping_sub(region.guest_address)))
    }

    /// Where `len_bytes` lie, at one of the front end's addresses.
    pub fn find(&self, address: u64, len_bytes: usize) -> Option<Place> {
        self.0.iter().enumerate().find_map(|(number, region)| {
            let offset = address.wrapping_sub(region.front_end_address);
            region.tail(offset).filter(|tail| tail.len() >= len_bytes)?;
            Some(Place { region: number, file_offset: region.file_offset + offset as usize, len_bytes })
        })
    }

    #[inline(always)]
    pub fn span(&self, place: Place) -> Span<'_> {
        Span::of(self.0[place.region].file.mapping()).skip(place.file_offset).take(place.len_bytes)
    }

    /// Ask after reading, and before believing what was read.
    #[inline]
    pub fn check(&self) -> Result<(), Fault> {
        if self.0.iter().any(|region| region.file.has_shrunk()) { Err(Fault::MemoryShrank) } else { Ok(()) }
    }
}
