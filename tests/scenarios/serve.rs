//! The web server, while kernels come and go.

use std::io::Read;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use baton::inspect::{self, Dump};
use baton::machine::Machine;
use baton::qemu::Config;
use baton::serve::clients::{Client, Crowd};
use baton::shell::{pattern_crc, word_after};
use baton::{images, released, serve};

use crate::tool::{Terminal, finish, tool};
use crate::{CORE_IMAGE, MIB, PROBE, PROJECT, Scenario, assert_has, toolbox};

const MEMORY: u64 = 128 * MIB;
const CLIENT_PAUSE: Duration = Duration::from_millis(100);

pub struct Server {
    pub machine: Machine,
    pub address: SocketAddr,
}

pub fn boot(files: &[(&str, &[u8])]) -> Result<Server> {
    let initrd = Some(images::initrd_with(&PROJECT, files)?);
    start(Config { initrd, memory: Some(MEMORY), ..Config::from_flags("--cpus 2")? })
}

fn start(mut config: Config) -> Result<Server> {
    config.ram_file = true;
    serve::equip(&PROJECT, &mut config)?;
    let mut machine = Machine::boot(&PROJECT, &config)?;
    Ok(Server { address: serve::start(&mut machine)?, machine })
}

/// Sends bytes that no machine has seen, and says whether the card writes them to memory.
fn reaches_memory(machine: &Machine, client: &mut Client) -> Result<bool> {
    let mark = format!("GET /{:032x}", fastrand::u128(..));
    client.send(&mark)?;
    let (ram, mut bytes) = (Dump::shared_ram(machine.instance())?, vec![0; MEMORY as usize]);
    let deadline = Instant::now() + Duration::from_secs(1);
    loop {
        let is_last = Instant::now() > deadline;
        ram.read(0, &mut bytes)?;
        let has_mark = memchr::memmem::find(&bytes, mark.as_bytes()).is_some();
        if has_mark || is_last {
            return Ok(has_mark);
        }
    }
}

pub fn connected(address: SocketAddr) -> Result<Client> {
    let mut client = Client::connect(address)?;
    client.get("/count")?;
    Ok(client)
}

pub fn through_hops(hops: u64) -> Result<()> {
    const SIZE: u64 = 24 * MIB;
    let hangs = fs::read(toolbox::FOLDER.join("hangs"))?;
    let Server { mut machine, address } = boot(&[("probe", &PROBE), ("hangs", &hangs)])?;
    machine.write_files()?;
    machine.run(&format!("fill big {SIZE} --seed 7"))?;
    let crowd = Crowd::gather(address, 64, CLIENT_PAUSE)?;
    let mut download = Client::connect(address)?;
    assert_eq!(download.ask("/files/big")?.length, SIZE);
    let (mut crc, mut watcher) = (crc32fast::Hasher::new(), Client::connect(address)?);

    let good_hop = |hop: u64| vec![["kexec teal.bzImage", "kexec baton.bzImage"][hop as usize % 2]];
    let mut steps: Vec<_> = (0..hops).map(good_hop).collect();
    steps.insert(1, vec!["kexec hangs --append watchdog=1"]);
    steps.insert(3, vec!["kexec probe", "fault panic"]);
    let share = SIZE.div_ceil(steps.len() as u64);
    for (step, lines) in (0..).zip(steps) {
        let mut piece = vec![0; share.min(SIZE - step * share) as usize];
        // The download goes on during the step, and no further until the next.
        let output = thread::scope(|scope| {
            let reader = scope.spawn(|| anyhow::Ok(download.0.read_exact(&mut piece)?));
            let output: Result<String> = lines.iter().map(|line| machine.run(line)).collect();
            reader.join().unwrap().and(output)
        })?;
        let is_bad = lines.iter().any(|line| !line.ends_with(".bzImage"));
        assert_eq!(output.contains("recovered from a crash"), is_bad, "{output}");
        crc.update(&piece);
        machine.poison()?;
        let uname = machine.run("uname")?;
        let hop = format!("hop {}", word_after(&uname, "hop ")?);
        assert!(watcher.status()?.kernel.ends_with(&hop), "{uname}");
    }
    assert_eq!(crc.finalize(), pattern_crc(SIZE, 7));
    let seen = crowd.disperse()?;
    assert!(seen.kernels.len() as u64 > hops / 2, "{:?}", seen.kernels);
    machine.run("crash clear")?;
    machine.finish()
}

