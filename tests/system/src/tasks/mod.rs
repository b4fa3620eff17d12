//! The async API, async stores, and what waiting costs.

mod calls;
mod dropping;
mod stores;
mod waiting;

/// Runs `test` on a tokio runtime that has no thread but this one.
fn on_one_thread<T>(test: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let limited = async { tokio::time::timeout(crate::rig::LONG, test).await };
    (builder.enable_time().build().unwrap().block_on(limited)).expect("it ends")
}
