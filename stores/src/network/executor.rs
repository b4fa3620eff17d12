//! Drives an asynchronous client on whichever thread calls the store.

use std::{panic, thread};

use holdback::StoreError;
use tokio::runtime::{Builder, Handle, Runtime};

/// The runtime is `None` only while it is being dropped.
pub(crate) struct Executor(Option<Runtime>);

impl Executor {
    #[cfg(feature = "postgres")]
    pub fn new() -> Result<Self, StoreError> {
        let runtime = Builder::new_current_thread().enable_all().build();
        Ok(Self(Some(runtime.map_err(StoreError::transient)?)))
    }

    /// For a client that also has work to do between calls, which a thread called `name` does.
    #[cfg(feature = "mongodb")]
    pub fn with_thread(name: &str) -> Result<Self, StoreError> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .thread_name(name)
            .enable_all()
            .build();
        Ok(Self(Some(runtime.map_err(StoreError::transient)?)))
    }

    pub fn block_on<T: Send>(&self, work: impl Future<Output = T> + Send) -> T {
        let runtime = self.0.as_ref().expect("the runtime outlives its users");
        if Handle::try_current().is_err() {
            return runtime.block_on(work);
        }
        // The caller is inside a Tokio runtime of its own, and Tokio forbids nesting them.
        thread::scope(|scope| scope.spawn(|| runtime.block_on(work)).join())
            .unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // A plain drop would wait for a name lookup that hangs, and panics inside another runtime.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
