//! Holds up one client until a future is ready, and no other. Futures are polled on the server's thread.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::{c_int, c_void};
use std::pin::Pin;
use std::ptr;
use std::sync::Arc;
use std::task::{self, Poll, Wake, Waker};

use valkey_module::raw;

use super::entry::{with_host, with_request};
use super::{Context, Text};
use crate::host::Host;

/// Answers the client, given its command.
pub type Then = Box<dyn FnOnce(&Host, &Context, &[Text])>;
type Task = Pin<Box<dyn Future<Output = Then>>>;

thread_local! {
    static TASKS: RefCell<HashMap<usize, (Task, *mut raw::RedisModuleBlockedClient)>> = RefCell::default();
    static NEXT: Cell<usize> = const { Cell::new(0) };
}

struct Wakes(usize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        // SAFETY: any thread may call this without the server's lock. The pointer is only a number.
        unsafe {
            api!(RedisModule_EventLoopAddOneShot(
                Some(poll_again),
                ptr::without_provenance_mut(self.0)
            ))
        };
    }
}

fn poll(id: usize, task: &mut Task) -> Poll<Then> {
    (task.as_mut()).poll(&mut task::Context::from_waker(&Waker::from(Arc::new(
        Wakes(id),
    ))))
}

extern "C" fn poll_again(id: *mut c_void) {
    with_host(|_| {
        let Some((mut task, client)) = TASKS.with_borrow_mut(|tasks| tasks.remove(&id.addr()))
        else {
            return;
        };
        match poll(id.addr(), &mut task) {
            Poll::Ready(then) => {
                let then = Box::into_raw(Box::new(Some(then))).cast();
                // SAFETY: the handle lasts until this one call, even if its client has gone.
                unsafe { api!(RedisModule_UnblockClient(client, then)) };
            }
            Poll::Pending => {
                _ = TASKS.with_borrow_mut(|tasks| tasks.insert(id.addr(), (task, client)))
            }
        }
    });
}

unsafe extern "C" fn reply(
    context: *mut raw::RedisModuleCtx,
    words: *mut *mut raw::RedisModuleString,
    count: c_int,
) -> c_int {
    // SAFETY: the data is the box that `poll_again` has made, and the rest is the blocked client's command.
    unsafe {
        let then =
            (*api!(RedisModule_GetBlockedClientPrivateData(context)).cast::<Option<Then>>()).take();
        with_request((context, words, count), |host, context, words| {
            then.into_iter().for_each(|then| then(host, context, words))
        })
    }
}

unsafe extern "C" fn free(_: *mut raw::RedisModuleCtx, then: *mut c_void) {
    // SAFETY: the server gives each box back once.
    drop(unsafe { Box::from_raw(then.cast::<Option<Then>>()) });
}

/// The context's client must be one that [may block](super::Flags::may_block).
pub fn answer_when(
    host: &Host,
    context: &Context,
    words: &[Text],
    future: impl Future<Output = Then> + 'static,
) {
    let (id, mut task) = (NEXT.replace(NEXT.get() + 1), Box::pin(future) as Task);
    if let Poll::Ready(then) = poll(id, &mut task) {
        return then(host, context, words);
    }
    // SAFETY: the context is a command's.
    let client = unsafe {
        api!(RedisModule_BlockClient(
            context.0,
            Some(reply),
            None,
            Some(free),
            0
        ))
    };
    TASKS.with_borrow_mut(|tasks| tasks.insert(id, (task, client)));
}
