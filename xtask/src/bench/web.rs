//! The web server under load from `wrk`, with hops and without.

use std::net::SocketAddr;
use std::process::Command;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::GIB;
use super::results::{Other, Results, Series};
use super::subject::{PAUSE, config, time};
use crate::images::KERNEL;
use crate::linux::{self, Peer};
use crate::machine::Machine;
use crate::project::Project;
use crate::qemu::Config;
use crate::serve::{self, clients::Client};
use crate::setup::{self, Need};
use crate::shell::{number_after, word_after};

const WRK: Need = Need { provides: &["wrk"], packages: ["wrk"; 3] };

/// One sample for each run of `wrk`.
#[derive(Default)]
struct Runs {
    per_second: Series,
    longest: Series,
}

impl Runs {
    /// Has one connection ask for the counter while `meanwhile` runs. `wrk` leaves out a request
    /// that is unanswered at its end, so it goes on for longer than TCP takes to send one again.
    fn add(&mut self, address: SocketAddr, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut wrk = Command::new(WRK.provides[0]);
        wrk.args(["-t1", "-c1", "-d2s", "--latency", &format!("http://{address}/count")]);
        let report = thread::scope(|scope| {
            let load = scope.spawn(|| setup::output(&mut wrk));
            meanwhile()?;
            ensure!(!load.is_finished(), "the host is too slow: the hop has outlasted the load");
            load.join().expect("it only waits for wrk")
        })?;
        ensure!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "{report}");
        self.per_second.push(number_after(&report, "Requests/sec:")?);
        self.longest.push(longest_latency(&report).with_context(|| format!("wrk said {report}"))?);
        Ok(())
    }

    fn report(self, results: &mut Results, key: &str, title: &str) {
        let key = format!("serve-{key}");
        results.rates.push(Other::new(&key, &format!("{title}: requests/s"), self.per_second));
        results.others.push(Other::new(&key, &format!("{title}: longest response"), self.longest));
    }
}

/// In milliseconds. The row has the mean, the deviation and the maximum, each with its unit.
fn longest_latency(report: &str) -> Option<f64> {
    let word = report.split_once("Latency")?.1.split_whitespace().nth(2)?;
    [("us", 1e-3), ("ms", 1.0), ("s", 1e3)]
        .into_iter()
        .find_map(|(unit, millis)| Some(word.strip_suffix(unit)?.parse::<f64>().ok()? * millis))
}

fn boot(project: &Project, accel: &str, peer: Option<&Peer>) -> Result<Machine> {
    setup::ensure_installed(project, &[WRK])?;
    let mut config = Config { cpus: 2, ..config(GIB, accel)? };
    if let Some(peer) = peer {
        peer.equip(&mut config, true);
    }
    serve::equip(project, &mut config)?;
    Machine::boot(project, &config)
}

pub fn on_baton(project: &Project, accel: &str, rounds: usize, to: &mut Results) -> Result<()> {
    let mut machine = boot(project, accel, None)?;
    let address = serve::start(&mut machine)?;
    let (mut calm, mut hopping, mut blackout) = <(Runs, Runs, Series)>::default();
    Runs::default().add(address, || Ok(()))?;
    for _ in 0..rounds {
        calm.add(address, || Ok(()))?;
        machine.run(&format!("kexec load {KERNEL}"))?;
        hopping.add(address, || {
            blackout.push(time(&mut machine, "kexec exec", 2 * PAUSE)?.0);
            Ok(())
        })?;
    }
    calm.report(to, "calm", "serve");
    hopping.report(to, "hop", "serve with a hop");
    to.others.push(Other::new("serve-blackout", "the blackout of those hops", blackout));
    Ok(())
}

/// There a kexec ends the server, and the bench starts it again.
pub fn on_linux(
    project: &Project,
    accel: &str,
    peer: &Peer,
    rounds: usize,
    to: &mut Results,
) -> Result<()> {
    let mut machine = boot(project, accel, Some(peer))?;
    let address = serve::start(&mut machine)?;
    let (mut calm, mut outage) = <(Runs, Series)>::default();
    for _ in 0..rounds {
        Runs::default().add(address, || Ok(()))?;
        calm.add(address, || Ok(()))?;
        machine.run(&format!("kexec load {}", linux::IMAGE))?;
        let start = Instant::now();
        machine.run("kexec exec")?;
        let count = Client::connect(serve::start(&mut machine)?)?.get("/count")?;
        outage.push(start.elapsed().as_secs_f64() * 1e3);
        ensure!(word_after(&count, "")? == "1", "the server has outlived the kexec");
    }
    calm.report(to, "linux", "serve on Linux");
    to.others.push(Other::new("serve-outage", "Linux: from a kexec to a new server", outage));
    Ok(())
}

/// The speed of a large download: alone, on a CPU shared with a program that spins, and on Linux.
pub fn downloads(
    project: &Project,
    accel: &str,
    peer: Option<&Peer>,
    rounds: usize,
) -> Result<Vec<Other>> {
    const SIZE: usize = 32 << 20;
    let mut rows = Vec::new();
    for (key, title, peer) in
        [("alone", "a download", None), ("shared", "a download beside a spinning program", None)]
            .into_iter()
            .chain(peer.map(|peer| ("linux", "a download on Linux", Some(peer))))
    {
        let mut config = Config { cpus: 2, ..config(GIB, accel)? };
        if let Some(peer) = peer {
            peer.equip(&mut config, true);
            config.initrd = Some(
                [&peer.initrd[..], &baton_boot::cpio::write([("big", &vec![7; SIZE][..])])]
                    .concat(),
            );
        }
        serve::equip(project, &mut config)?;
        let mut machine = Machine::boot(project, &config)?;
        let mut client = Client::connect(serve::start(&mut machine)?)?;
        if peer.is_none() {
            machine.run(&format!("fill big {SIZE}"))?;
        }
        if key == "shared" {
            machine.run("start pause 1000000")?;
        }
        let mut speed = Series::default();
        for _ in 0..rounds {
            let (start, head) = (Instant::now(), client.ask("/files/big")?);
            ensure!(client.read_body(&head)?.len() == SIZE, "the file is not served");
            speed.push((SIZE >> 20) as f64 / start.elapsed().as_secs_f64());
        }
        rows.push(Other::new(&format!("download-{key}"), &format!("{title}: MiB/s"), speed));
    }
    Ok(rows)
}
