//! Makes bytes in a mapped region durable: fs-DAX, device-DAX or emulated persistent memory.
//!
//! This is a part of Holdback, and has no stable API.
//!
//! Bytes are durable once the thread that [wrote](Region::write) them has called
//! [`Region::fence`]. Until then any aligned 8-byte word of them may or may not have persisted.
//!
//! The crate builds everywhere and maps on x86-64 Linux. Elsewhere [`Region::map`] answers
//! [`Error::Unsupported`], so that the caller can use ordinary I/O.
//!
//! ```
//! use holdback_pmem::{Error, Mode, Region};
//!
//! let file = tempfile::tempfile()?;
//! file.set_len(4096)?;
//! match Region::map(&file, 4096, Mode::Emulated) {
//!     Ok(region) => {
//!         // SAFETY: nothing else uses the file, and the fence follows at once.
//!         unsafe { region.write(128, &[7; 64]) };
//!         region.fence();
//!     }
//!     Err(Error::Unsupported(reason)) => println!("using ordinary I/O: {reason}"),
//!     Err(error) => return Err(error.into()),
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![allow(unsafe_code)]

#[cfg_attr(target_arch = "x86_64", path = "cpu/x86_64.rs")]
#[cfg_attr(not(target_arch = "x86_64"), path = "cpu/unsupported.rs")]
mod cpu;
mod error;
#[cfg_attr(target_os = "linux", path = "os/linux/mod.rs")]
#[cfg_attr(not(target_os = "linux"), path = "os/unsupported.rs")]
mod os;
mod platform;
mod prefetch;
mod region;

pub use error::Error;
pub use platform::{Doubt, ShutdownState};
pub use prefetch::{SharedHint, prefetch, prefetch_shared};
pub use region::{Mode, Region, device_size, doubt};

/// The unit in which the CPU writes memory back.
const LINE_BYTES: usize = 64;
