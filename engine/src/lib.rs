//! An embedded write-back cache.

mod key;
pub mod store;
mod value;

pub use key::Key;
pub use store::{Store, StoreError};
pub use value::{Value, Version};
