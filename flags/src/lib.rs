//! The flags that choose and open a cache, for any program that parses its arguments with clap. It has no
//! stable API.
//!
//! ```
//! use clap::Parser;
//! use holdback_flags::EngineFlags;
//!
//! #[derive(Parser)]
//! struct Arguments {
//!     #[command(flatten)]
//!     engine: EngineFlags,
//! }
//!
//! # let folder = tempfile::tempdir()?;
//! # std::env::set_current_dir(&folder)?;
//! let arguments = Arguments::parse_from(["program", "--journal-size=8M", "--policy=ordered"]);
//! let cache = arguments.engine.open()?;
//! cache.put("cart:7", "3 apples")?;
//! # Ok::<(), anyhow::Error>(())
//! ```

mod engine;
mod open;
pub mod progress;
mod store;
pub mod units;

pub use engine::{EngineFlags, MAX_MEMORY_BYTES};
pub use open::when_rejected;
pub use store::StoreFlags;
