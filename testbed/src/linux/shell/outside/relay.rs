//! Ends the command's TCP in the far host's kernel, and carries the bytes on from there.
//!
//! The first SYN for a server is held while the far host connects to that. If it answers, the far host takes the
//! server's address and port for its own, and gets the SYN back. Otherwise slirp4netns gets it, and refuses it.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use socket2::{Domain, SockRef, Socket, Type};

use crate::linux::net::{LOOK_INTERVAL, Links, Namespace, unacknowledged_bytes};
use crate::linux::shell::addresses::Addresses;
use crate::linux::shell::site::Site;

/// Each takes a thread and a routing rule. Further servers are left to slirp4netns's own TCP.
const MOST_SERVERS: usize = 2000;
const MOST_HELD_SYNS: usize = 256;
const CONNECT_PATIENCE: Duration = Duration::from_secs(30);
/// So much goes straight into the real host's kernel, which delivers it whatever becomes of the shell.
const SMALLEST_SEND_BUFFER_BYTES: usize = 16 << 10;
const BUFFER_BYTES: usize = 64 << 10;

enum Server {
    /// With the SYNs that wait for its answer.
    Called(Vec<Vec<u8>>),
    Claimed,
}

pub(super) struct Relay {
    far: Namespace,
    far_links: Mutex<Links>,
    addresses: Addresses,
    to_far: Arc<Socket>,
    to_slirp: Arc<Socket>,
    servers: Mutex<HashMap<SocketAddr, Server>>,
    open_uploads: AtomicU64,
    is_closed: Arc<AtomicBool>,
}

impl Relay {
    pub fn new(
        site: &Site,
        to_far: Arc<Socket>,
        to_slirp: Arc<Socket>,
        is_closed: Arc<AtomicBool>,
    ) -> io::Result<Self> {
        let far = site.network.right.clone();
        Ok(Self {
            far_links: Mutex::new(Links::of(&far)?),
            far,
            addresses: site.addresses,
            to_far,
            to_slirp,
            servers: Mutex::default(),
            open_uploads: AtomicU64::new(0),
            is_closed,
        })
    }

    pub fn open_uploads(&self) -> u64 {
        self.open_uploads.load(Ordering::Relaxed)
    }

    /// Looks at a frame on its way out. False if slirp4netns is to have it.
    pub fn takes(self: &Arc<Self>, frame: &[u8]) -> bool {
        let Some((client, server)) = syn_in(frame).filter(|&(client, _)| self.addresses.is_near(client))
        else {
            return false;
        };
        let mut servers = locked(&self.servers);
        let is_full = servers.len() >= MOST_SERVERS;
        match servers.get_mut(&server) {
            // It passed just before the claim.
            Some(Server::Claimed) => _ = self.to_far.send(frame),
            Some(Server::Called(syns)) => syns.extend((syns.len() < MOST_HELD_SYNS).then(|| frame.to_vec())),
            None if is_full => return false,
            None => {
                let relay = Arc::clone(self);
                if thread::Builder::new()
                    .spawn(move || relay.far.run(|| relay.serve(client, server)))
                    .is_err()
                {
                    return false;
                }
                servers.insert(server, Server::Called(vec![frame.to_vec()]));
            }
        }
        true
    }

