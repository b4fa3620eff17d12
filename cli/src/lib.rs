//! The parts of the `holdback` command that Holdback's benchmarks share with it. They have no stable API.

#[doc(hidden)]
pub use holdback_flags as flags;
#[doc(hidden)]
pub use holdback_flags::progress;
#[doc(hidden)]
pub use holdback_monitor::display;
#[doc(hidden)]
pub mod workload;
