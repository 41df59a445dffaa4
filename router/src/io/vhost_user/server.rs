//! A port's own thread: it serves one front end at a time, and resets the port after a fault.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv};
use vhost::vhost_user::message::{FrontendReq, VhostUserHeaderFlag};
use vhost::vhost_user::{BackendReqHandler, Error, VhostUserBackendReqHandlerMut};

use super::backend::Backend;
use super::handover::Handover;
use crate::datapath::shared::{Shared, Waker};
use crate::io::listener::Listener;

/// So that a front end that fails at once, again and again, cannot keep a core busy.
const PAUSE_AFTER_FAULT: Duration = Duration::from_millis(100);

pub(crate) struct Server {
    name: String,
    mtu: u32,
    listener: Listener,
    handover: Arc<Handover>,
    /// For ending a read that half a request has left waiting.
    connection: Mutex<Option<UnixStream>>,
    is_stopping: AtomicBool,
}

/// Where a server's news goes.
struct Audience<'a, 'arena> {
    shared: &'a Shared<'arena>,
    port: usize,
    say: &'a dyn Fn(String),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Server {
    pub(super) fn new(name: String, mtu: u32, listener: Listener, handover: Arc<Handover>) -> Self {
        Self { name, mtu, listener, handover, connection: Mutex::default(), is_stopping: false.into() }
    }

    /// Ends [`run`](Self::run) when the holder ends.
    pub fn stop_on_exit(&self) -> impl Drop {
        struct Guard<'a>(&'a Server);
        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.is_stopping.store(true, SeqCst);
                lock(&self.0.connection).iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
                self.0.handover.wake();
            }
        }
        Guard(self)
    }

    pub fn run(&self, shared: &Shared, port: usize, say: &dyn Fn(String)) {
        let audience = Audience { shared, port, say };
        while !self.is_stopping.load(SeqCst) {
            self.wait(None);
            let Some(stream) = self.accept() else { continue };
            let outcome = self.serve(stream, &audience);
            *lock(&self.connection) = None;
            if self.is_stopping.load(SeqCst) {
                return;
            }
            let fault = match outcome {
                Ok(()) | Err(Error::Disconnected | Error::SocketBroken(_)) => None,
                Err(Error::ReqHandlerError(fault)) => Some(fault.to_string()),
                Err(error) => Some(format!("its front end broke the protocol ({error})")),
            };
            fault
                .iter()
                .for_each(|fault| say(format!("warning: `{}` was reset, because {fault}", self.name)));
            self.follow_carrier(false, &audience);
            if fault.is_some() {
                std::thread::sleep(PAUSE_AFTER_FAULT);
            }
        }
    }

    /// Says whether `stream` has a request, and whether a front end is waiting to be accepted.
    fn wait(&self, stream: Option<&UnixStream>) -> (bool, bool) {
        let own = [self.handover.waker.as_fd(), self.listener.socket.as_fd()];
        let all = own.into_iter().chain(stream.map(UnixStream::as_fd));
        let mut awaited = Vec::from_iter(all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        // A signal only ends the wait early.
        let _ = poll(&mut awaited, PollTimeout::NONE);
        let _ = self.handover.waker.read();
        let is_ready = |place: usize| awaited.get(place).and_then(PollFd::any) == Some(true);
        (is_ready(2), is_ready(1))
    }

    fn accept(&self) -> Option<UnixStream> {
        let accepted = self.listener.socket.accept();
        if accepted.as_ref().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
            // The process may be out of descriptors.
            std::thread::sleep(PAUSE_AFTER_FAULT);
        }
        Some(accepted.ok()?.0)
    }

    fn serve(&self, stream: UnixStream, audience: &Audience) -> Result<(), Error> {
        let copy = || stream.try_clone().map_err(Error::SocketError);
        *lock(&self.connection) = Some(copy()?);
        let backend = Arc::new(Mutex::new(Backend::new(Arc::clone(&self.handover))));
        let mut handler = BackendReqHandler::from_stream(copy()?, Arc::clone(&backend));
        self.handover.has_lost.store(false, Relaxed);
        let mut has_told_of_loss = false;
        let mut has_told_of_rival = false;
        while !self.is_stopping.load(SeqCst) {
            let (has_request, has_rival) = self.wait(Some(&stream));
            self.handover.fault().map_or(Ok(()), Err)?;
            if self.handover.has_lost.load(Relaxed) && !std::mem::replace(&mut has_told_of_loss, true) {
                (audience.say)(format!(
                    "warning: `{}` lost a packet from its guest; unless its offloads were wrong, it was above the port's `mtu` of {}",
                    self.name, self.mtu
                ));
            }
            if has_request {
                match is_enable_request(&stream) {
                    true => answer_enable_request(&stream, &mut lock(&backend))?,
                    false => handler.handle_request()?,
                }
                self.follow_carrier(!lock(&backend).running.contains(&0), audience);
                // A sleeping worker must ask the new rings for kicks.
                audience.shared.worker_wakers.iter().for_each(Waker::wake_if_sleeping);
            } else if has_rival && self.accept().is_some() && !std::mem::replace(&mut has_told_of_rival, true)
            {
                (audience.say)(format!(
                    "warning: `{}` refused a second front end; each needs a port",
                    self.name
                ));
            }
        }
        Ok(())
    }

    fn follow_carrier(&self, has_carrier: bool, audience: &Audience) {
        if audience.shared.ports[audience.port].has_carrier.swap(has_carrier, Relaxed) != has_carrier {
            (audience.say)(match has_carrier {
                true => format!("`{}` has its guest", self.name),
                false => format!(
                    "`{}` has lost its guest; what is to leave by it is lost until one comes",
                    self.name
                ),
            });
        }
    }
}

fn is_enable_request(stream: &UnixStream) -> bool {
    let mut code = [0; 4];
    let is_whole = recv(stream.as_raw_fd(), &mut code, MsgFlags::MSG_PEEK) == Ok(code.len());
    is_whole && u32::from_ne_bytes(code) == u32::from(FrontendReq::SET_VRING_ENABLE)
}

/// QEMU enables a NIC's rings before it sets the features, and the `vhost` crate would refuse that.
fn answer_enable_request(mut stream: &UnixStream, backend: &mut Backend) -> Result<(), Error> {
    const VERSION: u32 = 1;
    const BODY_BYTES: u32 = 8;
    let mut request = [[0; 4]; 5];
    stream.read_exact(request.as_flattened_mut()).map_err(Error::SocketBroken)?;
    let [code, flags, BODY_BYTES, index, enable @ (0 | 1)] = request.map(u32::from_ne_bytes) else {
        return Err(Error::InvalidMessage);
    };
    backend.set_vring_enable(index, enable == 1)?;
    if flags & VhostUserHeaderFlag::NEED_REPLY.bits() == 0 {
        return Ok(());
    }
    let success = [code, VERSION | VhostUserHeaderFlag::REPLY.bits(), BODY_BYTES, 0, 0].map(u32::to_ne_bytes);
    stream.write_all(success.as_flattened()).map_err(Error::SocketBroken)
}
