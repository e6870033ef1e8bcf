//! Turning a page into the bytes of a response, a piece at a time.

use std::fmt::{Display, Write};
use std::io;
use std::time::SystemTime;

use httpdate::HttpDate;

use crate::download::Download;
use crate::listing::Listing;
use crate::request::Request;

pub const HTML: &str = "text/html; charset=utf-8";
pub const TEXT: &str = "text/plain; charset=utf-8";

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Status(&'static str);

impl Status {
    pub const OK: Self = Self("200 OK");
    pub const PARTIAL_CONTENT: Self = Self("206 Partial Content");
    pub const MOVED_PERMANENTLY: Self = Self("301 Moved Permanently");
    pub const NOT_MODIFIED: Self = Self("304 Not Modified");
    pub const BAD_REQUEST: Self = Self("400 Bad Request");
    pub const NOT_FOUND: Self = Self("404 Not Found");
    pub const METHOD_NOT_ALLOWED: Self = Self("405 Method Not Allowed");
    pub const REQUEST_TIMEOUT: Self = Self("408 Request Timeout");
    pub const PRECONDITION_FAILED: Self = Self("412 Precondition Failed");
    pub const CONTENT_TOO_LARGE: Self = Self("413 Content Too Large");
    pub const URI_TOO_LONG: Self = Self("414 URI Too Long");
    pub const RANGE_NOT_SATISFIABLE: Self = Self("416 Range Not Satisfiable");
    pub const MISDIRECTED_REQUEST: Self = Self("421 Misdirected Request");
    pub const FIELDS_TOO_LARGE: Self = Self("431 Request Header Fields Too Large");
    pub const INTERNAL_ERROR: Self = Self("500 Internal Server Error");
    pub const NOT_IMPLEMENTED: Self = Self("501 Not Implemented");
    pub const UNAVAILABLE: Self = Self("503 Service Unavailable");
    pub const VERSION_NOT_SUPPORTED: Self = Self("505 HTTP Version Not Supported");
}

/// What a response says, whatever the version and the method of the request.
pub struct Page {
    pub status: Status,
    /// The lines of the head that describe this page.
    fields: String,
    pub body: Body,
}

pub enum Body {
    None,
    Text(String),
    File(Download),
    Listing(Listing),
}

impl Page {
    pub fn new(status: Status, body: Body) -> Self {
        Self { status, fields: String::new(), body }
    }

    /// A page that is made anew for each request.
    pub fn generated(kind: &str, body: Body) -> Self {
        Self::new(Status::OK, body).with("Content-Type", kind).with("Cache-Control", "no-store")
    }

    pub fn error(status: Status) -> Self {
        let page = Self { status, ..Self::generated(TEXT, Body::Text(format!("{}\n", status.0))) };
        if status == Status::METHOD_NOT_ALLOWED { page.with("Allow", "GET, HEAD") } else { page }
    }

    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        let _ = write!(self.fields, "{name}: {value}\r\n");
        self
    }
}

pub struct Response {
    /// The bytes that go out next, of which `sent` have gone.
    pending: Vec<u8>,
    sent: usize,
    /// What follows them.
    rest: Body,
    is_chunked: bool,
    pub closes: bool,
}

impl Response {
    pub fn new(page: Page, request: &Request<'_>) -> Self {
        Self::of(page, request.wants_body, request.is_last())
    }

    /// The answer to a request after which the next cannot be found.
    pub fn refusal(page: Page, wants_body: bool) -> Self {
        Self::of(page, wants_body, true)
    }

    fn of(mut page: Page, wants_body: bool, closes: bool) -> Self {
        // A client of HTTP/1.0 knows no chunks, and takes the end of the connection for the body's.
        let is_chunked = matches!(page.body, Body::Listing(_)) && !closes;
        let length = match &page.body {
            Body::Text(text) => Some(text.len() as u64),
            Body::File(file) => Some(file.bytes_left()),
            Body::None | Body::Listing(_) => None,
        };
        if let Some(length) = length {
            page = page.with("Content-Length", length);
        } else if is_chunked {
            page = page.with("Transfer-Encoding", "chunked");
        }
        if closes {
            page = page.with("Connection", "close");
        }
        let (Page { status: Status(status), fields, body }, date) =
            (page, HttpDate::from(SystemTime::now()));
        let mut text = format!(
            "HTTP/1.1 {status}\r\nDate: {date}\r\n{fields}X-Content-Type-Options: nosniff\r\n\r\n"
        );
        let rest = match body {
            _ if !wants_body || length == Some(0) => Body::None,
            Body::Text(body) => {
                text += &body;
                Body::None
            }
            body => body,
        };
        Self { pending: text.into(), sent: 0, rest, is_chunked, closes }
    }

    pub fn is_sent(&self) -> bool {
        self.sent == self.pending.len() && matches!(self.rest, Body::None)
    }

    /// Puts the next bytes into `room`, and returns their number. The work is bounded, so that the
    /// other clients get their turn.
    pub fn fill(&mut self, room: &mut [u8]) -> io::Result<usize> {
        if self.sent == self.pending.len()
            && let Body::Listing(listing) = &mut self.rest
        {
            let (html, is_done) = (listing.next_piece()?, listing.is_done());
            let end = if is_done { "0\r\n\r\n" } else { "" };
            let is_chunk = self.is_chunked && !html.is_empty();
            let piece =
                if is_chunk { format!("{:x}\r\n{html}\r\n{end}", html.len()) } else { html };
            (self.pending, self.sent) = (piece.into(), 0);
            if is_done {
                self.rest = Body::None;
            }
        }
        let pending = &self.pending[self.sent..];
        let mut len = pending.len().min(room.len());
        room[..len].copy_from_slice(&pending[..len]);
        self.sent += len;
        if let Body::File(file) = &mut self.rest
            && len < room.len()
        {
            len += file.read(&mut room[len..])?;
            if file.bytes_left() == 0 {
                self.rest = Body::None;
            }
        }
        Ok(len)
    }
}
