//! Reads a namespace's TCP sockets from the kernel, at a moment of the lab's choosing.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;

use narrows_router::netlink::Netlink;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_sock_diag::SockDiagMessage;
use netlink_packet_sock_diag::constants::{
    AF_INET, AF_INET6, IPPROTO_TCP, TCP_CLOSE_WAIT, TCP_CLOSING, TCP_FIN_WAIT1, TCP_LAST_ACK,
};
use netlink_packet_sock_diag::inet::nlas::Nla;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, InetResponse, SocketId, StateFlags};

use crate::linux::net::{Namespace, TcpInfo};

/// What waits in one socket.
pub(crate) struct Backlog {
    pub peer: IpAddr,
    pub unacknowledged_bytes: u64,
    pub unread_bytes: u64,
}

pub(crate) struct SocketTable(Netlink);

impl SocketTable {
    pub fn of(namespace: &Namespace) -> io::Result<Self> {
        namespace.run(|| Netlink::open(libc::NETLINK_SOCK_DIAG)).map(Self)
    }

    pub fn listeners(&mut self) -> io::Result<usize> {
        // A kernel without IPv6 has none there.
        Ok(self.list(AF_INET, StateFlags::LISTEN)?.len()
            + self.list(AF_INET6, StateFlags::LISTEN).map_or(0, |all| all.len()))
    }

    /// Each connection that has been set up.
    pub fn backlogs(&mut self) -> io::Result<Vec<Backlog>> {
        let states = || {
            StateFlags::all()
                - StateFlags::LISTEN
                - StateFlags::SYN_SENT
                - StateFlags::TIME_WAIT
                - StateFlags::CLOSE
        };
        let mut sockets = self.list(AF_INET, states())?;
        sockets.extend(self.list(AF_INET6, states()).unwrap_or_default());
        // A FIN counts as a byte in these queues.
        let backlog = |InetResponse { header, .. }| {
            let has_sent_fin = matches!(header.state, TCP_FIN_WAIT1 | TCP_CLOSING | TCP_LAST_ACK);
            let has_got_fin = matches!(header.state, TCP_CLOSE_WAIT | TCP_CLOSING | TCP_LAST_ACK);
            Backlog {
                peer: header.socket_id.destination_address.to_canonical(),
                unacknowledged_bytes: header.send_queue.saturating_sub(has_sent_fin.into()).into(),
                unread_bytes: header.recv_queue.saturating_sub(has_got_fin.into()).into(),
            }
        };
        Ok(sockets.into_iter().map(backlog).collect())
    }

    /// The connections that have the same port at both ends, as iperf3's data has, by that port.
    pub fn data_connections(&mut self) -> io::Result<HashMap<u16, TcpInfo>> {
        let connections = self
            .list(AF_INET, StateFlags::ESTABLISHED | StateFlags::SYN_SENT)?
            .into_iter()
            .filter_map(|socket| {
                let id = &socket.header.socket_id;
                let port = (id.source_port == id.destination_port).then_some(id.source_port)?;
                socket.nlas.into_iter().find_map(|attribute| match attribute {
                    Nla::TcpInfo(bytes) => Some((port, TcpInfo::parse(&bytes))),
                    _ => None,
                })
            });
        Ok(connections.collect())
    }

    fn list(&mut self, family: u8, states: StateFlags) -> io::Result<Vec<InetResponse>> {
        let socket_id = if family == AF_INET { SocketId::new_v4() } else { SocketId::new_v6() };
        let request = InetRequest {
            family,
            protocol: IPPROTO_TCP,
            extensions: ExtensionFlags::INFO,
            states,
            socket_id,
        };
        let replies =
            self.0.request(SockDiagMessage::InetRequest(request), NLM_F_DUMP).map_err(explain)?.into_iter();
        Ok(replies
            .filter_map(
                |reply| if let SockDiagMessage::InetResponse(socket) = reply { Some(*socket) } else { None },
            )
            .collect())
    }
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        io::ErrorKind::NotFound => {
            io::Error::other("this kernel cannot list TCP sockets; load `tcp_diag` with modprobe")
        }
        _ => error,
    }
}

/// A TCP listener, or a UDP socket that is bound but not connected.
pub(crate) struct ServerSocket {
    pub port: u16,
    pub inode: u64,
    pub is_on_loopback: bool,
}

/// The kernel prints an address as words of its own byte order.
fn parse_address(hex: &str) -> Option<IpAddr> {
    let word = |digits| u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok().map(u32::to_ne_bytes);
    let bytes = hex.as_bytes().chunks(8).map(word).collect::<Option<Vec<_>>>()?.concat();
    let ipv4 = <[u8; 4]>::try_from(bytes.as_slice()).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes.as_slice()).map(IpAddr::from)).ok()
}

/// From the tables in `/proc`, since not every kernel has `udp_diag`.
pub(crate) fn server_sockets(namespace: &Namespace) -> io::Result<Vec<ServerSocket>> {
    let read = |(table, state): (&str, &str)| {
        let text = std::fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
        let socket = |line: &str| {
            let fields = Vec::from_iter(line.split_whitespace());
            let (address, port) = fields.get(1)?.split_once(':')?;
            (*fields.get(3)? == state).then_some(ServerSocket {
                port: u16::from_str_radix(port, 16).ok()?,
                inode: fields.get(9)?.parse().ok()?,
                is_on_loopback: parse_address(address)?.to_canonical().is_loopback(),
            })
        };
        Vec::from_iter(text.lines().filter_map(socket))
    };
    let tables = [("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")];
    namespace.run(|| Ok(tables.into_iter().flat_map(read).collect()))
}
