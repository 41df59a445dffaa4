//! What a guest or its front end may do wrong. Each resets the port.

/// Each message follows "was reset, because".
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Fault {
    #[error("its guest offered more buffers than its ring holds")]
    FalseIndex,
    #[error("its guest named a descriptor beyond the end of its table")]
    NoSuchDescriptor,
    #[error("a chain of its guest's descriptors loops, or a packet is in too many buffers")]
    EndlessChain,
    #[error("a buffer lies outside its guest's memory")]
    OutsideMemory,
    #[error("its guest offered a buffer for reading that is for writing, or the reverse")]
    WrongDirection,
    #[error("its guest's table of indirect descriptors is malformed")]
    BadIndirectTable,
    #[error("its guest gave a length that no packet or buffer can have")]
    FalseLength,
    #[error("its guest's memory shrank")]
    MemoryShrank,
    #[error("its guest's memory is not in files of the stated sizes that can be shared")]
    BadMemory,
    #[error("a ring is not aligned, or lies outside the shared memory; QEMU needs `share=on` for all of it")]
    MisplacedRing,
    #[error("a ring's size is not a power of two, up to 32768")]
    BadRingSize,
    #[error(
        "its front end has more queues than the {} pairs that are served",
        super::handover::MOST_QUEUE_PAIRS
    )]
    TooManyQueues,
    #[error("its front end gave something other than an eventfd to signal by")]
    NotAnEventfd,
    #[error("its guest has a legacy driver, and only virtio 1 is served")]
    Legacy,
    #[error("its front end asks for packed rings, and only split ones are served")]
    PackedRings,
}
