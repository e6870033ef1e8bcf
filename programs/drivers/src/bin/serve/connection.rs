//! HTTP/1.1 on one socket. No step waits for the client.

use std::time::{Duration, Instant};

use smoltcp::iface::SocketHandle;
use smoltcp::socket::tcp::{Socket, State};
use smoltcp::wire::IpEndpoint;

use crate::pages::Pages;
use crate::request::{self, MAX_HEAD, Request};
use crate::response::{Page, Response, Status};

/// For a handshake or request that has begun, and for a client that neither asks nor takes its
/// answer.
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
const IDLE_PATIENCE: Duration = Duration::from_secs(120);
/// A client that takes longer over a request is the first to lose its place to a new one.
const BRISK: Duration = Duration::from_millis(500);

pub struct Connection {
    pub socket: SocketHandle,
    peer: Option<IpEndpoint>,
    opened: Instant,
    /// The server's running time when the client last began a request, or took part of an answer.
    last_progress: Duration,
    head: Vec<u8>,
    response: Option<Response>,
    has_been_served: bool,
    has_ended: bool,
}

impl Connection {
    pub fn new(socket: SocketHandle, now: Duration) -> Self {
        Self {
            socket,
            peer: None,
            opened: Instant::now(),
            last_progress: now,
            head: Vec::with_capacity(MAX_HEAD),
            response: None,
            has_been_served: false,
            has_ended: false,
        }
    }

    /// Does what can be done now, and says whether the connection still needs its socket.
    pub fn advance(&mut self, socket: &mut Socket<'_>, pages: &mut Pages, now: Duration) -> bool {
        if let Some(peer) = socket.remote_endpoint()
            && self.peer.replace(peer).is_some_and(|earlier| earlier != peer)
        {
            // A new client has reached the socket right after a reset.
            *self = Self { peer: Some(peer), ..Self::new(self.socket, now) };
        }
        let patience = match socket.state() {
            // One that was aborted has a peer until its reset has gone out.
            State::Closed => return socket.remote_endpoint().is_some(),
            // A socket listens again when its handshake has been reset.
            State::Listen => return false,
            // The answer to the client's FIN goes out only at the end of this round.
            State::TimeWait => return !std::mem::replace(&mut self.has_ended, true),
            State::SynReceived => REQUEST_PATIENCE,
            _ if !socket.may_send() && socket.send_queue() == 0 => 2 * REQUEST_PATIENCE,
            _ => IDLE_PATIENCE,
        };
        if self.waited(now) > patience {
            socket.abort();
        } else if socket.may_send() {
            if self.response.is_none() {
                self.receive(socket, pages, now);
            }
            self.send(socket, now);
        } else if socket.can_recv() {
            // What the client still sends would keep it from reading its answer.
            let _ = socket.recv(|bytes| (bytes.len(), ()));
        }
        true
    }

    pub fn waited(&self, now: Duration) -> Duration {
        now - self.last_progress
    }

    pub fn has_stalled(&self, now: Duration) -> bool {
        let owes_request = !self.has_been_served || !self.head.is_empty();
        owes_request && self.waited(now) > BRISK
    }

    fn receive(&mut self, socket: &mut Socket<'_>, pages: &mut Pages, now: Duration) {
        if self.head.is_empty() && socket.can_recv() {
            self.last_progress = now;
        }
        while socket.can_recv() && self.head.len() < MAX_HEAD {
            let _ = socket.recv(|bytes| {
                let count = bytes.len().min(MAX_HEAD - self.head.len());
                (count, self.head.extend(&bytes[..count]))
            });
        }
        // Some clients send an empty line after a request.
        self.head.drain(..self.head.iter().take_while(|byte| b"\r\n".contains(byte)).count());
        if !self.head.is_empty() {
            self.response = self.answer(pages, now);
        }
        if self.response.is_none() && !socket.may_recv() {
            socket.close();
        }
    }

    /// Takes a request out of `head`, if that has a whole one or never will.
    fn answer(&mut self, pages: &mut Pages, now: Duration) -> Option<Response> {
        let wants_body = !self.head.starts_with(b"HEAD ");
        let mut fields = [httparse::EMPTY_HEADER; request::MAX_FIELDS];
        request::lower_minor_version(&mut self.head);
        let refusal = match Request::parse(&self.head, &mut fields) {
            Ok(Some(request)) => {
                let response = Response::new(pages.answer(&request, self.opened), &request);
                self.head.drain(..request.len);
                self.has_been_served = true;
                return Some(response);
            }
            Ok(None) if self.waited(now) > REQUEST_PATIENCE => Status::REQUEST_TIMEOUT,
            Ok(None) => return None,
            Err(status) => status,
        };
        Some(Response::refusal(Page::error(refusal), wants_body))
    }

    fn send(&mut self, socket: &mut Socket<'_>, now: Duration) {
        let Some(response) = &mut self.response else { return };
        // A file is read in large pieces, since each takes system calls.
        if socket.send_queue() > socket.send_capacity() / 2 {
            return;
        }
        let outcome = socket.send(|room| match response.fill(room) {
            Ok(len) => (len, true),
            Err(_) => (0, false),
        });
        if outcome != Ok(true) {
            return socket.abort();
        }
        self.last_progress = now;
        if self.response.take_if(|response| response.is_sent()).is_some_and(|it| it.closes) {
            socket.close();
        }
    }
}
