//! Conditional requests and ranges, as in sections 13 and 14 of RFC 9110.
//!
//! No page has a date of its last change, so the conditions on dates are ignored.

use std::ops::Range;

use crate::request::{Request, number};
use crate::response::Status;

/// The status for a request whose conditions do not hold of a page with the entity tag `tag`.
pub fn unmet(request: &Request<'_>, tag: Option<&str>) -> Option<Status> {
    let is_tag = |item: &[u8]| item == b"*" || Some(item) == tag.map(str::as_bytes);
    let is_weakly_tag =
        |item: &[u8]| item != b"W/*" && is_tag(item.strip_prefix(b"W/").unwrap_or(item));
    if request.has("If-Match") && !request.items("If-Match").any(is_tag) {
        Some(Status::PRECONDITION_FAILED)
    } else {
        request.items("If-None-Match").any(is_weakly_tag).then_some(Status::NOT_MODIFIED)
    }
}

/// The part of a file of `size` bytes that the request asks for. It is empty if the file has no such
/// part. `None` stands for the whole file, which is also a valid answer to several ranges.
pub fn range(request: &Request<'_>, tag: Option<&str>, size: u64) -> Option<Range<u64>> {
    let is_current = request.values("If-Range").all(|it| Some(it) == tag.map(str::as_bytes));
    let mut ranges = request.items("Range");
    let (Some(range), None) = (ranges.next(), ranges.next()) else { return None };
    let (unit, range) = str::from_utf8(range).ok()?.split_once('=')?;
    if !(request.wants_body && is_current && size > 0 && unit.eq_ignore_ascii_case("bytes")) {
        return None;
    }
    let position = |text: &str| number(text.as_bytes());
    match range.split_once('-')? {
        ("", count) => Some(size.saturating_sub(position(count)?)..size),
        (first, "") => Some(position(first)?..size),
        (first, last) => {
            let (first, last) = (position(first)?, position(last)?);
            (first <= last).then(|| first..size.min(last.saturating_add(1)))
        }
    }
}
