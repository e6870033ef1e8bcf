//! A web server with a network card of its own. It knows nothing of hops.
//!
//! | path | gives |
//! | --- | --- |
//! | `/` | the status page |
//! | `/count` | the number of requests, with no system call |
//! | `/status` | that, the kernel's version and the age of the connection, as JSON |
//! | `/files/`, `/files/NAME` | the files of its directory |
//!
//! It polls, and so keeps one CPU busy.

mod card;
mod connection;
mod download;
mod pages;

use std::time::{Duration, Instant};

use anyhow::Result;
use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::wire::{EthernetAddress, IpCidr, Ipv4Address};

use self::card::Card;
use self::connection::Connection;
use self::pages::Site;

/// As QEMU's user network has them.
const ADDRESS: Ipv4Address = Ipv4Address::new(10, 0, 2, 15);
const GATEWAY: Ipv4Address = Ipv4Address::new(10, 0, 2, 2);
const CONNECTIONS: usize = 96;
/// A longer gap between two rounds is the server's own doing, and is not held against its clients.
const LONGEST_ROUND: Duration = Duration::from_millis(100);

fn main() -> Result<()> {
    keep_heap();
    let (mut card, start) = (Card::open()?, Instant::now());
    let config = Config::new(EthernetAddress(card.address()).into());
    let mut interface = Interface::new(config, &mut card, smoltcp::time::Instant::ZERO);
    interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(ADDRESS.into(), 24)]));
    interface.routes_mut().add_default_ipv4_route(GATEWAY)?;
    let mut sockets = SocketSet::new(Vec::new());
    let mut connections: Vec<_> = (0..CONNECTIONS).map(|_| Connection::new(&mut sockets)).collect();
    let mut site = Site::new();
    println!("serving on {ADDRESS}");

    let (mut last_round, mut running_time) = (start, Duration::ZERO);
    loop {
        let now = Instant::now();
        running_time += (now - last_round).min(LONGEST_ROUND);
        last_round = now;
        let time = smoltcp::time::Instant::from_micros(running_time.as_micros() as i64);
        interface.poll(time, &mut card, &mut sockets);
        for connection in &mut connections {
            connection.advance(&mut sockets, &mut site, running_time);
        }
        connection::make_room(&mut connections, &mut sockets, running_time);
    }
}

/// Takes the heap's memory now and keeps it, so that no request has to wait for a system call.
fn keep_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only tune the allocator.
    unsafe {
        libc::mallopt(libc::M_TOP_PAD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
    }
}
