//! Operating systems without `MAP_SYNC`. No mapping can exist on them.

use std::fs::File;
use std::io;

use crate::platform::Platform;
use crate::{Error, Mode};

pub(crate) fn device_size(_: &File) -> io::Result<Option<u64>> {
    Ok(None)
}

#[derive(Debug)]
pub(crate) enum Mapping {}

impl Mapping {
    pub fn new(_: &File, _: u64, _: Mode) -> Result<(Self, Platform), Error> {
        Err(Error::Unsupported("it needs Linux".into()))
    }

    pub fn start(&self) -> *mut u8 {
        match *self {}
    }

    pub fn prefault(&self, _: std::ops::Range<u64>, _: &Platform) -> io::Result<()> {
        match *self {}
    }

    pub fn deep_flush(&self, _: *mut u8, _: usize) -> io::Result<()> {
        match *self {}
    }
}

pub(crate) fn doubt(_: &File) -> Option<crate::Doubt> {
    None
}
