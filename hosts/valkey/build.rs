//! Keeps the module mapped after a failed load, which may leave threads behind.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
