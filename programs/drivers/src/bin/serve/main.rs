//! A web server with a network card of its own. It knows nothing of hops.
//!
//! | path | gives |
//! | --- | --- |
//! | `/server-status` | the status page, which is also at `/` unless the site has a page there |
//! | `/count` | the number of requests, with no system call |
//! | `/status` | that, the kernel's version and the age of the connection, as JSON |
//! | `/files/`, `/files/NAME` | the files of its directory, as plain bytes |
//! | any other | the site, which is the folder `site` |
//!
//! It polls, and so keeps one CPU busy.

mod card;
mod clients;
mod conditions;
mod connection;
mod download;
mod listing;
mod pages;
mod request;
mod response;
mod slots;

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use smoltcp::iface::{Config, Interface, PollIngressSingleResult, PollResult};
use smoltcp::wire::{EthernetAddress, IpCidr, Ipv4Address};

use self::card::Card;
use self::clients::Clients;
use self::pages::Pages;

/// As QEMU's user network has them.
const ADDRESS: Ipv4Address = Ipv4Address::new(10, 0, 2, 15);
const GATEWAY: Ipv4Address = Ipv4Address::new(10, 0, 2, 2);
/// A longer gap between two rounds is the server's own doing, and is not held against its clients.
const LONGEST_ROUND: Duration = Duration::from_millis(100);
const PACKETS_PER_ROUND: usize = 256;

fn main() -> Result<()> {
    let (mut card, start) = (Card::open()?, Instant::now());
    let mut config = Config::new(EthernetAddress(card.address()).into());
    config.random_seed = random_number();
    let mut interface = Interface::new(config, &mut card, smoltcp::time::Instant::ZERO);
    interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(ADDRESS.into(), 24)]));
    interface.routes_mut().add_default_ipv4_route(GATEWAY)?;
    let (mut clients, mut pages) = (Clients::new(), Pages::new(random_number()));
    keep_heap();
    println!("serving on {ADDRESS}");

    let (mut last_round, mut running_time) = (start, Duration::ZERO);
    loop {
        let now = Instant::now();
        running_time += (now - last_round).min(LONGEST_ROUND);
        last_round = now;
        let time = smoltcp::time::Instant::from_micros(running_time.as_micros() as i64);
        for _ in 0..PACKETS_PER_ROUND {
            let outcome = interface.poll_ingress_single(time, &mut card, &mut clients.sockets);
            if !clients.accept(running_time) || outcome == PollIngressSingleResult::None {
                break;
            }
        }
        clients.advance(&mut pages, running_time);
        while interface.poll_egress(time, &mut card, &mut clients.sockets) != PollResult::None {}
        card.flush();
    }
}

/// A number that differs from start to start, even on a machine with no source of randomness.
fn random_number() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}

/// Takes all the memory that responses can need, and keeps it. So no request has to wait for a
/// system call to allocate, and none fails when the machine's memory is full.
fn keep_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only tune the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_MAX, 0);
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
    }
    std::hint::black_box(Vec::<u8>::with_capacity(3 << 20));
}
