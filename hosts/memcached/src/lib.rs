//! A server for memcached's text, meta and binary protocols in front of a Holdback cache.
//!
//! `STORED` means durable. The event loops never wait for the store or the journal, and each
//! connection's memory is bounded whatever its client does.
//!
//! ```
//! use holdback::Cache;
//! use holdback_memcached::{Config, Listener, Server};
//!
//! # let folder = tempfile::tempdir()?;
//! # let (journal, store) = (folder.path().join("journal"), holdback_stores::MemoryStore::new());
//! let cache = Cache::builder(journal).journal_size(8 << 20).open(store)?;
//! let listener = Listener::tcp("127.0.0.1:0".parse()?)?;
//! println!("listening on {}", listener.address());
//! let server = Server::start(cache.clone(), vec![listener], Config::default())?;
//!
//! server.stop();
//! cache.close(std::time::Duration::from_secs(10))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A wire format turns bytes into commands and answers into bytes. Running commands and moving bytes
//! are the same for every format.

// The hidden modules are public for the fuzz targets alone, and may change in any release.
#[doc(hidden)]
pub mod command;
mod config;
mod counters;
mod marks;
mod net;
mod server;
mod users;
#[doc(hidden)]
pub mod wire;

pub use config::{Config, FileError, FlushAll};
pub use counters::{Counters, Monitor};
pub use net::listener::{Address, ListenError, Listener};
#[cfg(feature = "tls")]
pub use net::tls::Tls;
pub use server::Server;
pub use users::Users;
