//! Links the images with `kernel.ld`.

fn main() {
    println!("cargo::rerun-if-changed=kernel.ld");
    println!("cargo::rustc-link-arg=--script={}/kernel.ld", env!("CARGO_MANIFEST_DIR"));
    // The usual list of relocations would take 24 bytes for each pointer, and this one takes a bit.
    println!("cargo::rustc-link-arg=-zpack-relative-relocs");
    // Debug entries of discarded functions would otherwise claim address 0, where the entry code is.
    println!("cargo::rustc-link-arg=-zdead-reloc-in-nonalloc=.debug_*=0x100000000");
}
