//! HTTP/1.1 on one socket. No step waits for the client.

use std::time::{Duration, Instant};

use httparse::{Request, Status};
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};

use crate::pages::{Response, Site};

const PORT: u16 = 80;
const MAX_HEAD: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
const SEND_BUFFER: usize = 32 << 10;
/// For a request that has begun, and for a client that neither asks nor takes its answer.
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
const IDLE_PATIENCE: Duration = Duration::from_secs(120);
/// A client that takes longer over a request is the first to lose its place to a new one.
const BRISK: Duration = Duration::from_millis(500);

pub struct Connection {
    socket: SocketHandle,
    /// While there is a client.
    opened: Option<Instant>,
    /// The server's running time when the client last began a request, or took part of an answer.
    last_progress: Duration,
    head: Vec<u8>,
    response: Option<Response>,
    has_been_served: bool,
}

impl Connection {
    pub fn new(sockets: &mut SocketSet<'_>) -> Self {
        let [receive, send] = [MAX_HEAD, SEND_BUFFER].map(|size| SocketBuffer::new(vec![0; size]));
        let mut socket = Socket::new(receive, send);
        socket.set_nagle_enabled(false);
        socket.listen(PORT).expect("it is new");
        Self {
            socket: sockets.add(socket),
            opened: None,
            last_progress: Duration::ZERO,
            head: Vec::with_capacity(MAX_HEAD),
            response: None,
            has_been_served: false,
        }
    }

    pub fn advance(&mut self, sockets: &mut SocketSet<'_>, site: &mut Site, now: Duration) {
        let socket: &mut Socket<'_> = sockets.get_mut(self.socket);
        match socket.state() {
            State::Listen => return,
            // One that was aborted has a peer until its reset has gone out.
            State::Closed if socket.remote_endpoint().is_some() => return,
            State::Closed | State::TimeWait => return self.listen(socket),
            _ => {}
        }
        if self.opened.is_none() {
            (self.opened, self.last_progress) = (Some(Instant::now()), now);
        }
        let waited = now - self.last_progress;
        let is_closing = !socket.may_send() && socket.send_queue() == 0;
        if waited > IDLE_PATIENCE || (is_closing && waited > 2 * REQUEST_PATIENCE) {
            return socket.abort();
        } else if !socket.may_send() {
            // What the client still sends would keep it from reading its answer.
            _ = socket.can_recv() && socket.recv(|bytes| (bytes.len(), ())).is_ok();
            return;
        }
        if self.response.is_none() {
            self.receive(socket, site, now);
        }
        self.send(socket, site, now);
    }

    fn has_stalled(&self, now: Duration) -> bool {
        let owes_request = !self.has_been_served || !self.head.is_empty();
        owes_request && now - self.last_progress > BRISK
    }

    fn listen(&mut self, socket: &mut Socket<'_>) {
        socket.abort();
        socket.listen(PORT).expect("it is closed");
        self.head.clear();
        (self.opened, self.response, self.has_been_served) = (None, None, false);
    }

    fn receive(&mut self, socket: &mut Socket<'_>, site: &mut Site, now: Duration) {
        if self.head.is_empty() && socket.can_recv() {
            self.last_progress = now;
        }
        while socket.can_recv() && self.head.len() < MAX_HEAD {
            let _ = socket.recv(|bytes| {
                let count = bytes.len().min(MAX_HEAD - self.head.len());
                (count, self.head.extend(&bytes[..count]))
            });
        }
        if !self.head.is_empty() {
            self.response = self.parse(site, now);
        }
        if self.response.is_none() && !socket.may_recv() {
            socket.close();
        }
    }

    /// Takes a request out of `head`, if that has a whole one or never will.
    fn parse(&mut self, site: &mut Site, now: Duration) -> Option<Response> {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = Request::new(&mut headers);
        let refusal = match request.parse(&self.head) {
            Ok(Status::Complete(len)) => {
                let response = site.answer(&request, self.opened?);
                self.head.drain(..len);
                self.has_been_served = true;
                return Some(response);
            }
            Ok(Status::Partial) if self.head.len() == MAX_HEAD => {
                "431 Request Header Fields Too Large"
            }
            Ok(Status::Partial) if now - self.last_progress > REQUEST_PATIENCE => {
                "408 Request Timeout"
            }
            Ok(Status::Partial) => return None,
            Err(httparse::Error::TooManyHeaders) => "431 Request Header Fields Too Large",
            Err(_) => "400 Bad Request",
        };
        Some(Response::refusal(refusal))
    }

    fn send(&mut self, socket: &mut Socket<'_>, site: &mut Site, now: Duration) {
        let Some(response) = &mut self.response else { return };
        // A file is read in large pieces, since each takes system calls.
        let room = socket.send_capacity() - socket.send_queue();
        if room < SEND_BUFFER / 2 {
            return;
        }
        let Ok(piece) = site.next_piece(response, room) else { return socket.abort() };
        let _ = socket.send_slice(piece);
        self.last_progress = now;
        if let Some(response) = self.response.take_if(|response| response.is_sent())
            && response.closes
        {
            socket.close();
        }
    }
}

/// If no socket is left for a new client, drops one that has stalled, or else the one that has been
/// idle for longest.
pub fn make_room(connections: &mut [Connection], sockets: &mut SocketSet<'_>, now: Duration) {
    let is_in_use = |it: &Connection| sockets.get::<Socket<'_>>(it.socket).is_active();
    if connections.iter().all(is_in_use)
        && let Some(slowest) = connections
            .iter()
            .filter(|it| it.opened.is_some())
            .max_by_key(|it| (it.has_stalled(now), now - it.last_progress))
    {
        sockets.get_mut::<Socket<'_>>(slowest.socket).abort();
    }
}