#[test]
fn clients_keep_their_connections_through_hops_a_hang_and_a_crash() -> Result<()> {
    through_hops(4)
}

#[test]
fn a_bad_request_is_refused_and_holds_up_nobody() -> Result<()> {
    let Server { mut machine, address } = boot(&[])?;
    let (mut bystander, mut stalled) = (connected(address)?, Client::connect(address)?);
    stalled.send("GET /count HT")?;
    let many_headers = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(100));
    for (request, status) in [
        ("\x01\x02 nonsense\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a b\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a:b\r\n\r\n", 400),
        ("GET / HTTP/1.0\r\nContent-Length: +0\r\n\r\n", 400),
        ("GET / HTTP/1.0\r\nContent-Length: 0, 1\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip\r\n\r\n", 400),
        ("GET / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip, chunked\r\n\r\n", 501),
        ("GET /%zz HTTP/1.0\r\n\r\n", 400),
        ("GET /?a#b HTTP/1.0\r\n\r\n", 400),
        ("GET / HTTP/1.0\r\nContent-Length: ,0\r\n\r\n", 400),
        ("GET count HTTP/1.0\r\n\r\n", 400),
        ("GET / HTTP/2.0\r\n\r\n", 505),
        ("POST / HTTP/1.0\r\n\r\n", 405),
        ("BREW / HTTP/1.0\r\n\r\n", 501),
        ("GET / HTTP/1.0\r\nContent-Length: 5\r\n\r\nhello", 413),
        ("HEAD / HTTP/1.0\r\nContent-Length: 5\r\n\r\nhello", 413),
        ("GET HTTP://a/%63ount HTTP/1.0\r\nContent-Length: 00\r\n\r\n", 200),
        ("\r\nGET /count HTTP/1.2\r\nHost: [::1]:80\r\nConnection: close\r\n\r\n", 200),
        (&format!("GET /{}", "a".repeat(9000)), 414),
        (&format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(9000)), 431),
        (&many_headers, 431),
        ("GET /files/..%2fdev%2fiommu HTTP/1.0\r\n\r\n", 404),
    ] {
        let mut client = Client::connect(address)?;
        client.send(request)?;
        let head = client.read_head()?;
        assert_eq!(head.status, status, "{request:.40}");
        assert!(head.field("Date").is_some_and(|date| date.ends_with(" GMT")));
        let length = if request.starts_with("HEAD") { 0 } else { head.length };
        assert_eq!(client.0.read_to_end(&mut Vec::new())? as u64, length);
        bystander.get("/count")?;
    }
    assert_eq!(stalled.read_head()?.status, 408);

    // More clients than there are sockets, none of which finishes its request.
    let mut idlers = Vec::new();
    for _ in 0..120 {
        idlers.push(Client::connect(address)?);
        idlers.last_mut().unwrap().send("GET")?;
        bystander.get("/count")?;
    }
    // And as many that have been served, and stay.
    for _ in 0..120 {
        idlers.push(connected(address)?);
        bystander.get("http://baton/count")?;
    }

    machine.run("put \"<img src=x>&\" text")?;
    let listing = bystander.get("/files/")?;
    assert_has(&listing, "<a href=\"%3Cimg%20src%3Dx%3E%26\">&lt;img src=x&gt;&amp;</a>");
    assert_eq!(bystander.get("/files/%3Cimg%20src%3Dx%3E%26")?, "text");
    assert_has(&bystander.get("/")?, "<canvas");
    machine.shut_down()
}

