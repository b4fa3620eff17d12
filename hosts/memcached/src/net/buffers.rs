//! What a connection needs only while it has requests under way. An event loop lends it, so an idle
//! connection holds none, and a loop that answers at once works in the same warm memory throughout.

use std::sync::{Arc, Weak};

use super::input::Input;
use super::output::Output;
use crate::command::pipeline::Pipeline;
use crate::wire::Reply;

/// Enough for every busy connection of a loop to wait for one sync without an allocation.
const MAX_SPARES: usize = 128;

#[derive(Default)]
pub(super) struct Buffers {
    pub input: Input,
    pub pipeline: Pipeline<Reply>,
    pub output: Output,
    _counted: Arc<()>,
}

impl Buffers {
    pub fn are_empty(&self) -> bool {
        self.input.bytes().is_empty() && self.pipeline.is_empty() && self.output.is_empty()
    }
}

pub(super) struct Spares {
    #[expect(clippy::vec_box, reason = "they move in and out of connections")]
    stack: Vec<Box<Buffers>>,
    counted: Weak<()>,
}

impl Spares {
    pub fn new(counted: Weak<()>) -> Self {
        let stack = Vec::new();
        Self { stack, counted }
    }

    pub fn lend(&mut self) -> Box<Buffers> {
        self.stack.pop().unwrap_or_else(|| {
            Box::new(Buffers {
                _counted: self.counted.upgrade().unwrap_or_default(),
                ..Buffers::default()
            })
        })
    }

    /// Takes back empty buffers.
    pub fn take_back(&mut self, buffers: Box<Buffers>) {
        if self.stack.len() < MAX_SPARES {
            self.stack.push(buffers);
        }
    }
}
