//! Runs a batch as one transaction, and a sweep as plain deletes.

use std::ops::ControlFlow;
use std::thread;
use std::time::{Duration, Instant};

use holdback::store::{Batch, Change, MarkMove, StoreErrorKind};
use holdback::{Key, StoreError, Value};
use mongodb::bson::{RawArrayBuf, RawBsonRef, RawDocumentBuf, cstr, rawdoc};

use super::catalog::Collection;
use super::error::{Cause, Failure};
use super::layout::{any_of, key_of};
use super::link::{Link, latest};
use super::read::{Listing, PAGE_KEYS};
use super::transaction::{Transaction, end_abandoned};
use super::{Mongodb, progress};
use crate::rows::{Part, RowBatch};

/// The keys and values of one command, unless it has a single put. It may have 16 MiB in all.
const COMMAND_BYTES: usize = 4 << 20;
/// What a statement takes beside its key and value, at most.
const STATEMENT_BYTES: usize = 300;
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

type Put<'a> = (&'a [u8], &'a Value);

pub(super) fn refuse_command() -> StoreError {
    StoreError::rejected("MongoDB takes only keys and values, and no SQL or other command")
}

impl Mongodb {
    pub(super) fn apply_batch(&self, batch: &mut Batch<'_>) -> Result<(), Failure> {
        let mut rows = RowBatch::new(self)?;
        (self.transact(batch, &mut rows)).map_err(|failure| rows.blame(failure.error).into())
    }

    fn transact(&self, batch: &mut Batch<'_>, rows: &mut RowBatch<'_>) -> Result<(), Failure> {
        let (marks, ordered) = (batch.marks(), batch.is_ordered());
        let first = batch.next_chunk()?.unwrap_or_default();
        let (mut transaction, collection) = self.start(marks, rows, (first, ordered))?;
        while let Some(chunk) = batch.next_chunk()? {
            collection.apply_parts(&mut transaction, rows, (chunk, ordered))?;
        }
        transaction.commit()
    }

    /// Moves the marks, and applies the first chunk. MongoDB fails a transaction that meets
    /// another's write where a SQL database would wait, so this starts over until the timeout.
    fn start(
        &self,
        marks: &[MarkMove],
        rows: &mut RowBatch<'_>,
        chunk: (&[Change], bool),
    ) -> Result<(Transaction<'_>, &Collection), Failure> {
        let (started, timeout) = (Instant::now(), self.connector.timeout);
        let longest_pause = LONGEST_PAUSE.min(timeout / 8);
        let mut pause = Duration::from_millis(1);
        loop {
            let result = self.with_collection(|link, collection| {
                let mut transaction = Transaction::begin(link)?;
                progress::advance(&mut transaction, &self.layout.collection, marks)?;
                collection.apply_parts(&mut transaction, rows, chunk)?;
                Ok((transaction, collection))
            });
            if !matches!(&result, Err(failure) if failure.cause == Cause::Conflict) {
                return result;
            }
            let is_late = started.elapsed() > timeout;
            if is_late || pause == longest_pause {
                // A hosted server may forbid this. It then ends them itself, later.
                let _ = self.connector.with_link(|link| end_abandoned(&link));
            }
            if is_late {
                return result;
            }
            thread::sleep(pause);
            pause = (2 * pause).min(longest_pause);
        }
    }
}

impl Collection {
    fn apply_parts(
        &self,
        transaction: &mut Transaction<'_>,
        rows: &mut RowBatch<'_>,
        (chunk, ordered): (&[Change], bool),
    ) -> Result<(), Failure> {
        rows.split((chunk, ordered), |part| match part {
            Part::Plain(changes) => self.apply(transaction, changes, ordered),
            Part::Rows(table, run) => super::rows::apply(transaction, table, run),
        })
    }

    /// Sends a set of puts and a set of deletes, or, if order matters, a set for each run of either.
    fn apply(
        &self,
        transaction: &mut Transaction<'_>,
        chunk: &[Change],
        ordered: bool,
    ) -> Result<(), Failure> {
        let is_put = |change: &Change| matches!(change, Change::Put(..));
        for run in chunk.chunk_by(|a, b| !ordered || is_put(a) == is_put(b)) {
            let (mut puts, mut deletes, mut bytes) = (Vec::new(), Vec::new(), 0);
            for change in run {
                match change {
                    Change::Put(key, value) => {
                        // The result of a merge has not been admitted.
                        self.layout.admit(value.shape())?;
                        let more = key.len() + value.len() + STATEMENT_BYTES;
                        if bytes + more > COMMAND_BYTES {
                            self.put(transaction, &puts)?;
                            (puts, bytes) = (Vec::new(), 0);
                        }
                        puts.push((&**key, value));
                        bytes += more;
                    }
                    Change::Delete(key) => deletes.push(&**key),
                    Change::Clear => self.clear(transaction)?,
                    _ => return Err(refuse_command().into()),
                }
            }
            self.put(transaction, &puts)?;
            for page in deletes.chunks(PAGE_KEYS) {
                transaction.run(self.deletion(any_of(page)))?;
            }
        }
        Ok(())
    }

