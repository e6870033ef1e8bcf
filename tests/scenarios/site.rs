//! A folder of the host as a site.

use std::fs;
use std::path::Path;

use anyhow::Result;
use baton::serve::clients::{Client, Head};
use baton::shell::word_after;

use crate::assert_has;
use crate::serve::connected;
use crate::tool::{Terminal, finish, tool};

fn write(folder: &Path, path: &str, text: &str) -> Result<()> {
    let path = folder.join(path);
    fs::create_dir_all(path.parent().unwrap())?;
    Ok(fs::write(path, text)?)
}

/// The answer to a request for `path` with these further lines in its head.
fn fetch(client: &mut Client, path: &str, fields: &str) -> Result<(Head, String)> {
    client.send(format!("GET {path} HTTP/1.1\r\nHost: baton\r\n{fields}\r\n"))?;
    let head = client.read_head()?;
    let body = String::from_utf8(client.read_body(&head)?)?;
    Ok((head, body))
}

fn host(folder: &Path) -> Result<(Terminal, Client)> {
    let terminal = Terminal::run(&["--serve", "--site", folder.to_str().unwrap()])?;
    let address = word_after(&terminal.greeting, "http://")?.trim_end_matches('/').parse()?;
    Ok((terminal, connected(address)?))
}

fn push(terminal: &Terminal, folder: &Path) -> Result<String> {
    let pid = terminal.child.id().to_string();
    let (status, output) = finish(tool(&["push", "--machine", &pid]).arg(folder), b"")?;
    assert_eq!(status, 0, "{output}");
    Ok(output)
}

#[test]
fn a_folder_is_served_and_push_makes_the_site_equal_to_it() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    for path in ["index.html", "blog/index.html", "blog/a \"ü\".css", "old.png"] {
        write(folder, path, path)?;
    }
    let (mut terminal, mut client) = host(folder)?;
    terminal.command("put sitemap other\r")?;
    for (path, text, kind) in [
        ("/", "index.html", "text/html; charset=utf-8"),
        ("/blog/?page=2", "blog/index.html", "text/html; charset=utf-8"),
        ("/blog/a%20%22%C3%BC%22.css", "blog/a \"ü\".css", "text/css; charset=utf-8"),
        ("/old.png", "old.png", "image/png"),
        ("/files/sitemap", "other", "application/octet-stream"),
    ] {
        let (head, body) = fetch(&mut client, path, "")?;
        assert_eq!((head.field("Content-Type"), &body[..]), (Some(kind), text));
    }
    assert_eq!(fetch(&mut client, "/blog?a", "")?.0.field("Location"), Some("./blog/?a"));
    for path in ["/none", "/../sitemap", "/%2e%2e/sitemap", "/blog%2findex.html", "/old.png/"] {
        assert_eq!(fetch(&mut client, path, "")?.0.status, 404, "{path}");
    }
    assert_has(&client.get("/server-status")?, "<canvas");

    fs::remove_file(folder.join("old.png"))?;
    write(folder, "index.html", "INDEX.HTML")?;
    write(folder, "count", "hidden")?;
    let output = push(&terminal, folder)?;
    assert_has(&output, "2 file(s) sent, 2 unchanged, 1 removed");
    assert_has(&output, "the server has its own /count");
    assert_eq!(client.get("/")?, "INDEX.HTML");
    assert_ne!(client.get("/count")?, "hidden");
    assert_eq!(fetch(&mut client, "/old.png", "")?.0.status, 404);

    assert_has(&push(&terminal, tempfile::tempdir()?.path())?, "4 removed");
    assert_has(&client.get("/")?, "<canvas");
    assert_eq!(client.get("/files/sitemap")?, "other");
    Ok(())
}

#[test]
fn tags_and_ranges_hold_across_a_hop_until_the_file_is_replaced() -> Result<()> {
    let folder = tempfile::tempdir()?;
    write(folder.path(), "a", "0123456789")?;
    let (mut terminal, mut client) = host(folder.path())?;
    let tag = fetch(&mut client, "/a", "")?.0.field("ETag").unwrap().to_owned();
    terminal.command("kexec teal.bzImage\r")?;
    for (fields, status, text) in [
        (format!("If-None-Match: \"x\", W/{tag}"), 304, ""),
        (format!("If-Match: W/{tag}"), 412, "412 Precondition Failed\n"),
        (format!("If-Range: {tag}\r\nRange: bytes=2-4"), 206, "234"),
        ("If-Range: \"x\"\r\nRange: bytes=2-4".into(), 200, "0123456789"),
        ("If-None-Match: \"a,*,b\", W/*".into(), 200, "0123456789"),
        ("Range: bytes=-3".into(), 206, "789"),
        ("Range: bytes=8-99999999999999999999999".into(), 206, "89"),
        ("Range: bytes=4-2".into(), 200, "0123456789"),
        ("Range: bytes=10-".into(), 416, "416 Range Not Satisfiable\n"),
    ] {
        let (head, body) = fetch(&mut client, "/a", &format!("{fields}\r\n"))?;
        assert_eq!((head.status, &body[..]), (status, text), "{fields}");
    }
    let head = fetch(&mut client, "/a", "Range: bytes=7-\r\n")?.0;
    assert_eq!(head.field("Content-Range"), Some("bytes 7-9/10"));

    let mut tags = vec![tag];
    for line in ["put site/a abcdefghij", "put b ABCDEFGHIJ", "mv b site/a"] {
        terminal.command(&format!("{line}\r"))?;
        tags.push(fetch(&mut client, "/a", "")?.0.field("ETag").unwrap().to_owned());
    }
    assert!(tags[0] != tags[1] && tags[1] == tags[2] && tags[2] != tags[3], "{tags:?}");
    Ok(())
}
