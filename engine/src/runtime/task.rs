//! Runs a future on a pool. While the future waits, it holds no thread.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use holdback_journal::sync::Mutex;

use super::pool::Pool;

type Body = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(crate) struct Task {
    pool: Arc<Pool>,
    stage: Mutex<Stage>,
}

enum Stage {
    Waiting(Body),
    /// It is being polled, or is about to be, or has ended.
    Running,
    /// It has been woken since the last poll began.
    Woken,
}

impl Task {
    fn new(pool: &Arc<Pool>) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            stage: Mutex::new(Stage::Running),
        })
    }

    pub fn spawn(pool: &Arc<Pool>, body: impl Future<Output = ()> + Send + 'static) {
        Self::new(pool).schedule(Box::pin(body));
    }

    /// Like [`Task::spawn`], but it runs on the caller's thread until its first wait.
    pub fn start(pool: &Arc<Pool>, body: impl Future<Output = ()> + Send + 'static) {
        Self::new(pool).poll(Box::pin(body));
    }

    fn schedule(self: Arc<Self>, body: Body) {
        Arc::clone(&self.pool).run(move || self.poll(body));
    }

    fn poll(self: Arc<Self>, mut body: Body) {
        let waker = Waker::from(Arc::clone(&self));
        let polled = body.as_mut().poll(&mut Context::from_waker(&waker));
        if polled.is_ready() {
            return;
        }
        let mut stage = self.stage.lock();
        if let Stage::Woken = *stage {
            *stage = Stage::Running;
            drop(stage);
            self.schedule(body);
        } else {
            *stage = Stage::Waiting(body);
        }
    }
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        let mut stage = self.stage.lock();
        if let Stage::Waiting(body) = std::mem::replace(&mut *stage, Stage::Woken) {
            *stage = Stage::Running;
            drop(stage);
            self.schedule(body);
        }
    }
}

/// Lets the pool's other tasks go first.
pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    let step = |context: &mut Context<'_>| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    };
    std::future::poll_fn(step).await;
}
