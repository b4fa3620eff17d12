//! The drain under a store that is overloaded, slow, picky or careless.

mod discards;
mod lag;
mod merges;
mod overload;
mod overtaking;
mod rejections;
mod stores;
mod watched;
