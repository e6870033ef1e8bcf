//! The bench's results as a table, as JSON and as a chart.

use std::fmt;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use super::Measured;
use super::subject::System;
use crate::images::KERNEL;
use crate::project::Project;
use crate::setup::{self, QEMU};
use crate::svg;

/// Samples, mostly in milliseconds, one for each round. It prints as its median, with the quartiles in brackets.
#[derive(Default)]
pub struct Series(Vec<f64>);

impl Series {
    pub fn push(&mut self, sample: f64) {
        self.0.push(sample);
    }

    /// Round by round, so that a spell of noise on the host cancels out.
    fn combined(&self, other: &Self, combine: fn(f64, f64) -> f64) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(first, second)| combine(*first, *second)).collect())
    }

    fn quantile(&self, share: f64) -> f64 {
        let place = share * (self.0.len() - 1) as f64;
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
        below + (above - below) * place.fract()
    }

    fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    fn to_json(&self) -> Value {
        let [min, q1, median, q3, max] =
            [0.0, 0.25, 0.5, 0.75, 1.0].map(|share| (self.quantile(share) * 1e3).round() / 1e3);
        json!({ "median": median, "q1": q1, "q3": q3, "min": min, "max": max, "samples": self.0.len() })
    }
}

impl fmt::Display for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.median() < 100.0 { 1 + usize::from(self.median() < 1.0) } else { 0 };
        f.pad(&format!(
            "{:.digits$} [{:.digits$}-{:.digits$}]",
            self.median(),
            self.quantile(0.25),
            self.quantile(0.75)
        ))
    }
}

/// A measurement that belongs to no case.
pub struct Other {
    pub key: String,
    pub title: String,
    pub series: Series,
}

impl Other {
    pub fn new(key: &str, title: &str, series: Series) -> Self {
        Self { key: key.into(), title: title.into(), series }
    }
}

fn by_key(rows: &[Other]) -> Value {
    rows.iter().map(|row| (row.key.clone(), row.series.to_json())).collect()
}

pub struct Results {
    setting: String,
    image_bytes: u64,
    pub measured: Vec<Measured>,
    pub others: Vec<Other>,
    /// These are in requests per second.
    pub rates: Vec<Other>,
    /// These are in MiB per second.
    pub speeds: Vec<Other>,
    /// These are in millions of instructions.
    pub counts: Vec<Other>,
    pub round_trip: Series,
    pub empty_jump: Series,
}

impl Measured {
    fn is_linux(&self) -> bool {
        self.system == System::Linux
    }

    /// The time from `kexec exec` to the end of the first command.
    fn until_first_answer(&self) -> f64 {
        self.blackout.combined(&self.first_read, |blackout, read| blackout + read).median()
    }
}

impl Results {
    pub fn new(project: &Project, accel: &str) -> Result<Self> {
        let version = setup::output(Command::new(QEMU.provides[0]).arg("--version"))?;
        let setting = format!(
            "QEMU {} with {accel}, one CPU",
            crate::shell::word_after(&version, "version ")?
        );
        let image_bytes = project.dist.join(KERNEL).metadata()?.len();
        Ok(Self {
            setting,
            image_bytes,
            measured: Vec::new(),
            others: Vec::new(),
            rates: Vec::new(),
            speeds: Vec::new(),
            counts: Vec::new(),
            round_trip: Series::default(),
            empty_jump: Series::default(),
        })
    }

    fn baton(&self, key: &str) -> Option<&Measured> {
        self.measured.iter().find(|row| row.case.key == key && row.system == System::Full)
    }

    /// The full build and the core against each other Baton, and Linux against the core.
    fn ratios_of_builds(&self) -> Vec<(String, f64)> {
        let mut ratios = Vec::new();
        for rival in &self.measured {
            let title = rival.case.title;
            for row in self.measured.iter().filter(|row| row.case.key == rival.case.key) {
                match (&row.system, &rival.system) {
                    (System::Full | System::Core(_), System::Other { name, .. }) => ratios.push((
                        format!(
                            "{} against {name}, blackout and first read: {title}",
                            row.system.name()
                        ),
                        row.until_first_answer() / rival.until_first_answer(),
                    )),
                    (System::Core(_), System::Linux) => ratios.push((
                        format!("Linux against the core: {title}"),
                        rival.blackout.median() / row.blackout.median(),
                    )),
                    _ => {}
                }
            }
        }
        ratios
    }

    /// The comparisons for which both sides were measured.
    fn ratios(&self) -> Vec<(String, f64)> {
        let time = |key: &str| Some(self.baton(key)?.blackout.median());
        let growth = |added: fn(&Measured, &Measured) -> f64| {
            let added = |key: &str| Some(added(self.baton(key)?, self.baton("empty")?));
            Some(added("files-100k")? / added("files-10k")?)
        };
        let against_linux = self.measured.iter().filter(|row| row.is_linux()).map(|linux| {
            (
                format!("Linux against Baton: {}", linux.case.title),
                time(linux.case.key).map(|baton| linux.blackout.median() / baton),
            )
        });
        let with_load = self.measured.iter().filter(|row| row.is_linux()).map(|linux| {
            let both =
                self.baton(linux.case.key).map(|row| row.load.median() + row.blackout.median());
            (
                format!("the same with Baton's load: {}", linux.case.title),
                both.map(|both| linux.blackout.median() / both),
            )
        });
        let other = |key: &str| {
            self.others.iter().find(|row| row.key == key).map(|row| row.series.median())
        };
        let added = |with_hop: &str, calm: &str, blackout: &str| {
            Some((other(with_hop)? - other(calm)?) / other(blackout)?)
        };
        let scaling = [
            (
                "what a load and a hop add to a pause on two CPUs, against its blackout".to_owned(),
                added("pause-2", "calm-2", "blackout-2"),
            ),
            (
                "what a hop adds to the longest response, against its blackout".to_owned(),
                added("serve-hop", "serve-calm", "serve-blackout"),
            ),
            (
                "a program's clock against Linux's".to_owned(),
                other("clock-1").zip(other("clock-linux")).map(|(baton, linux)| baton / linux),
            ),
            (
                "16 GiB against 1 GiB".to_owned(),
                time("empty-16g").zip(time("empty")).map(|(large, small)| large / small),
            ),
            (
                "100,000 files against 10,000: added time".to_owned(),
                growth(|full, empty| {
                    full.blackout.combined(&empty.blackout, |full, empty| full - empty).median()
                }),
            ),
            (
                "100,000 files against 10,000: added metadata".to_owned(),
                growth(|full, empty| full.metadata_kib as f64 - empty.metadata_kib as f64),
            ),
        ];
        against_linux
            .chain(with_load)
            .chain(scaling)
            .filter_map(|(name, ratio)| Some((name, ratio?)))
            .chain(self.ratios_of_builds())
            .collect()
    }

