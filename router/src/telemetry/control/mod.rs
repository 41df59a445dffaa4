//! The control socket.

mod protocol;
mod settings;
mod socket;

pub use protocol::{Reply, Request, edited, read_line, write_line};
pub use settings::{ConfigFile, Settings, Source};
pub use socket::{ControlSocket, SHELL_SOCKET, connect, serve_shell};
