//! Carries calls from Holdback's threads to a task on the user's executor, and their answers back.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::{Batch, Change, MarkMove, StoreError};

type Chunk = Result<Option<Vec<Change>>, StoreError>;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Call {
    future: Pin<Box<dyn Future<Output = ()> + Send>>,
    /// Gone once the thread has stopped waiting.
    caller: Weak<()>,
}

#[derive(Default)]
struct Inbox {
    calls: Vec<Call>,
    waker: Option<Waker>,
    is_closed: bool,
}

/// Runs the calls of one [`AsyncStore`](super::AsyncStore), all at once. It ends when its cache has been
/// dropped.
#[must_use = "the store answers no call unless this is spawned"]
pub struct StoreTask {
    inbox: Arc<Mutex<Inbox>>,
    calls: Vec<Call>,
    /// So that the store is dropped on its executor.
    _store: Arc<dyn Send + Sync>,
}

impl Future for StoreTask {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let (this, waker) = (&mut *self, context.waker().clone());
        let mut inbox = lock(&this.inbox);
        this.calls.append(&mut inbox.calls);
        let (is_closed, former) = (inbox.is_closed, inbox.waker.replace(waker));
        drop((inbox, former));
        this.calls.retain_mut(|call| {
            let poll = AssertUnwindSafe(|| call.future.as_mut().poll(context).is_pending());
            call.caller.strong_count() > 0 && catch_unwind(poll).unwrap_or(false)
        });
        if is_closed {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

impl Drop for StoreTask {
    fn drop(&mut self) {
        let closed = Inbox {
            is_closed: true,
            ..Inbox::default()
        };
        let unanswered = std::mem::replace(&mut *lock(&self.inbox), closed);
        drop(unanswered);
    }
}

impl fmt::Debug for StoreTask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreTask").finish_non_exhaustive()
    }
}

/// What a call tells the thread that waits for it.
pub(super) enum Message<T> {
    Answer(Result<T, StoreError>),
    WantsChunk(Reply),
}

#[derive(Default)]
struct Asked {
    chunk: Option<Chunk>,
    waker: Option<Waker>,
}

/// Where the next chunk goes. If it is dropped without one, the batch is withdrawn.
pub(super) struct Reply(Arc<Mutex<Asked>>);

impl Drop for Reply {
    fn drop(&mut self) {
        let mut asked = lock(&self.0);
        let withdrawn = || Err(StoreError::transient("the batch is withdrawn"));
        asked.chunk.get_or_insert_with(withdrawn);
        let waker = asked.waker.take();
        drop(asked);
        waker.into_iter().for_each(Waker::wake);
    }
}

/// The threads' side.
pub(super) struct Bridge {
    inbox: Arc<Mutex<Inbox>>,
}

impl Bridge {
    pub fn new(store: Arc<dyn Send + Sync>) -> (Self, StoreTask) {
        let inbox = Arc::<Mutex<Inbox>>::default();
        let task = StoreTask {
            inbox: Arc::clone(&inbox),
            calls: Vec::new(),
            _store: store,
        };
        (Self { inbox }, task)
    }

    fn wake(&self, edit: impl FnOnce(&mut Inbox)) {
        let mut inbox = lock(&self.inbox);
        edit(&mut inbox);
        let waker = inbox.waker.take();
        drop(inbox);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Blocks until the task has run the future that `call` makes, and meanwhile feeds it `batch`.
    pub fn call<T: Send + 'static, F: Future<Output = Result<T, StoreError>> + Send + 'static>(
        &self,
        time_limit: Duration,
        mut batch: Option<&mut Batch<'_>>,
        call: impl FnOnce(Sender<Message<T>>) -> F,
    ) -> Result<T, StoreError> {
        let ((sender, messages), waiting) = (mpsc::channel(), Arc::new(()));
        let answer = call(sender.clone());
        let mut call = Some(Call {
            future: Box::pin(async move { drop(sender.send(Message::Answer(answer.await))) }),
            caller: Arc::downgrade(&waiting),
        });
        self.wake(|inbox| inbox.calls.extend(call.take_if(|_| !inbox.is_closed)));
        drop(call);
        loop {
            match (messages.recv_timeout(time_limit), &mut batch) {
                (Ok(Message::Answer(answer)), _) => return answer,
                (Ok(Message::WantsChunk(reply)), Some(batch)) => {
                    let chunk = batch.next_chunk().map(|chunk| chunk.map(Vec::from));
                    lock(&reply.0).chunk = Some(chunk);
                }
                (Err(RecvTimeoutError::Timeout), _) => {
                    drop(waiting);
                    self.wake(|_| {});
                    return Err(StoreError::ambiguous(format_args!(
                        "it has not answered in {time_limit:?}\n  on its executor's own thread, use only the async API"
                    )));
                }
                _ => {
                    return Err(StoreError::ambiguous(
                        "the call has panicked, or its task has been dropped",
                    ));
                }
            }
        }
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        self.wake(|inbox| inbox.is_closed = true);
    }
}

/// A [`Batch`] for an [`AsyncStore`](super::AsyncStore).
pub struct AsyncBatch {
    marks: Vec<MarkMove>,
    is_ordered: bool,
    thread: Sender<Message<()>>,
    /// Kept, so that no chunk is lost with a future that is dropped.
    asked: Option<Arc<Mutex<Asked>>>,
}

impl AsyncBatch {
    pub(super) fn new(marks: Vec<MarkMove>, is_ordered: bool, thread: Sender<Message<()>>) -> Self {
        Self {
            marks,
            is_ordered,
            thread,
            asked: None,
        }
    }

    /// As [`Batch::marks`].
    pub fn marks(&self) -> &[MarkMove] {
        &self.marks
    }

    /// As [`Batch::is_ordered`].
    pub fn is_ordered(&self) -> bool {
        self.is_ordered
    }

    /// As [`Batch::next_chunk`].
    ///
    /// # Errors
    /// Holdback has withdrawn the batch. The store must roll back and return this error.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<Change>>, StoreError> {
        let asked = self.asked.get_or_insert_with(|| {
            let asked = Arc::default();
            let _ = (self.thread).send(Message::WantsChunk(Reply(Arc::clone(&asked))));
            asked
        });
        let take = |context: &mut Context<'_>| {
            let mut asked = lock(asked);
            asked.waker = Some(context.waker().clone());
            asked.chunk.take().map_or(Poll::Pending, Poll::Ready)
        };
        let chunk = std::future::poll_fn(take).await;
        self.asked = None;
        chunk
    }
}

impl fmt::Debug for AsyncBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncBatch").finish_non_exhaustive()
    }
}
