//! Loom's settings and threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use holdback_journal::MediumKind;
use loom::thread::{self, JoinHandle};

/// Loom's default is too small for the engine.
const STACK_WORDS: usize = 64 << 10;

pub const MEDIA: [MediumKind; 2] = [MediumKind::Ssd, MediumKind::Emulated];

/// Runs `model` once for each interleaving with up to `preemptions`.
pub fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 20_000;
    let (model, runs) = (Arc::new(model), Arc::new(AtomicUsize::new(0)));
    let counted = Arc::clone(&runs);
    builder.check(move || {
        counted.fetch_add(1, Relaxed);
        let model = Arc::clone(&model);
        spawn(move || model()).join().unwrap();
    });
    println!("{runs:?} interleavings");
    assert!(runs.load(Relaxed) > 1, "the model has no race");
}

pub fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new()
        .stack_size(STACK_WORDS)
        .spawn(run)
        .unwrap()
}
