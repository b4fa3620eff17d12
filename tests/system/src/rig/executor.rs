//! The least that an executor can be.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::task::{Context, Poll, Wake, Waker};

struct Bell(Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

/// Polls only when woken, so a lost wake-up fails the test.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let ((bell, rings), mut future) = (mpsc::channel(), pin!(future));
    let waker = Waker::from(Arc::new(Bell(bell)));
    loop {
        if let Poll::Ready(answer) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return answer;
        }
        rings.recv_timeout(super::LONG / 2).expect("it is woken");
    }
}

pub fn poll_once<T>(future: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}
