//! Counts the words of a file with Rust's standard library, and panics if there is no such file.

use std::collections::{BTreeMap, HashMap};

fn main() {
    let text = std::fs::read_to_string(std::env::args().nth(1).unwrap()).unwrap();
    let mut counts: HashMap<&str, u32> = HashMap::new();
for word in text.split_whitespace() { *counts.entry(word).or_default() += 1; }
    std::thread::sleep(std::time::Duration::from_millis(5));
    println!("{:?} {:.6}", BTreeMap::from_iter(counts), (text.len() as f64).sqrt());
}