    fn put(&self, transaction: &mut Transaction<'_>, puts: &[Put<'_>]) -> Result<(), Failure> {
        self.upsert(transaction, puts)
            .map_err(|failure| match failure.cause {
                Cause::Statement {
                    index,
                    code,
                    is_known: false,
                } if index < puts.len() => {
                    let kind = self.blame(&transaction.link, puts[index], code);
                    StoreError::new(kind, failure.error).into()
                }
                _ => failure,
            })
    }

    fn upsert(&self, transaction: &mut Transaction<'_>, puts: &[Put<'_>]) -> Result<(), Failure> {
        if puts.is_empty() {
            return Ok(());
        }
        let updates: RawArrayBuf = (puts
            .iter()
            .map(|(key, value)| self.layout.upsert(key, value)))
        .collect();
        let reply =
            transaction.run(self.command(cstr!("update"), rawdoc! { "updates": updates }))?;
        let (written, sent) = (reply.get_i32("n").unwrap_or(0) as usize, puts.len());
        if written != sent {
            return Err(Failure::misconfigured(format_args!(
                "the server reported success, but wrote {written} of {sent} documents"
            )));
        }
        Ok(())
    }

    /// Finds out what an unknown `code` means, in transactions that are rolled back. The data is to
    /// blame if the put fails that way again while a plain one does not.
    fn blame(&self, link: &Link<'_>, put: Put<'_>, code: i32) -> StoreErrorKind {
        let attempt = |put| self.upsert(&mut Transaction::begin(link.clone())?, &[put]);
        let is_same = |result: &Result<(), Failure>| {
            let cause = result.as_ref().map_err(|failure| failure.cause);
            matches!(cause, Err(Cause::Statement { code: again, .. }) if again == code)
        };
        let nothing = Value::new("");
        let plain = attempt((b"holdback: a trial", &nothing));
        let is_working = match &plain {
            Ok(()) => true,
            Err(failure) => failure.error.kind() == StoreErrorKind::Rejected,
        };
        match is_working && is_same(&attempt(put)) {
            true => StoreErrorKind::Rejected,
            false if is_same(&plain) => StoreErrorKind::Misconfigured,
            false => StoreErrorKind::Transient,
        }
    }

    fn deletion(&self, filter: RawDocumentBuf) -> RawDocumentBuf {
        self.command(
            cstr!("delete"),
            rawdoc! { "deletes": [{ "q": filter, "limit": 0 }] },
        )
    }

    /// Deletes the documents of all keys, a page at a time so that no command nears the timeout.
    fn clear(&self, transaction: &mut Transaction<'_>) -> Result<(), Failure> {
        let mut listing = Listing::new(self, b"", None);
        while let Some(keys) = listing.next(PAGE_KEYS, |find| transaction.run(find))? {
            if !keys.is_empty() {
                transaction.run(self.deletion(any_of(&keys)))?;
            }
        }
        Ok(())
    }

    /// Deletes only documents whose key and expiry Holdback could have written.
    pub fn sweep(
        &self,
        link: &Link<'_>,
        unix_seconds: u64,
        limit: usize,
    ) -> Result<usize, Failure> {
        let Some(expiry) = &self.layout.expiry else {
            return Ok(0);
        };
        let expired = rawdoc! { "$gt": 0, "$lte": i64::try_from(unix_seconds).unwrap_or(i64::MAX) };
        let with_field = |mut document: RawDocumentBuf, value: RawBsonRef<'_>| {
            document.append(expiry, value);
            document
        };
        let mut swept = 0;
        while swept < limit {
            let (wanted, mut keys) = ((limit - swept).min(PAGE_KEYS), Vec::new());
            let find = rawdoc! {
                "filter": with_field(RawDocumentBuf::new(), (&expired).into()),
                "projection": with_field(RawDocumentBuf::new(), 1.into()),
                "batchSize": wanted as i32,
            };
            link.visit(latest(self.command(cstr!("find"), find)), |document| {
                if let Ok(Some(RawBsonRef::Int32(_) | RawBsonRef::Int64(_))) =
                    document.get(expiry.as_str())
                {
                    keys.extend(key_of(document).map(Key::new));
                }
                match keys.len() < wanted {
                    true => ControlFlow::Continue(()),
                    false => ControlFlow::Break(()),
                }
            })?;
            if keys.is_empty() {
                break;
            }
            // A batch may have renewed a key meanwhile.
            let reply = link.write(self.deletion(with_field(any_of(&keys), (&expired).into())))?;
            let deleted = reply.get_i32("n").unwrap_or(0) as usize;
            swept += deleted;
            if keys.len() < wanted || deleted == 0 {
                break;
            }
        }
        Ok(swept)
    }
}
