//! The page for each path.

use std::ffi::{CStr, OsStr};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Instant;

use crate::conditions;
use crate::download::Download;
use crate::listing::Listing;
use crate::request::Request;
use crate::response::{Body, HTML, Page, Status, TEXT};
use crate::slots::Slots;

const STATUS_PAGE: &str =
    concat!(include_str!("status.html"), "<script>\n", include_str!("status.js"), "</script>\n");
const SITE: &[u8] = b"site";
const INDEX: &[u8] = b"index.html";
/// A file that is sent as this does not run in a browser.
const PLAIN_BYTES: &str = "application/octet-stream";
const OPEN_DOWNLOADS: usize = 10;
const OPEN_LISTINGS: usize = 6;

pub struct Pages {
    requests: u64,
    /// It goes into each entity tag. Baton notes the time of a write only while a program runs, so
    /// a tag from an earlier start of the server cannot be trusted.
    salt: u64,
    downloads: Slots,
    listings: Slots,
}

impl Pages {
    pub fn new(salt: u64) -> Self {
        let [downloads, listings] = [OPEN_DOWNLOADS, OPEN_LISTINGS].map(Slots::new);
        Self { requests: 0, salt, downloads, listings }
    }

    /// `opened` is when the request's connection was.
    pub fn answer(&mut self, request: &Request<'_>, opened: Instant) -> Page {
        self.requests += 1;
        let (requests, segments) = (self.requests, request.segments());
        let generated = |kind: &str, body: Body| match conditions::unmet(request, None) {
            None => Page::generated(kind, body),
            Some(status) => without_content(status),
        };
        let status_page = || generated(HTML, Body::Text(STATUS_PAGE.into()));
        let found = match segments.iter().map(Vec::as_slice).collect::<Vec<_>>()[..] {
            [b"server-status"] => Ok(status_page()),
            [b"count"] => Ok(generated(TEXT, Body::Text(format!("{requests}\n")))),
            [b"status"] => {
                let (kernel, age) = (kernel_version(), opened.elapsed().as_secs_f64());
                let json =
                    format!(r#"{{"kernel":{kernel:?},"requests":{requests},"age":{age:.3}}}"#);
                Ok(generated("application/json", Body::Text(json)))
            }
            [b"files"] => Ok(redirect_to_folder(request)),
            [b"files", b""] => match self.listings.take() {
                Some(slot) => Listing::new(slot).map(|it| generated(HTML, Body::Listing(it))),
                None => Ok(Page::error(Status::UNAVAILABLE).with("Retry-After", 1)),
            },
            [b"files", name] => {
                self.find(&[name]).map(|file| self.send(file, PLAIN_BYTES, request))
            }
            [b"files", ..] => Err(ErrorKind::NotFound.into()),
            [b""] => match self.of_site(&[b""], request) {
                Err(error) if is_missing(&error) => Ok(status_page()),
                found => found,
            },
            ref path => self.of_site(path, request),
        };
        found.unwrap_or_else(|error| {
            Page::error(if is_missing(&error) { Status::NOT_FOUND } else { Status::INTERNAL_ERROR })
        })
    }

    fn of_site(&self, path: &[&[u8]], request: &Request<'_>) -> io::Result<Page> {
        let path = match path {
            [folder @ .., b""] => [&[SITE], folder, &[INDEX]].concat(),
            _ => [&[SITE], path].concat(),
        };
        match self.find(&path) {
            Ok(file) => {
                let name = OsStr::from_bytes(path[path.len() - 1]);
                let kind = mime_guess::from_path(name).first_raw().unwrap_or(PLAIN_BYTES);
                let charset = if kind.starts_with("text/") { "; charset=utf-8" } else { "" };
                Ok(self.send(file, &format!("{kind}{charset}"), request))
            }
            Err(error) if request.path.ends_with('/') || !is_missing(&error) => Err(error),
            Err(_) => {
                self.find(&[&path, &[INDEX][..]].concat()).map(|_| redirect_to_folder(request))
            }
        }
    }

    /// The file whose path has these parts, none of which may lead elsewhere.
    fn find(&self, parts: &[&[u8]]) -> io::Result<Download> {
        let is_name = |part: &&[u8]| {
            !matches!(*part, b"" | b"." | b"..") && !part.contains(&b'/') && !part.contains(&0)
        };
        if !parts.iter().all(is_name) {
            return Err(ErrorKind::NotFound.into());
        }
        let path: PathBuf = parts.iter().map(|part| OsStr::from_bytes(part)).collect();
        Download::new(path, &self.downloads)
    }

    /// The page with `file`, or with as much of it as the request's conditions call for.
    fn send(&self, mut file: Download, kind: &str, request: &Request<'_>) -> Page {
        let mut hasher = DefaultHasher::new();
        (self.salt, file.version).hash(&mut hasher);
        let tag = file.version.is_exact().then(|| format!("\"{:016x}\"", hasher.finish()));
        let (tag, size) = (tag.as_deref(), file.version.size);
        let page = match (conditions::unmet(request, tag), conditions::range(request, tag, size)) {
            (Some(Status::PRECONDITION_FAILED), _) => {
                return Page::error(Status::PRECONDITION_FAILED);
            }
            (Some(status), _) => without_content(status),
            (None, None) => Page::new(Status::OK, Body::File(file)).with("Content-Type", kind),
            (None, Some(range)) if range.is_empty() => {
                let page = Page::error(Status::RANGE_NOT_SATISFIABLE);
                return page.with("Content-Range", format!("bytes */{size}"));
            }
            (None, Some(range)) => {
                let part = format!("bytes {}-{}/{size}", range.start, range.end - 1);
                file.range = range;
                let page = Page::new(Status::PARTIAL_CONTENT, Body::File(file));
                page.with("Content-Type", kind).with("Content-Range", part)
            }
        };
        let page = page.with("Cache-Control", "no-cache").with("Accept-Ranges", "bytes");
        if let Some(tag) = tag { page.with("ETag", tag) } else { page }
    }
}

/// The page for a request whose conditions do not hold.
fn without_content(status: Status) -> Page {
    if status == Status::NOT_MODIFIED { Page::new(status, Body::None) } else { Page::error(status) }
}

/// The relative links of a folder's page work only if its address ends with a slash.
fn redirect_to_folder(request: &Request<'_>) -> Page {
    let name = request.path.rsplit('/').next().unwrap_or("");
    Page::error(Status::MOVED_PERMANENTLY).with("Location", format!("./{name}/{}", request.query))
}

fn is_missing(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename
    )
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
