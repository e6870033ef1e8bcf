//! The libFuzzer program. `fuzz/run` builds it and chooses the target.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use baton_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("BATON_FUZZ_TARGET").unwrap_or_default();
    let found = TARGETS.iter().find(|target| target.name == name);
    found.unwrap_or_else(|| panic!("the targets are {:?}", TARGETS.map(|target| target.name)))
});

fn write_seeds(corpus: &Path) {
    for (index, seed) in (TARGET.seeds)().into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}

libfuzzer_sys::fuzz_target!(
    init: if let Some(corpus) = env::var_os("BATON_FUZZ_CORPUS") { write_seeds(corpus.as_ref()) },
    |input: &[u8]| (TARGET.run)(input)
);
