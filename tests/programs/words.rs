//! Counts the words of a file with Rust's standard library, and panics if there is no such file.
//! Without a file it does what `work clock` does.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant, SystemTime};

fn main() {
    let Some(name) = std::env::args().nth(1) else { read_clocks() };
    let text = std::fs::read_to_string(name).unwrap();
    let mut counts: HashMap<&str, u32> = HashMap::new();
    for word in text.split_whitespace() {
        *counts.entry(word).or_default() += 1;
    }
    std::thread::sleep(Duration::from_millis(5));
    println!("{:?} {:.6}", BTreeMap::from_iter(counts), (text.len() as f64).sqrt());
}

fn read_clocks() -> ! {
    #[repr(align(4096))]
    struct Page([u8; 24]);
    let mut page = Box::new(Page([0; 24]));
    page.0[..9].copy_from_slice(b"spinning ");
    page.0[9..14].copy_from_slice(std::hint::black_box(b"here:"));
    println!("spins");
    let start = Instant::now();
    loop {
        std::hint::black_box(SystemTime::now());
        page.0[16..].copy_from_slice(&(start.elapsed().as_nanos() as u64).to_le_bytes());
        std::hint::black_box(&page);
    }
}
