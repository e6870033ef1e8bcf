//! Giving each client a socket.
//!
//! For each packet, `smoltcp` looks at every socket of its set. So the set has only the sockets of
//! the clients, and one that listens. The others wait outside it, with their buffers.

use std::time::Duration;

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer};

use crate::connection::Connection;
use crate::pages::Pages;
use crate::request::MAX_HEAD;

const PORT: u16 = 80;
const SOCKETS: usize = 96;
const SEND_BUFFER: usize = 64 << 10;

pub struct Clients {
    pub sockets: SocketSet<'static>,
    listener: Option<SocketHandle>,
    connections: Vec<Connection>,
    unused: Vec<Socket<'static>>,
}

impl Clients {
    pub fn new() -> Self {
        let socket = |_| {
            let [receive, send] =
                [MAX_HEAD, SEND_BUFFER].map(|size| SocketBuffer::new(vec![0; size]));
            let mut socket = Socket::new(receive, send);
            socket.set_nagle_enabled(false);
            socket
        };
        let mut clients = Self {
            sockets: SocketSet::new(Vec::with_capacity(SOCKETS)),
            listener: None,
            connections: Vec::with_capacity(SOCKETS),
            unused: (0..SOCKETS).map(socket).collect(),
        };
        clients.accept(Duration::ZERO);
        clients
    }

    /// Takes on a client that has reached the listening socket. Says whether another one listens.
    pub fn accept(&mut self, now: Duration) -> bool {
        let has_client =
            |it: &mut SocketHandle| !self.sockets.get::<Socket<'_>>(*it).is_listening();
        if let Some(handle) = self.listener.take_if(has_client) {
            self.connections.push(Connection::new(handle, now));
        }
        if self.listener.is_none()
            && let Some(mut socket) = self.unused.pop()
        {
            socket.abort();
            socket.listen(PORT).expect("it is closed");
            self.listener = Some(self.sockets.add(socket));
        }
        self.listener.is_some()
    }

    /// Lets each connection take a step, and takes back the sockets of those that have ended.
    pub fn advance(&mut self, pages: &mut Pages, now: Duration) {
        self.connections.retain_mut(|connection| {
            let goes_on = connection.advance(self.sockets.get_mut(connection.socket), pages, now);
            if !goes_on {
                let smoltcp::socket::Socket::Tcp(socket) = self.sockets.remove(connection.socket);
                self.unused.push(socket);
            }
            goes_on
        });
        if !self.accept(now) {
            self.make_room(now);
        }
    }

    /// Drops a client that has stalled, or else the one that has been idle for longest.
    fn make_room(&mut self, now: Duration) {
        let is_in_use = |it: &Connection| self.sockets.get::<Socket<'_>>(it.socket).is_active();
        if self.connections.iter().all(is_in_use)
            && let Some(slowest) =
                self.connections.iter().max_by_key(|it| (it.has_stalled(now), it.waited(now)))
        {
            self.sockets.get_mut::<Socket<'_>>(slowest.socket).abort();
        }
    }
}
