//! The commands that need Linux. Elsewhere, `needs_linux.rs` takes this module's place.

mod bench;
mod connection;
mod ctl;
mod doctor;
mod lab;
mod run;
mod shell;
mod summary;
mod top;

pub use bench::{Arguments as Bench, bench};
pub use ctl::{Arguments as Ctl, ctl};
pub use doctor::{Arguments as Doctor, doctor};
pub use lab::{Arguments as Lab, check_hosts, lab};
pub use run::{Arguments as Run, run};
pub use shell::{Arguments as Shell, check_links, shell};
pub use top::{Arguments as Top, top};
