//! Reads a namespace's TCP sockets from the kernel, at a moment of the lab's choosing.

use std::io;

use narrows_router::netlink::Netlink;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_sock_diag::SockDiagMessage;
use netlink_packet_sock_diag::constants::{AF_INET, IPPROTO_TCP, TCP_LISTEN};
use netlink_packet_sock_diag::inet::nlas::Nla;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};

use crate::net::Namespace;

pub(super) struct TcpSocket {
    pub local_port: u16,
    pub remote_port: u16,
    pub is_listening: bool,
    pub received_bytes: u64,
}

pub(super) struct SocketTable(Netlink);

impl SocketTable {
    pub fn of(namespace: &Namespace) -> io::Result<Self> {
        namespace.run(|| Netlink::open(libc::NETLINK_SOCK_DIAG)).map(Self)
    }

    pub fn tcp(&mut self) -> io::Result<Vec<TcpSocket>> {
        let request = InetRequest {
            family: AF_INET,
            protocol: IPPROTO_TCP,
            extensions: ExtensionFlags::INFO,
            states: StateFlags::ESTABLISHED | StateFlags::LISTEN,
            socket_id: SocketId::new_v4(),
        };
        let replies = self.0.request(SockDiagMessage::InetRequest(request), NLM_F_DUMP)?;
        let sockets = replies.into_iter().filter_map(|reply| {
            let SockDiagMessage::InetResponse(socket) = reply else { return None };
            let received_bytes = socket.nlas.iter().find_map(|attribute| match attribute {
                Nla::TcpInfo(info) => Some(info.bytes_received),
                _ => None,
            })?;
            Some(TcpSocket {
                local_port: socket.header.socket_id.source_port,
                remote_port: socket.header.socket_id.destination_port,
                is_listening: socket.header.state == TCP_LISTEN,
                received_bytes,
            })
        });
        Ok(sockets.collect())
    }
}