    pub fn to_json(&self) -> Value {
        let cases = self.measured.iter().map(|row| {
            let mut case = json!({
                "case": row.case.key,
                "system": row.system.name(),
                "blackout_ms": row.blackout.to_json(),
                "first_read_ms": row.first_read.to_json(),
                "load_ms": row.load.to_json(),
            });
            if !row.is_linux() {
                case["million_instructions"] = row.instructions.into();
                case["phases_ms"] = row.phases.iter().map(|(name, series)| (name.clone(), series.to_json())).collect();
                case["kib"] = json!({ "handover_metadata": row.metadata_kib, "allocator_metadata": row.allocator_kib, "scratch": row.scratch_kib });
            }
            case
        });
        json!({
            "format": 1,
            "setting": self.setting,
            "image_bytes": self.image_bytes,
            "cases": Value::from_iter(cases),
            "others_ms": by_key(&self.others),
            "requests_per_second": by_key(&self.rates),
            "mib_per_second": by_key(&self.speeds),
            "million_instructions": by_key(&self.counts),
            "ratios": Value::from_iter(self.ratios()),
            "floor_ms": { "serial_round_trip": self.round_trip.to_json(), "empty_successor": self.empty_jump.to_json() },
        })
    }

    /// A bar for each blackout, on a logarithmic scale.
    pub fn chart(&self) -> String {
        const LEFT: u64 = 330;
        const DECADE: f64 = 120.0;
        const LINE: u64 = 24;
        let length = |ms: f64| (ms.max(1.0).log10() * DECADE) as u64;
        let bottom = 50 + LINE * self.measured.len() as u64;
        let mut body = svg::text(
            16,
            26,
            "start",
            &format!("Blackout of one kexec: medians, {}, logarithmic scale", self.setting),
        );
        for (ms, label) in
            [(1.0, "1 ms"), (1e1, "10 ms"), (1e2, "100 ms"), (1e3, "1 s"), (1e4, "10 s")]
        {
            body += &svg::rect(LEFT + length(ms), 42, 1, bottom - 42, "#d5d5d0");
            body += &svg::text(LEFT + length(ms), bottom + 16, "middle", label);
        }
        for (y, row) in (50..).step_by(LINE as usize).zip(&self.measured) {
            let ms = row.blackout.median();
            body += &svg::text(
                LEFT - 8,
                y + 12,
                "end",
                &format!("{}: {}", row.system.name(), row.case.title),
            );
            body += &svg::rect(
                LEFT,
                y,
                length(ms),
                16,
                if row.is_linux() { "#7d8597" } else { svg::PALETTE[0] },
            );
            body += &svg::text(LEFT + length(ms) + 6, y + 12, "start", &format!("{ms:.1} ms"));
        }
        svg::document(LEFT + length(1e4) + 90, bottom + 30, &body)
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}. Milliseconds: median [quartiles].\n", self.setting)?;
        writeln!(
            f,
            "{:41}{:9}{:>20}{:>20}{:>20}{:>16}",
            "case", "system", "blackout", "first read", "load", "M instructions"
        )?;
        for row in &self.measured {
            let Measured { case, blackout, first_read, load, .. } = row;
            let counted =
                row.instructions.map(|millions| format!("{millions:>16.3}")).unwrap_or_default();
            writeln!(
                f,
                "{:41}{:9}{blackout:>20}{first_read:>20}{load:>20}{counted}",
                case.title,
                row.system.name()
            )?;
        }
        for row in [&self.others, &self.rates, &self.speeds, &self.counts].into_iter().flatten() {
            writeln!(f, "{:50}{:>20}", row.title, row.series)?;
        }
        writeln!(
            f,
            "{:50}{:>20}\n{:50}{:>20}\n",
            "floor: serial round trip",
            self.round_trip,
            "floor: jump to an empty successor",
            self.empty_jump
        )?;
        for row in self.measured.iter().filter(|row| !row.is_linux()) {
            write!(f, "{:11}{:9}", row.case.key, row.system.name())?;
            for (name, series) in row.phases.iter() {
                write!(f, " {name} {:.2},", series.median())?;
            }
            writeln!(
                f,
                "\n{:20} KiB: index and tree {}, allocator {}, scratch {}",
                "", row.metadata_kib, row.allocator_kib, row.scratch_kib
            )?;
        }
        writeln!(f, "{KERNEL} has {} KiB\n", self.image_bytes.div_ceil(1024))?;
        self.ratios().iter().try_for_each(|(name, ratio)| writeln!(f, "{ratio:>8.2} x  {name}"))
    }
}
