//! The cache's write for each action that makes one.

use holdback::{Value, Version, Write};

use super::{Counting, Direction, Emptying, Storage, StoreMode};

pub(super) fn store(key: &[u8], data: &[u8], storage: Storage) -> Write {
    let whole = |write: Write| storage.expiry.apply(write.flags(storage.flags));
    let mut write = match storage.mode {
        StoreMode::Set | StoreMode::SetOverStale => whole(Write::put(key, data)),
        StoreMode::Add => whole(Write::add(key, data)),
        StoreMode::Replace => whole(Write::replace(key, data)),
        StoreMode::Append => Write::append(key, data),
        StoreMode::Prepend => Write::prepend(key, data),
    };
    if let Some(expiry) = storage.vivify {
        let value = Value::new(data).with_flags(storage.flags);
        write = write.or_insert(value.with_expiry(expiry.at()));
    }
    if storage.returns_value {
        write = write.returning();
    }
    conditional(write, storage.version)
}

pub(super) fn empty(key: &[u8], emptying: Emptying) -> Write {
    (emptying.expiry).apply(Write::replace(key, []).flags(emptying.flags))
}

pub(super) fn count(key: &[u8], counting: Counting) -> Write {
    let mut write = match counting.direction {
        Direction::Up => Write::increment(key, counting.amount),
        Direction::Down => Write::decrement(key, counting.amount),
    };
    if let Some((count, expiry)) = counting.initial {
        let value = Value::new(itoa::Buffer::new().format(count));
        write = write.or_insert(value.with_expiry(expiry.at()));
    }
    if let Some(expiry) = counting.touch {
        write = expiry.apply(write.and_touch());
    }
    conditional(write.returning(), counting.version)
}

pub(super) fn conditional(write: Write, version: Option<Version>) -> Write {
    version.into_iter().fold(write, Write::if_version)
}
