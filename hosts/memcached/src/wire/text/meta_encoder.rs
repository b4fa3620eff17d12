//! Words the answers of meta commands.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;

use super::Returns;
use super::encoder::{number, status};
use crate::command::{Action, Answer, Item, seconds_left};
use crate::marks::Winner;
use crate::net::output::Output;

pub(super) fn encode(
    output: &mut Output,
    returns: &Returns,
    action: &Action,
    key: &[u8],
    answer: Answer,
) {
    let (mut item, mut version) = (None, 0);
    let code = match (answer, action) {
        (Answer::Inspected(item), Action::Describe) => {
            return describe(output, returns, key, &item);
        }
        (Answer::Absent, Action::Describe) => return output.push(b"EN\r\n"),
        (Answer::Inspected(found), _) => {
            item = Some(found);
            b"HD"
        }
        (Answer::Absent, Action::Inspect(_))
        | (Answer::Found(_) | Answer::Stored(_) | Answer::Done, _)
            if returns.is_quiet =>
        {
            return;
        }
        (Answer::Found(counter), _) => {
            item = Some(counter.into());
            b"HD"
        }
        (Answer::Stored(stored), _) => {
            version = stored.0;
            b"HD"
        }
        (Answer::Done, _) => b"HD",
        (Answer::Absent, Action::Inspect(_)) => b"EN",
        (Answer::Absent, Action::Store(storage)) if !storage.is_swap() => b"NS",
        (Answer::Exists, Action::Store(storage)) if storage.version.is_none() => b"NS",
        (Answer::Absent, _) => b"NF",
        (Answer::Exists, _) => b"EX",
        (failure, _) => return status(output, action, failure),
    };

    let is_new = |item: &Item| returns.held_version != Some(item.version);
    let has_value = returns.wants_value && item.as_ref().is_some_and(is_new);
    match &item {
        Some(item) if has_value => number(output, b"VA ", item.value.len()),
        _ => output.push(code),
    }
    for &letter in returns.letters() {
        let flag = &[b' ', letter];
        match (letter, &item, action) {
            (b'O', ..) => {
                output.push(flag);
                output.push(returns.opaque());
            }
            (b'k', ..) => {
                output.push(flag);
                push_key(output, returns, key);
                output.push(if returns.is_base64 { b" b" } else { b"" });
            }
            (b'c', None, Action::Store(_)) => number(output, flag, version),
            (b'c', Some(item), _) => number(output, flag, item.version.0),
            (b's', Some(item), Action::Store(_)) => number(output, flag, item.value.len()),
            (_, _, Action::Store(_)) => {}
            (b't', Some(item), _) => number(output, flag, seconds_left(item.value.expires_at())),
            (_, Some(item), Action::Inspect(_)) => {
                let figure = match letter {
                    b'f' => item.value.flags(),
                    b's' => item.value.len() as u32,
                    b'h' => item.last_access.was_read.into(),
                    _ => item.last_access.idle_seconds,
                };
                number(output, flag, figure);
            }
            _ => {}
        }
    }
    if let Some(item) = item {
        output.push(match (item.winner, item.is_stale) {
            (None, false) => b"",
            (None, true) => b" X",
            (Some(Winner::You), false) => b" W",
            (Some(Winner::You), true) => b" X W",
            (Some(Winner::Another), false) => b" Z",
            (Some(Winner::Another), true) => b" Z X",
        });
        if has_value {
            output.push(b"\r\n");
            output.push_value(item.value);
        }
    }
    output.push(b"\r\n");
}

fn describe(output: &mut Output, returns: &Returns, key: &[u8], item: &Item) {
    output.push(b"ME ");
    push_key(output, returns, key);
    number(output, b" exp=", seconds_left(item.value.expires_at()));
    number(output, b" la=", item.last_access.idle_seconds);
    number(output, b" cas=", item.version.0);
    output.push(if item.last_access.was_read {
        b" fetch=yes"
    } else {
        b" fetch=no"
    });
    number(output, b" cls=1 size=", key.len() + item.value.len());
    output.push(b"\r\n");
}

/// A key that came in base64 may hold spaces and line breaks, so it goes back the same way.
fn push_key(output: &mut Output, returns: &Returns, key: &[u8]) {
    match returns.is_base64 {
        true => output.push(STANDARD.encode(key).as_bytes()),
        false => output.push(key),
    }
}
