//! Clients of `serve`. None ever connects a second time, so a lost connection is an error.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::machine::TIME_OUT;
use crate::shell::number_after;

/// One connection. It reads as what the server sends.
pub struct Client(pub BufReader<TcpStream>);

/// All of a response but its body.
pub struct Head {
    pub status: u16,
    /// It is 0 if the head does not give one.
    pub length: u64,
    text: String,
}

impl Head {
    /// The value of the field with this name.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

/// What `/status` says.
pub struct Status {
    pub kernel: String,
    pub requests: u64,
    /// Of the connection, in seconds.
    pub age: f64,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&address, TIME_OUT)?;
        stream.set_read_timeout(Some(TIME_OUT))?;
        stream.set_write_timeout(Some(TIME_OUT))?;
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        Ok(self.0.get_mut().write_all(bytes.as_ref())?)
    }

    pub fn read_head(&mut self) -> Result<Head> {
        let mut text = String::new();
        while !text.ends_with("\r\n\r\n") {
            ensure!(self.0.read_line(&mut text)? > 0, "the server has closed the connection");
        }
        let status = number_after(&text, "HTTP/1.1 ")?;
        let mut head = Head { status, length: 0, text };
        head.length = head.field("Content-Length").map_or(Ok(0), str::parse)?;
        Ok(head)
    }

    pub fn read_body(&mut self, head: &Head) -> Result<Vec<u8>> {
        let mut body = vec![0; head.length as usize];
        self.0.read_exact(&mut body)?;
        while head.field("Transfer-Encoding").is_some() && self.read_chunk(&mut body)? > 0 {}
        Ok(body)
    }

    /// Adds the next chunk to `body`, and returns its size.
    fn read_chunk(&mut self, body: &mut Vec<u8>) -> Result<usize> {
        let (mut line, start) = (String::new(), body.len());
        self.0.read_line(&mut line)?;
        let size = usize::from_str_radix(line.trim_end(), 16).context("a chunk has no size")?;
        body.resize(start + size + 2, 0);
        self.0.read_exact(&mut body[start..])?;
        ensure!(body.split_off(start + size) == b"\r\n", "a chunk is longer than it says");
        Ok(size)
    }

    /// Asks for `path`, and leaves the body to be read.
    pub fn ask(&mut self, path: &str) -> Result<Head> {
        self.send(format!("GET {path} HTTP/1.1\r\nHost: baton\r\n\r\n"))?;
        self.read_head()
    }

    /// The text at `path`, which has to be there.
    pub fn get(&mut self, path: &str) -> Result<String> {
        let head = self.ask(path)?;
        let body = String::from_utf8(self.read_body(&head)?)?;
        ensure!(head.status == 200, "{path} gives {body}");
        Ok(body)
    }

    pub fn status(&mut self) -> Result<Status> {
        let json: serde_json::Value = serde_json::from_str(&self.get("/status")?)?;
        let read = || {
            Some(Status {
                kernel: json["kernel"].as_str()?.to_owned(),
                requests: json["requests"].as_u64()?,
                age: json["age"].as_f64()?,
            })
        };
        read().with_context(|| format!("/status gives {json}"))
    }
}

/// What clients have seen, none of whose requests has failed.
#[derive(Default)]
pub struct Seen {
    pub requests: u64,
    pub longest: Duration,
    /// Each version that `/status` has named.
    pub kernels: BTreeSet<String>,
}

/// Clients that each ask for `/status` again and again.
pub struct Crowd {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<Seen>>>,
}

impl Crowd {
    /// Each waits for a `pause` between its requests.
    pub fn gather(address: SocketAddr, count: usize, pause: Duration) -> Result<Self> {
        let mut crowd = Self { stop: Arc::default(), threads: Vec::new() };
        for _ in 0..count {
            // QEMU has room for only one connection that it has not accepted yet.
            let mut client = Client::connect(address)?;
            let (first, stop) = (client.status()?, crowd.stop.clone());
            crowd.threads.push(thread::spawn(move || keep_asking(client, first, pause, &stop)));
        }
        Ok(crowd)
    }

    /// Has each make one last request.
    pub fn disperse(mut self) -> Result<Seen> {
        self.stop.store(true, Relaxed);
        let mut all = Seen::default();
        for thread in self.threads.drain(..) {
            let seen = thread.join().map_err(|_| anyhow!("a client has panicked"))?;
            let seen = seen.context("a request has failed")?;
            all.requests += seen.requests;
            all.longest = all.longest.max(seen.longest);
            all.kernels.extend(seen.kernels);
        }
        Ok(all)
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

fn keep_asking(
    mut client: Client,
    mut last: Status,
    pause: Duration,
    stop: &AtomicBool,
) -> Result<Seen> {
    let (mut seen, mut is_last) = (Seen::default(), false);
    while !is_last {
        thread::sleep(pause);
        is_last = stop.load(Relaxed);
        let start = Instant::now();
        let status = client.status()?;
        seen.longest = seen.longest.max(start.elapsed());
        ensure!(
            status.requests > last.requests && status.age >= last.age,
            "the server has started afresh"
        );
        seen.requests += 1;
        seen.kernels.insert(status.kernel.clone());
        last = status;
    }
    Ok(seen)
}
