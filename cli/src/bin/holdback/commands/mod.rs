//! Each command: its flags, and what it does.

pub mod bench;
pub mod dead_letters;
pub mod drain;
pub mod live;
pub mod manuals;
pub mod offline;
pub mod pending;
pub mod resize;
pub mod serve;
pub mod take_over;
pub mod volume;
