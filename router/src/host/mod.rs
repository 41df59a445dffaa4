//! What the router needs of its machine.

pub(crate) mod cores;
pub mod doctor;
pub(crate) mod memory;
pub(crate) mod privileges;
