//! Each command: its flags, and what it does.

pub mod bench;
pub mod dead_letters;
pub mod drain;
pub mod offline;
pub mod serve;
