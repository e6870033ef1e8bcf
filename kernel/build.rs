//! Links the images with `kernel.ld`.

fn main() {
    println!("cargo::rerun-if-changed=kernel.ld");
    println!("cargo::rustc-link-arg=--script={}/kernel.ld", env!("CARGO_MANIFEST_DIR"));
}
