//! A module that gives an unchanged Valkey or Redis durable write-back. `docs/valkey.md` is its manual.
//!
//! The server keeps its commands, its types and its eviction, and its keys are Holdback's only cached copies.
//!
//! | When | Where | What happens |
//! |---|---|---|
//! | Before a command | `filter` | It passes, is refused, has its keys loaded, or is handed to `wrapper` |
//! | As it changes a key | `unit` | The key is noted |
//! | Once it, its transaction or its script has ended | `unit` | The keys are journaled as one session |
//! | Before a reply leaves | `barrier` | The journal is synced |

mod arguments;
mod barrier;
mod clients;
mod commands;
mod copies;
mod filter;
mod gate;
mod holds;
mod host;
mod info;
mod rows;
mod rules;
#[allow(unsafe_code, reason = "it calls into the server")]
mod server;
mod unit;
mod values;
mod wrapper;