    /// Runs on the far host.
    fn serve(self: &Arc<Self>, client: IpAddr, server: SocketAddr) -> io::Result<()> {
        let claim = self.claim(client, server);
        let mut servers = locked(&self.servers);
        let called =
            if claim.is_ok() { servers.insert(server, Server::Claimed) } else { servers.remove(&server) };
        drop(servers);
        if let Some(Server::Called(syns)) = called {
            let way = if claim.is_ok() { &self.to_far } else { &self.to_slirp };
            syns.iter().for_each(|syn| _ = way.send(syn));
        }
        let (listener, first) = claim?;
        let mut opened = Some(first);
        while !self.is_closed.load(Ordering::Relaxed) {
            match listener.accept() {
                Ok((inner, _)) => {
                    let (relay, outer) = (Arc::clone(self), opened.take());
                    // Without a thread the connection closes, and its client hears of that.
                    let _ = thread::Builder::new().spawn(move || relay.carry(inner.into(), outer, server));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                // Descriptors may have run out for a moment.
                Err(_) => thread::sleep(LOOK_INTERVAL),
            }
        }
        Ok(())
    }

    /// Gives the listener that stands for `server`, and a first connection to the real one.
    fn claim(&self, client: IpAddr, server: SocketAddr) -> io::Result<(Socket, TcpStream)> {
        let listener = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
        // It holds for IPv6 too.
        listener.set_ip_transparent_v4(true)?;
        listener.set_reuse_address(true)?;
        listener.set_read_timeout(Some(LOOK_INTERVAL))?;
        listener.bind(&server.into())?;
        listener.listen(1024)?;
        let first = TcpStream::connect_timeout(&server, CONNECT_PATIENCE)?;
        locked(&self.far_links).claim_tcp(client, server)?;
        Ok((listener, first))
    }

    fn carry(&self, inner: TcpStream, outer: Option<TcpStream>, server: SocketAddr) -> io::Result<()> {
        let outer = outer
            .map_or_else(|| TcpStream::connect_timeout(&server, CONNECT_PATIENCE), Ok)
            .inspect_err(|_| abort(&inner))?;
        for stream in [&inner, &outer] {
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(LOOK_INTERVAL))?;
        }
        let is_reset = AtomicBool::new(false);
        thread::scope(|scope| {
            let download = thread::Builder::new().spawn_scoped(scope, || {
                if self.copy(&outer, &inner).is_err() || is_reset.load(Ordering::Relaxed) {
                    return self.pass_on_reset(&inner);
                }
                let _ = inner.shutdown(Shutdown::Write);
            })?;
            match self.copy(&inner, &outer) {
                Ok(bytes) => {
                    let _ = outer.shutdown(Shutdown::Write);
                    let count = u64::from(bytes > SMALLEST_SEND_BUFFER_BYTES);
                    self.open_uploads.fetch_add(count, Ordering::Relaxed);
                    let _ = download.join();
                    self.open_uploads.fetch_sub(count, Ordering::Relaxed);
                }
                Err(_) if inner.peer_addr().is_err() => abort(&outer),
                Err(_) => {
                    is_reset.store(true, Ordering::Relaxed);
                    let _ = download.join();
                    self.pass_on_reset(&inner);
                }
            }
            Ok(())
        })
    }

    /// What the server sent before its reset must first cross the slow link.
    fn pass_on_reset(&self, inner: &TcpStream) {
        let is_waiting =
            || inner.peer_addr().is_ok() && unacknowledged_bytes(inner).is_ok_and(|bytes| bytes > 0);
        while is_waiting() && !self.is_closed.load(Ordering::Relaxed) {
            thread::sleep(Duration::from_millis(5));
        }
        abort(inner);
    }

    /// Until the source ends, or the shell does. Says how many bytes passed.
    fn copy(&self, mut source: &TcpStream, mut sink: &TcpStream) -> io::Result<usize> {
        let (mut buffer, mut total_bytes) = (vec![0; BUFFER_BYTES], 0);
        while !self.is_closed.load(Ordering::Relaxed) {
            match source.read(&mut buffer) {
                Ok(0) => break,
                Ok(length) => {
                    sink.write_all(&buffer[..length])?;
                    total_bytes += length;
                }
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(total_bytes)
    }
}

/// Wakes its reader, and makes it send a reset when it is closed.
fn abort(stream: &TcpStream) {
    // It may be gone already.
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
    let _ = stream.shutdown(Shutdown::Read);
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Who opens a connection, and to what.
fn syn_in(frame: &[u8]) -> Option<(IpAddr, SocketAddr)> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let Some(TransportSlice::Tcp(tcp)) = packet.transport else { return None };
    let (client, server): (IpAddr, IpAddr) = match packet.net? {
        NetSlice::Ipv4(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
        NetSlice::Ipv6(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
        NetSlice::Arp(_) => return None,
    };
    (tcp.syn() && !tcp.ack()).then(|| (client, SocketAddr::new(server, tcp.destination_port())))
}
