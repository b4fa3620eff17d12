//! One transaction on the server, and the ending of those that a client has left behind.

use holdback::StoreError;
use mongodb::ClientSession;
use mongodb::bson::{Bson, Document, RawDocumentBuf, doc};
use mongodb::options::{Acknowledgment, ReadConcern, WriteConcern};
use tokio::time::timeout;

use super::error::{Cause, Failure, check_reply};
use super::link::{Link, Role};

/// It is rolled back when dropped.
pub(super) struct Transaction<'c> {
    pub link: Link<'c>,
    /// `None` once it has ended.
    session: Option<ClientSession>,
}

impl<'c> Transaction<'c> {
    /// The server hears of it with its first command.
    pub fn begin(link: Link<'c>) -> Result<Self, Failure> {
        let durable = (WriteConcern::builder().w(Acknowledgment::Majority))
            .journal(true)
            .w_timeout(link.connector.timeout)
            .build();
        let session = link.wait(Role::Writer, async {
            let mut session = link.client().start_session().await?;
            let begin = session.start_transaction().write_concern(durable);
            begin.read_concern(ReadConcern::local()).await?;
            Ok(session)
        })?;
        let session = Some(session);
        Ok(Self { link, session })
    }

    pub fn run(&mut self, command: RawDocumentBuf) -> Result<Document, Failure> {
        let (database, command) = (self.link.database(), self.link.limited(command));
        let session = self.session.as_mut().expect("it has not ended");
        let run = async { database.run_raw_command(command).session(session).await };
        check_reply(self.link.wait(Role::Writer, run)?)
    }

    /// Runs a command that gives a cursor.
    pub fn list(&mut self, command: RawDocumentBuf) -> Result<Vec<Document>, Failure> {
        let (database, command) = (self.link.database(), self.link.limited(command));
        let session = self.session.as_mut().expect("it has not ended");
        self.link.wait(Role::Writer, async {
            let mut cursor = database
                .run_raw_cursor_command(command)
                .session(&mut *session)
                .await?;
            let mut documents = Vec::new();
            while let Some(document) = cursor.next(session).await {
                documents.push(document?);
            }
            Ok(documents)
        })
    }

    pub fn commit(mut self) -> Result<(), Failure> {
        let mut session = self.session.take().expect("it has not ended");
        let commit = async { session.commit_transaction().await };
        (self.link.wait(Role::Writer, commit)).map_err(|failure| match failure.cause {
            Cause::Conflict => failure,
            _ => StoreError::ambiguous(format_args!(
                "the outcome of a commit is unknown: {}",
                failure.error
            ))
            .into(),
        })
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        let Some(mut session) = self.session.take() else {
            return;
        };
        let abort = async move { session.abort_transaction().await };
        let connector = self.link.connector;
        let _ = match self.link.has_failed() {
            false => self.link.wait(Role::Writer, abort),
            // The caller has waited for this server once already.
            true => connector.block_on(async {
                tokio::spawn(timeout(connector.timeout, abort));
                Ok(())
            }),
        };
    }
}

/// Rolls back the transactions of Holdback's clients on this collection that have been idle for half
/// of the timeout. One whose client has died would otherwise keep its mark locked for a minute or
/// more. If its client lives, the batch is merely sent again.
pub(super) fn end_abandoned(link: &Link<'_>) -> Result<(), Failure> {
    let idle_micros = (link.connector.timeout / 2).as_micros() as i64;
    let pipeline = [
        doc! { "$currentOp": { "allUsers": false, "idleSessions": true } },
        doc! { "$match": {
            "type": "idleSession",
            "$expr": { "$in": [
                &link.connector.name,
                { "$split": [{ "$ifNull": ["$clientMetadata.driver.name", ""] }, "|"] },
            ] },
            "transaction.timeInactiveMicros": { "$gt": idle_micros },
        } },
    ];
    let admin = link.client().database("admin");
    link.wait(Role::Writer, async {
        let (mut found, mut sessions) = (admin.aggregate(pipeline).await?, Vec::<Bson>::new());
        while found.advance().await? {
            let operation = found.deserialize_current()?;
            let id = (operation.get_document("lsid").ok()).and_then(|lsid| lsid.get("id"));
            sessions.extend(id.map(|id| doc! { "id": id }.into()));
        }
        // An empty list would stand for all of the user's sessions.
        if !sessions.is_empty() {
            admin.run_command(doc! { "killSessions": sessions }).await?;
        }
        Ok(())
    })
}
