//! The answer to each request.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Instant;
use std::{fs, io};

use httparse::Request;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::download::Download;

const STATUS_PAGE: &str = include_str!("status.html");
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const MAX_PIECE: usize = 64 << 10;

pub struct Response {
    /// The head, and the body unless that is a file.
    text: Vec<u8>,
    text_sent: usize,
    file: Option<Download>,
    pub closes: bool,
}

/// A response without its head.
struct Page {
    status: &'static str,
    kind: &'static str,
    body: Body,
}

enum Body {
    Text(String),
    File(Download),
}

impl Page {
    fn of(kind: &'static str, text: String) -> Self {
        Self { status: "200 OK", kind, body: Body::Text(text) }
    }

    fn error(status: &'static str) -> Self {
        Self { status, ..Self::of(TEXT, format!("{status}\n")) }
    }
}

impl Response {
    /// The answer to a request after which the next cannot be found.
    pub fn refusal(status: &'static str) -> Self {
        Self { closes: true, ..Self::new(Page::error(status), "Connection: close\r\n") }
    }

    fn new(Page { status, kind, body }: Page, more_headers: &str) -> Self {
        let (text, file) = match body {
            Body::Text(text) => (text, None),
            Body::File(file) => (String::new(), Some(file)),
        };
        let len = text.len() as u64 + file.as_ref().map_or(0, Download::size);
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\n\
             Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n{more_headers}\r\n{text}"
        );
        Self { text: text.into(), text_sent: 0, file, closes: false }
    }

    fn drop_body(&mut self) {
        let head = self.text.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap_or(0);
        self.text.truncate(head + 4);
        self.file = None;
    }

    pub fn is_sent(&self) -> bool {
        self.text_sent == self.text.len() && self.file.as_ref().is_none_or(Download::is_sent)
    }
}

pub struct Site {
    requests: u64,
    piece: Vec<u8>,
}

impl Site {
    pub fn new() -> Self {
        Self { requests: 0, piece: vec![0; MAX_PIECE] }
    }

    /// `opened` is when the request's connection was.
    pub fn answer(&mut self, request: &Request<'_, '_>, opened: Instant) -> Response {
        self.requests += 1;
        let named = |name: &'static str| {
            request.headers.iter().filter(move |it| it.name.eq_ignore_ascii_case(name))
        };
        let values = |name: &'static str| {
            named(name).flat_map(|it| it.value.split(|byte| *byte == b',')).map(<[u8]>::trim_ascii)
        };
        if !matches!(request.method, Some("GET" | "HEAD")) {
            let headers = "Allow: GET, HEAD\r\nConnection: close\r\n";
            return Response {
                closes: true,
                ..Response::new(Page::error("405 Method Not Allowed"), headers)
            };
        } else if values("Transfer-Encoding").count() > 0
            || values("Content-Length").any(|it| it != b"0")
        {
            return Response::refusal("413 Content Too Large");
        } else if request.version == Some(1) && named("Host").count() != 1 {
            // HTTP/1.1 demands this, even of a server with one site.
            return Response::refusal("400 Bad Request");
        }
        let closes = request.version == Some(0)
            || values("Connection").any(|it| it.eq_ignore_ascii_case(b"close"));
        let path = path_of(request.path.unwrap_or(""));
        let mut response = Response::new(
            self.page(path, opened),
            if closes { "Connection: close\r\n" } else { "" },
        );
        if request.method == Some("HEAD") {
            response.drop_body();
        }
        Response { closes, ..response }
    }

    fn page(&self, path: &str, opened: Instant) -> Page {
        let requests = self.requests;
        match (path, path.strip_prefix("/files/")) {
            ("/", _) => Page::of(HTML, STATUS_PAGE.into()),
            ("/count", _) => Page::of(TEXT, format!("{requests}\n")),
            ("/status", _) => {
                let (kernel, age) = (kernel_version(), opened.elapsed().as_secs_f64());
                let json =
                    format!(r#"{{"kernel":{kernel:?},"requests":{requests},"age":{age:.3}}}"#);
                Page::of("application/json", json)
            }
            (_, Some("")) => listing().unwrap_or_else(|_| Page::error("500 Internal Server Error")),
            (_, Some(name)) => file(name).unwrap_or_else(|| Page::error("404 Not Found")),
            _ => Page::error("404 Not Found"),
        }
    }

    /// The next bytes of `response`, which count as sent.
    pub fn next_piece<'a>(
        &'a mut self,
        response: &'a mut Response,
        limit: usize,
    ) -> io::Result<&'a [u8]> {
        let rest = &response.text[response.text_sent..];
        match &mut response.file {
            Some(file) if rest.is_empty() => {
                let len = file.next_piece(&mut self.piece[..limit.min(MAX_PIECE)])?;
                Ok(&self.piece[..len])
            }
            _ => {
                let piece = &rest[..rest.len().min(limit)];
                response.text_sent += piece.len();
                Ok(piece)
            }
        }
    }
}

/// A request may name a whole URL, as it would to a proxy.
fn path_of(target: &str) -> &str {
    let target = target.split('?').next().unwrap_or("");
    match target.strip_prefix("http://") {
        Some(rest) => rest.find('/').map_or("/", |start| &rest[start..]),
        None => target,
    }
}

fn kernel_version() -> String {
    // SAFETY: zeros are such a structure, and the kernel ends each of its names with a zero.
    let [name, release, version] = unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        libc::uname(&mut names);
        [names.sysname, names.release, names.version]
            .map(|it| CStr::from_ptr(it.as_ptr()).to_string_lossy().into_owned())
    };
    let text = if release.ends_with("-baton") { version } else { format!("{name} {release}") };
    text.chars().filter(|it| it.is_ascii() && !it.is_ascii_control() && *it != '\'').collect()
}

/// Only the files at the top of the directory are served. Each goes as plain bytes, so that none
/// runs in a browser.
fn file(name: &str) -> Option<Page> {
    let name: Vec<u8> = percent_decode_str(name).collect();
    let path = PathBuf::from(OsStr::from_bytes(Some(&name).filter(|it| !it.contains(&b'/'))?));
    let size = fs::symlink_metadata(&path).ok().filter(fs::Metadata::is_file)?.len();
    Some(Page {
        status: "200 OK",
        kind: "application/octet-stream",
        body: Body::File(Download::new(path, size)),
    })
}

fn listing() -> io::Result<Page> {
    let mut html = String::from("<!doctype html><title>Files</title><h1>Files</h1><ul>\n");
    for entry in fs::read_dir(".")? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            let name = entry.file_name();
            let text = name
                .to_string_lossy()
                .replace('&', "&amp;")
                .replace('<', "&lt;")
                .replace('>', "&gt;");
            html += &format!(
                "<li><a href=\"{}\">{text}</a>\n",
                percent_encode(name.as_bytes(), NON_ALPHANUMERIC)
            );
        }
    }
    Ok(Page::of(HTML, html + "</ul>\n"))
}
