//! Keeps a store's row patterns, the journal's memory of them and the cached rows in step. Also the maximum age.

use std::sync::Arc;
use std::time::Duration;

use crate::drain::Driver;
use crate::error::catch_panic;
use crate::path::Engine;
use crate::record::Patterns;
use crate::runtime::{Caller, NEVER};
use crate::store::{Rows, StoreErrorKind};
use crate::{Error, Result, Sequence, StoreError};

const INSPECTION_INTERVAL: Duration = Duration::from_secs(1);

fn inspect(rows: &dyn Rows) -> Result<(), StoreError> {
    (catch_panic(|| rows.inspect()).map_err(StoreError::misconfigured)).flatten()
}

/// `None` while a table is unknown.
fn known(rows: Option<&dyn Rows>) -> Option<Patterns> {
    rows.map_or(Some(Patterns::default()), |rows| {
        let (patterns, columns) = (rows.patterns(), rows.columns()?);
        Some(Patterns { patterns, columns })
    })
}

/// Comes after recovery and before the store is claimed, so that a wrong pattern changes neither.
pub(super) fn recall(engine: &Engine, driver: &Driver) -> Result<()> {
    let (rows, former) = (engine.options.operators.rows.as_deref(), driver.patterns());
    if rows.is_some() && !engine.remote.keeps_marks {
        let cause = "it has row patterns, and keeps no progress marks";
        return Err(Error::Store(StoreError::misconfigured(cause)));
    }
    let (has_pending, is_lost) = (driver.has_undelivered(), driver.has_lost_patterns());
    rows.inspect(|rows| rows.recall(&former.patterns, &former.columns, has_pending));
    if rows.map(Rows::patterns).unwrap_or_default() == former.patterns
        && known(rows).is_some()
        && !is_lost
    {
        return Ok(());
    }
    let has_moved = |key: &[u8]| rows.is_none_or(|rows| !is_lost && rows.has_moved(key));
    if let Some(key) = driver.find_undelivered(has_moved)? {
        let patterns = match &former.patterns[..] {
            [] if is_lost => "row patterns that it has lost, so name them again".into(),
            [] => "no row pattern".into(),
            patterns => format!("the row patterns {patterns:?}"),
        };
        return Err(Error::Invalid(format!(
            "{} holds a write of {key:?} that was made under {patterns}\n  \
             open it as before, or first deliver its writes and dead letters: holdback drain",
            engine.log.path.display()
        )));
    }
    rows.map_or(Ok(()), inspect).map_err(Error::Store)?;
    // Healing would send the delivered records to other tables.
    if engine.log.with_state(|state| state.is_bound) {
        (engine.log).raise_floor(Sequence(engine.log.last().0 + 1));
    }
    Ok(())
}

/// Comes after the claim, and before any write.
pub(super) fn remember(engine: &Engine, driver: &mut Driver) -> Result<()> {
    let rows = engine.options.operators.rows.as_deref();
    if let Some(Err(cause)) = rows.filter(|_| engine.board.is_claimed()).map(inspect)
        && cause.kind() == StoreErrorKind::Misconfigured
        && !driver.has_undelivered()
    {
        return Err(Error::Store(cause));
    }
    let unknown = || Error::Store(StoreError::misconfigured("its tables are unknown"));
    let now = known(rows).ok_or_else(unknown)?;
    if let Some(flash) = (engine.index.flash.as_ref()).filter(|_| now != *driver.patterns()) {
        flash.empty("the row patterns or their tables have changed");
    }
    // New columns can be noted later, and a journal that has failed takes no writes.
    let may_wait = now.patterns == driver.patterns().patterns && !driver.has_lost_patterns();
    match driver.remember(now) {
        Err(_) if may_wait || engine.log.has_failed() => Ok(()),
        remembered => remembered,
    }
}

/// Notices migrations for as long as the cache is open. Any recovered write may date from before one, so
/// DRAM's copies are dropped once the store has those. No row that is made of writes reaches flash.
pub(super) async fn follow(
    engine: Arc<Engine>,
    rows: Arc<dyn Rows>,
    mut recovered_through: Option<Sequence>,
) {
    let (mut columns, mut was_fit) = (rows.columns(), true);
    // The pending writes up to here have the former columns, and so has a copy that is made of them.
    let mut outdated_through = None;
    loop {
        let due_at = engine.runtime.after(INSPECTION_INTERVAL);
        engine.runtime.sleep(Caller::Task.until(due_at)).await;
        if engine.board.check_readable().is_err() {
            return;
        }
        let is_delivered = |last: &mut Sequence| *last <= engine.board.checkpointed();
        if recovered_through.take_if(is_delivered).is_some() {
            for shard in 0..engine.index.iter().len() {
                engine.index.age(shard).await;
            }
        }
        let (inspected, seen) = (Arc::clone(&rows), columns.clone());
        let is_outdated = outdated_through.take_if(is_delivered);
        let look = move |engine: &Engine| {
            let (fit, now) = (inspect(&*inspected), known(Some(&*inspected)));
            let columns = now.as_ref().map(|it| it.columns.clone());
            if columns != seen || is_outdated.is_some() {
                engine.index.age_all();
            }
            let mut driver = engine.driver.lock();
            if let Some(now) = now.filter(|_| engine.board.check_readable().is_ok()) {
                // If there is no room, the next look tries again.
                let _ = driver.remember(now);
            }
            Ok((fit, columns))
        };
        let Ok((fit, now)) = (engine.offload((Caller::Task, &engine.pools.jobs), look)).await
        else {
            return;
        };
        if std::mem::replace(&mut columns, now) != columns {
            tracing::info!("a table of the row patterns has changed, and is followed");
            outdated_through = Some(engine.log.last());
        }
        let unfit = fit
            .err()
            .filter(|it| it.kind() == StoreErrorKind::Misconfigured);
        if let (true, Some(error)) = (std::mem::replace(&mut was_fit, unfit.is_none()), unfit) {
            tracing::error!(error = ?error.to_string(), "a row pattern no longer fits its table");
        }
    }
}

/// Drops each cached copy once in every `max_age`, one shard after another.
pub(super) async fn age(engine: Arc<Engine>, max_age: Duration) {
    let (shards, mut due_at) = (engine.index.iter().len(), engine.runtime.now());
    for shard in (0..shards).cycle() {
        due_at = (due_at + max_age.min(NEVER) / shards as u32).max(engine.runtime.now());
        engine.runtime.sleep(Caller::Task.until(due_at)).await;
        if engine.board.check_readable().is_err() {
            return;
        }
        engine.index.age(shard).await;
        crate::runtime::yield_now().await;
    }
}
