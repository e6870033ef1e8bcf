//! Links two of the kernels at fixed addresses.

fn main() {
    for (kernel, base) in [("hobby-low", "0x200000"), ("hobby-high", "0xffffffff80000000")] {
        println!("cargo::rustc-link-arg-bin={kernel}=--no-pie");
        println!("cargo::rustc-link-arg-bin={kernel}=--image-base={base}");
    }
}
