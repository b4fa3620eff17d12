//! Block volumes.

mod backing;
mod builder;
mod handle;
