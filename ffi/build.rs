//! Gives the shared library its soname.

fn main() {
    // The number changes only if the ABI breaks. The Makefile installs the library under this name.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libholdback.so.1");
    // Its threads, thread-locals and fork handler may outlive a dlclose.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
