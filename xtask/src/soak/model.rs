//! What a machine under a soak should hold, and the commands that change it.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use fastrand::Rng;

use crate::machine::Machine;
use crate::shell::{number_after, pattern_crc};

/// What every machine of a soak has on its command line.
pub const REGION: &str = " reserve_mem=20K:0:log";
const NAMES: usize = 24;

/// Where the data of `kho test save` is. Nobody claims it unasked, so it needs a relay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum TestData {
    #[default]
    None,
    Saved,
    Unclaimed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    /// Each file's size and CRC-32.
    files: BTreeMap<String, (u64, u32)>,
    region: String,
    test_data: TestData,
}

impl Model {
    pub fn has_unclaimed_test_data(&self) -> bool {
        self.test_data == TestData::Unclaimed
    }

    /// Follows `kho test drop`.
    pub fn drop_saved_test_data(&mut self) {
        if self.test_data == TestData::Saved {
            self.test_data = TestData::None;
        }
    }

    /// Runs some random commands.
    pub fn change(&mut self, machine: &mut Machine, changes: usize, rng: &mut Rng) -> Result<()> {
        (0..changes).try_for_each(|_| machine.run(&self.random_command(rng)).map(drop))
    }

    /// A random command, whose effect the model has from now on.
    pub fn random_command(&mut self, rng: &mut Rng) -> String {
        let (line, test_data) = match (rng.u8(..16), self.test_data) {
            (0, _) => {
                self.region = format!("{}\n", rng.u64(..));
                return format!("reserve write log {}", self.region.trim_end());
            }
            (1 | 2, TestData::None) => ("kho test save 100K", TestData::Saved),
            (1, TestData::Unclaimed) if rng.bool() => ("kho test check", TestData::None),
            (1, TestData::Unclaimed) => ("kho discard", TestData::None),
            _ => return self.random_file_command(rng),
        };
        self.test_data = test_data;
        line.to_owned()
    }

    fn random_file_command(&mut self, rng: &mut Rng) -> String {
        // Long names make the index split and join its pages.
        let [name, other] = [(); 2]
            .map(|()| rng.usize(..NAMES))
            .map(|n| format!("f{n}-{}", "x".repeat(n * n % 250)));
        let (line, outcome) = match rng.u8(..7) {
            0 => {
                let text = rng.u128(..).to_string();
                (
                    format!("put {name} {text}"),
                    Some((text.len() as u64, crc32fast::hash(text.as_bytes()))),
                )
            }
            1 if self.files.contains_key(&other) => {
                (format!("cp {other} {name}"), Some(self.files[&other]))
            }
            2 if self.files.contains_key(&name) => (format!("rm {name}"), None),
            3 if self.files.contains_key(&other) => {
                (format!("mv {other} {name}"), self.files.remove(&other))
            }
            _ => {
                let (size, seed) = (rng.u64(..3 << 20) >> rng.u32(..14), rng.u64(..));
                let scatter = if rng.u8(..4) == 0 { " --scatter" } else { "" };
                (
                    format!("fill {name} {size} --seed {seed}{scatter}"),
                    Some((size, pattern_crc(size, seed))),
                )
            }
        };
        match outcome {
            Some(file) => self.files.insert(name, file),
            None => self.files.remove(&name),
        };
        line
    }

    /// Follows a hop to the next kernel.
    pub fn hop(&mut self, relay: bool) {
        self.test_data = match self.test_data {
            TestData::Saved => TestData::Unclaimed,
            TestData::Unclaimed if relay => TestData::Unclaimed,
            _ => TestData::None,
        };
    }

    /// Whether `found` is what a crash may leave that has interrupted the step from `self` to
    /// `after`: each file old or new, and whole. A region is plain memory, so a write to it may be torn.
    pub fn allows(&self, after: &Self, found: &Self) -> bool {
        let has_test_data = |model: &Self| model.test_data != TestData::None;
        [self, after].iter().any(|model| model.files == found.files)
            && [self, after].iter().any(|model| has_test_data(model) == has_test_data(found))
            && (self.region != after.region || found.region == self.region)
    }

    /// Whether `found` has a file that this has too, with other content than here or in `after`.
    pub fn is_falsified(&self, after: &Self, found: &Self) -> bool {
        let is_false = |(name, file): (&String, &(u64, u32))| {
            [self, after].iter().all(|model| model.files.get(name) != Some(file))
        };
        found.files.iter().any(is_false)
            || ![&self.region, &after.region, &String::new()].contains(&&found.region)
    }

    /// Whether the step to `after` uses the test data up.
    pub fn ends_test_data(&self, after: &Self) -> bool {
        self.has_unclaimed_test_data() && after.test_data == TestData::None
    }

    /// What a kernel that has just started holds.
    pub fn read(machine: &mut Machine) -> Result<Self> {
        let mut found = Self { region: machine.run("reserve read log")?, ..Self::default() };
        for file in machine.ls()? {
            found.files.insert(file.name.clone(), (file.size, machine.sum(&file.name)?));
        }
        if machine.run("kho in")?.contains("unclaimed subtree kho_test\n") {
            found.test_data = TestData::Unclaimed;
        }
        Ok(found)
    }

    /// Compares such a kernel with the model, and returns the KiB that it takes for itself. That
    /// leaves out the two trees, whose size depends on where their few blocks happen to lie.
    pub fn verify(&self, machine: &mut Machine) -> Result<u64> {
        let found = Self::read(machine)?;
        ensure!(found == *self, "the machine holds {found:x?}, and should hold {self:x?}");
        machine.run("check")?;
        let (mem, incoming) = (machine.run("mem")?, machine.run("kho in")?);
        let content: u64 = self.files.values().map(|(size, _)| size.div_ceil(4096) * 4).sum();
        let mut explained =
            content + 4 * number_after::<u64>(&machine.run("kho out")?, "a tree of ")?;
        if self.has_unclaimed_test_data() {
            explained += number_after::<u64>(&incoming, "unclaimed: ")?;
            explained += 4 * number_after::<u64>(&incoming, "its record takes ")?;
        }
        Ok(number_after::<u64>(&mem, "total ")?
            - number_after::<u64>(&mem, "free ")?
            - number_after::<u64>(&mem, "index ")?
            - explained)
    }
}
