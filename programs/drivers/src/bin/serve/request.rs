//! Reading the head of a request, and refusing what RFC 9110 and 9112 say is to be refused.

use httparse::Header;
use percent_encoding::percent_decode_str;

use crate::response::Status;

pub const MAX_HEAD: usize = 8 << 10;
pub const MAX_FIELDS: usize = 64;
/// The methods of HTTP that no page allows.
const OTHER_METHODS: [&str; 7] = ["POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH"];

/// A `GET` or a `HEAD` with no content.
pub struct Request<'a> {
    /// How many bytes the head has.
    pub len: usize,
    pub wants_body: bool,
    pub is_http_1_0: bool,
    /// As it was sent. It starts with a slash.
    pub path: &'a str,
    /// With its question mark, or empty.
    pub query: &'a str,
    fields: &'a [Header<'a>],
}

impl<'a> Request<'a> {
    /// The request at the start of `bytes`, or `None` if its head is not whole yet.
    pub fn parse(bytes: &'a [u8], fields: &'a mut [Header<'a>]) -> Result<Option<Self>, Status> {
        let mut head = httparse::Request::new(fields);
        let len = match head.parse(bytes) {
            Ok(httparse::Status::Complete(len)) => len,
            Ok(_) if bytes.len() < MAX_HEAD => return Ok(None),
            Ok(_) if head.method.is_none() => return Err(Status::NOT_IMPLEMENTED),
            Ok(_) if !bytes.contains(&b'\n') => return Err(Status::URI_TOO_LONG),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => return Err(Status::FIELDS_TOO_LARGE),
            Err(httparse::Error::Version) if !bytes.contains(&b'\n') && bytes.len() < MAX_HEAD => {
                return Ok(None);
            }
            Err(httparse::Error::Version) if version_in(bytes).is_some() => {
                return Err(Status::VERSION_NOT_SUPPORTED);
            }
            Err(_) => return Err(Status::BAD_REQUEST),
        };
        let (method, target) = (head.method.unwrap_or(""), head.path.unwrap_or(""));
        let (target, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let mut request = Self {
            len,
            wants_body: method != "HEAD",
            is_http_1_0: head.version == Some(0),
            path: "",
            query,
            fields: head.headers,
        };
        request.check_host()?;
        let has_content = request.has_content()?;
        match method {
            "GET" | "HEAD" if query.contains('#') => return Err(Status::BAD_REQUEST),
            "GET" | "HEAD" if has_content => return Err(Status::CONTENT_TOO_LARGE),
            "GET" | "HEAD" => request.path = path_of(target)?,
            _ if OTHER_METHODS.contains(&method) => return Err(Status::METHOD_NOT_ALLOWED),
            _ => return Err(Status::NOT_IMPLEMENTED),
        }
        Ok(Some(request))
    }

    /// The value of each field with this name.
    pub fn values(&self, name: &'static str) -> impl Iterator<Item = &'a [u8]> {
        let fields = self.fields.iter().filter(move |it| it.name.eq_ignore_ascii_case(name));
        fields.map(|it| it.value.trim_ascii())
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.values(name).next().is_some()
    }

    /// The items of all fields with this name, which are lists.
    pub fn items(&self, name: &'static str) -> impl Iterator<Item = &'a [u8]> {
        let items = self.values(name).flat_map(|value| {
            let mut is_quoted = false;
            value.split(move |byte| {
                is_quoted ^= *byte == b'"';
                *byte == b',' && !is_quoted
            })
        });
        items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    }

    pub fn is_last(&self) -> bool {
        self.is_http_1_0 || self.items("Connection").any(|it| it.eq_ignore_ascii_case(b"close"))
    }

    /// The parts of the path between its slashes, with their escapes undone.
    pub fn segments(&self) -> Vec<Vec<u8>> {
        self.path.split('/').skip(1).map(|part| percent_decode_str(part).collect()).collect()
    }

    /// HTTP/1.1 demands one `Host`, even of a server with one site.
    fn check_host(&self) -> Result<(), Status> {
        let mut hosts = self.values("Host");
        let is_valid = match (hosts.next(), hosts.next()) {
            (None, _) => self.is_http_1_0,
            (Some(host), None) => str::from_utf8(host).is_ok_and(is_authority),
            _ => false,
        };
        if is_valid { Ok(()) } else { Err(Status::BAD_REQUEST) }
    }

    /// Whether content follows the head. It is an error if its end could not be found.
    fn has_content(&self) -> Result<bool, Status> {
        let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
        if self.has("Transfer-Encoding") {
            let codings = || self.items("Transfer-Encoding");
            let ends_well = codings().last().is_some_and(is_chunked)
                && codings().filter(|coding| is_chunked(coding)).count() == 1;
            return if !ends_well || self.is_http_1_0 || self.has("Content-Length") {
                Err(Status::BAD_REQUEST)
            } else if codings().count() > 1 {
                Err(Status::NOT_IMPLEMENTED)
            } else {
                Ok(true)
            };
        }
        let lengths = self.values("Content-Length").flat_map(|it| it.split(|byte| *byte == b','));
        let mut lengths = lengths.map(|it| number(it.trim_ascii()));
        match lengths.next() {
            None => Ok(false),
            Some(Some(first)) if lengths.all(|other| other == Some(first)) => Ok(first > 0),
            _ => Err(Status::BAD_REQUEST),
        }
    }
}

/// The value of one or more decimal digits. One that is too large counts as the largest.
pub fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        Some(sum.saturating_mul(10).saturating_add(char::from(*digit).to_digit(10)?.into()))
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// Where the three characters of the version, such as `1.1`, stand in the first line of `head`.
fn version_in(head: &[u8]) -> Option<usize> {
    let line = &head[..head.iter().position(|byte| *byte == b'\n')?];
    match line.strip_suffix(b"\r").unwrap_or(line) {
        [before @ .., b'0'..=b'9', b'.', b'0'..=b'9'] if before.ends_with(b" HTTP/") => {
            Some(before.len())
        }
        _ => None,
    }
}

/// A later version 1 has to be treated as 1.1, which is the last that `httparse` knows.
pub fn lower_minor_version(head: &mut [u8]) {
    if let Some(at) = version_in(head).filter(|at| head[*at] == b'1') {
        head[at + 2] = head[at + 2].min(b'1');
    }
}

/// The path in a target without its query. A request may name a whole URL, as it would to a proxy.
fn path_of(target: &str) -> Result<&str, Status> {
    let path = match target.split_once("://").filter(|_| !target.starts_with('/')) {
        None => target,
        Some((scheme, _)) if !scheme.eq_ignore_ascii_case("http") => {
            return Err(Status::MISDIRECTED_REQUEST);
        }
        Some((_, rest)) => match rest.split_at(rest.find('/').unwrap_or(rest.len())) {
            (host, _) if host.is_empty() || host.starts_with(':') || !is_authority(host) => "",
            (_, "") => "/",
            (_, path) => path,
        },
    };
    let is_valid = path.starts_with('/') && !path.contains('#') && has_whole_escapes(path);
    if is_valid { Ok(path) } else { Err(Status::BAD_REQUEST) }
}

fn has_whole_escapes(text: &str) -> bool {
    let is_hex = |digits: &[u8]| digits.iter().all(u8::is_ascii_hexdigit);
    text.split('%').skip(1).all(|rest| rest.as_bytes().get(..2).is_some_and(is_hex))
}

/// Whether `text` is a host, with or without a port, as RFC 3986 has them.
fn is_authority(text: &str) -> bool {
    let has_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let host = text.rsplit_once(':').filter(has_port).map_or(text, |(host, _)| host);
    let is_allowed = |it: char| it.is_ascii_alphanumeric() || "-._~%!$&'()*+,;=".contains(it);
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => host.chars().all(is_allowed) && has_whole_escapes(host),
    }
}
