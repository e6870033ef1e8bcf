//! Links the images with `kernel.ld`.

fn main() {
    println!("cargo::rerun-if-changed=kernel.ld");
    println!("cargo::rustc-link-arg=--script={}/kernel.ld", env!("CARGO_MANIFEST_DIR"));
    // Debug entries of discarded functions would otherwise claim address 0, where the entry code is.
    println!("cargo::rustc-link-arg=-zdead-reloc-in-nonalloc=.debug_*=0x100000000");
}