#[test]
fn a_download_is_cut_short_if_its_file_is_replaced() -> Result<()> {
    let Server { mut machine, address } = boot(&[])?;
    // It has to be larger than the buffers on the way.
    machine.run("fill big 16M --seed 1")?;
    let mut client = Client::connect(address)?;
    let head = client.ask("/files/big")?;
    client.0.read_exact(&mut [0])?;
    machine.run("kexec teal.bzImage")?;
    machine.run("fill big 16M --seed 2")?;
    let rest = client.0.read_exact(&mut vec![0; head.length as usize - 1]);
    assert!(rest.is_err());
    machine.shut_down()
}

#[test]
fn a_long_list_of_files_needs_no_free_memory_and_holds_up_nobody() -> Result<()> {
    const FILES: usize = 20_000;
    let script: String = (0..FILES).map(|n| format!("fill {n:0200} 0\n")).collect();
    let initrd = Some(images::initrd_with(&PROJECT, &[("rc", script.as_bytes())])?);
    let Server { mut machine, address } =
        start(Config { initrd, ..Config::from_flags("--cpus 2 --memory 128M --append rc=rc")? })?;
    let fillers = machine.fill_memory()?;
    let (mut reader, mut bystander) = (connected(address)?, connected(address)?);
    let head = reader.ask("/files/")?;
    bystander.status()?;
    let listing = String::from_utf8(reader.read_body(&head)?)?;
    assert!(listing.matches("<li>").count() > FILES + fillers && listing.ends_with("</ul>\n"));
    reader.status().map(drop)
}

#[test]
fn a_card_that_would_bypass_the_iommu_is_not_offered() -> Result<()> {
    for (old, new, cause) in [
        ("iommu_platform=on,", "", "iommu_platform=on"),
        ("q35", "q35,default-bus-bypass-iommu=on", "outside the IOMMU's scope"),
    ] {
        let mut config = Config::from_flags("--cpus 2")?;
        serve::equip(&PROJECT, &mut config)?;
        for arg in &mut config.qemu_args {
            *arg = arg.to_string_lossy().replace(old, new).into();
        }
        let mut machine = Machine::boot(&PROJECT, &config)?;
        assert_has(&machine.boot_log, cause);
        assert!(!machine.run("devices")?.contains("vfio0") && serve::start(&mut machine).is_err());
    }
    Ok(())
}

#[test]
fn the_card_stops_when_its_program_is_killed_and_serves_the_next() -> Result<()> {
    let Server { mut machine, address } = boot(&[])?;
    let [mut before, mut after] = [connected(address)?, connected(address)?];
    machine.run("kexec teal.bzImage")?;
    assert!(reaches_memory(&machine, &mut before)?);
    machine.run("kill 1")?;
    assert!(!reaches_memory(&machine, &mut after)?);
    machine.poison()?;
    let address = serve::start(&mut machine)?;
    assert_eq!(Client::connect(address)?.get("/count")?, "1\n");
    machine.shut_down()
}

#[test]
fn it_serves_on_in_rescue_mode() -> Result<()> {
    let Server { mut machine, address } = boot(&[])?;
    let (ram, mut client) = (Dump::shared_ram(machine.instance())?, connected(address)?);
    machine.run("kexec load teal.bzImage")?;
    let (node, mut word) = (inspect::newest(&ram)?.nodes[0].addr() + 4088, [0; 8]);
    ram.read(node, &mut word)?;
    ram.write(node, &[0xff; 8])?;
    machine.expect("kexec exec", "handover refused")?;
    assert_eq!(client.get("/count")?, "2\n");
    ram.write(node, &word)?;
    machine.run("kexec baton.bzImage")?;
    machine.poison()?;
    assert_has(&client.status()?.kernel, "amber");

    machine.run("kexec load teal.bzImage")?;
    ram.write(inspect::newest(&ram)?.nodes[0].addr() + 4088, &[0xff; 8])?;
    machine.expect("kexec exec", "handover refused")?;
    machine.run("kho discard")?;
    assert!(!reaches_memory(&machine, &mut client)?);
    machine.shut_down()
}

/// `image` is a released Baton that adopts devices. Each of the two kernels binds the card once,
/// and the server keeps its connections while they replace each other.
pub fn there_and_back(image: &[u8]) -> Result<()> {
    let released = ("old", crate::released::build_name(image)?);
    let present = ("baton.bzImage", crate::released::present_build_name()?);
    for (kernel, route) in [(None, [&released, &present]), (Some(image), [&present, &released])] {
        let Server { mut machine, address } = start(Config {
            kernel: kernel.map(<[u8]>::to_vec),
            initrd: Some(images::initrd_with(&PROJECT, &[("old", image)])?),
            memory: Some(MEMORY),
            ..Config::from_flags("--cpus 2")?
        })?;
        machine.write_files()?;
        let crowd = Crowd::gather(address, 16, CLIENT_PAUSE)?;
        let mut client = connected(address)?;
        for (hop, (next, build)) in (1..).zip(route.repeat(2)) {
            machine.run(&format!("kexec {next}"))?;
            machine.expect("uname", build)?;
            machine.poison()?;
            assert!(client.status()?.kernel.ends_with(&format!("hop {hop}")));
            assert_eq!(client.get("/files/note")?, "hello, world");
            // The release cannot tell a file from one that has replaced it.
            let head = client.ask("/files/note")?;
            client.read_body(&head)?;
            assert_eq!(head.field("ETag").is_some(), *next != "old");
        }
        crowd.disperse()?;

        // The card's tables have been through both kernels, and must still be undone correctly.
        machine.run("kill 1")?;
        assert!(!reaches_memory(&machine, &mut client)?);
        machine.finish()?;
    }
    Ok(())
}

/// `image` is a Baton that does not adopt devices.
pub fn stops_for(image: &[u8]) -> Result<()> {
    let Server { mut machine, address } = boot(&[("old", image)])?;
    machine.write_files()?;
    let mut client = connected(address)?;
    machine.refuse("kexec old", "--force")?;
    client.get("/count")?;
    machine.expect("kexec old --force", "the successor cannot adopt devices")?;
    assert!(!reaches_memory(&machine, &mut client)?);
    machine.poison()?;
    machine.run("kexec baton.bzImage")?;
    let address = serve::start(&mut machine)?;
    assert_eq!(Client::connect(address)?.get("/files/note")?, "hello, world");
    machine.finish()
}

#[test]
fn a_successor_without_devices_takes_force_and_finds_the_card_quiet() -> Result<()> {
    stops_for(&CORE_IMAGE)?;
    crate::released::build(released::FIRST)?.map_or(Ok(()), |image| stops_for(&image))
}

#[test]
#[ignore = "needs --linux"]
fn linux_takes_the_card_over_and_runs_the_same_server() -> Result<()> {
    let mut config = Config::from_flags("--memory 512M --cpus 2")?;
    crate::linux::PEER.equip(&mut config, false);
    let Server { mut machine, address } = start(config)?;
    machine.write_files()?;
    connected(address)?;
    machine.refuse("kexec linux.bzImage --grow", "--force")?;
    machine.run("kexec linux.bzImage --grow --force")?;
    assert!(!machine.run("warnings")?.contains("DMAR"));
    let address = serve::start(&mut machine)?;
    assert_has(&Client::connect(address)?.status()?.kernel, "Linux 7.");

    // Linux leaves the IOMMU and the card as they are when it jumps.
    machine.run("kexec baton.bzImage")?;
    let address = serve::start(&mut machine)?;
    assert_eq!(Client::connect(address)?.get("/files/note")?, "hello, world");
    machine.finish()
}

#[test]
fn run_prints_a_url_of_the_loopback_and_the_demo_plays() -> Result<()> {
    let mut terminal = Terminal::run(&["--serve"])?;
    let url = word_after(&terminal.greeting, "http://")?.trim_end_matches('/');
    let address: SocketAddr = url.parse()?;
    assert!(address.ip().is_loopback());
    let mut client = connected(address)?;
    terminal.command("kexec teal.bzImage\n")?;
    assert_has(&client.status()?.kernel, "teal");

    let (status, output) = finish(&mut tool(&["demo", "serve"]), b"")?;
    assert_eq!(status, 0, "{output}");
    assert_has(&output, "recovered from a crash");
    Ok(())
}
