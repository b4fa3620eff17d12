//! What a key may hold, given every reply so far.
//!
//! A key has one client, so only two things are uncertain: whether a write that was cut off took
//! effect, and whether a value had expired by the instant that a command ran.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::UNIX_EPOCH;

use anyhow::{Result, ensure};

/// The Unix seconds within which a command ran.
pub type Window = RangeInclusive<u64>;

pub fn unix_seconds() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// A value, which prints briefly however long it is.
#[derive(Clone, PartialEq)]
pub struct Text(pub String);

impl fmt::Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.0.len();
        match (self.0.get(..24), self.0.get(len.saturating_sub(40)..)) {
            (Some(start), Some(end)) if len > 64 => write!(f, "{start:?}..{end:?} ({len} B)"),
            _ => self.0.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub value: Text,
    pub flags: u32,
    pub expires_at: Option<u64>,
}

/// A version that a read gave, and how many writes its key had had by then.
#[derive(Clone, Copy, Debug)]
pub struct Token {
    pub version: u64,
    writes: u64,
}

#[derive(Debug)]
pub enum Command {
    Get,
    Set(Item),
    Delete,
    Increment(u32),
    Append(Text),
    Swap(Item, Token),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Hit {
        value: Text,
        flags: u32,
    },
    Miss,
    Stored,
    NotStored,
    Deleted,
    NotFound,
    Exists,
    Number(u64),
    /// The error which says that the key is deleted, whether or not it had a value.
    DeletedUnseen,
    /// Any other `SERVER_ERROR`, after which nothing may have changed.
    Refused,
}

impl Reply {
    pub fn acknowledges_a_write(&self) -> bool {
        matches!(
            self,
            Self::Stored | Self::Deleted | Self::DeletedUnseen | Self::Number(_)
        )
    }
}

type State = Option<Item>;

pub struct Key {
    pub name: String,
    /// From the last read that found a value.
    pub token: Option<Token>,
    states: Vec<State>,
    writes: u64,
}

impl Key {
    pub fn new(name: String) -> Self {
        Self {
            name,
            token: None,
            states: vec![None],
            writes: 0,
        }
    }

    /// Keeps the states that explain the reply, and fails if there is none.
    pub fn answered(&mut self, command: &Command, reply: &Reply, window: &Window) -> Result<()> {
        if *reply == Reply::Refused {
            return Ok(());
        }
        let outcomes = self.outcomes(command, window);
        let is_unseen = matches!((command, reply), (Command::Delete, Reply::DeletedUnseen));
        let explained = outcomes.filter(|(expected, _)| expected == reply || is_unseen);
        let states = distinct(explained.map(|(_, state)| state));
        ensure!(
            !states.is_empty(),
            "{}: {command:?} got {reply:?} in {window:?}, but the key held one of {:?}",
            self.name,
            self.states
        );
        self.states = states;
        self.writes += u64::from(reply.acknowledges_a_write());
        Ok(())
    }

    /// The server was killed before it answered, so the command ran once or not at all.
    pub fn unanswered(&mut self, command: &Command, window: &Window) {
        let changed = self.outcomes(command, window).map(|(_, state)| state);
        self.states = distinct(changed.chain(self.states.iter().cloned()));
    }

    pub fn saw_version(&mut self, version: u64) {
        let writes = self.writes;
        self.token = Some(Token { version, writes });
    }

    /// Checks the row of a drained store. An expired row is as good as none.
    pub fn check_row(&self, row: Option<&Item>, now: u64) -> Result<()> {
        let is_live = |item: &&Item| item.expires_at.is_none_or(|at| at > now);
        let matches = |state: &State| state.as_ref().filter(is_live) == row.filter(is_live);
        ensure!(
            self.states.iter().any(matches),
            "{}: the database has {row:?} at {now}, but the key held one of {:?}",
            self.name,
            self.states
        );
        Ok(())
    }

    fn outcomes(&self, command: &Command, window: &Window) -> impl Iterator<Item = (Reply, State)> {
        let states = self.states.iter().flat_map(|state| aged(state, window));
        states.flat_map(move |state| self.run(command, state))
    }

    fn run(&self, command: &Command, state: State) -> Vec<(Reply, State)> {
        let outcome = match (command, state) {
            (Command::Set(item), _) => (Reply::Stored, Some(item.clone())),
            (Command::Get, None) => (Reply::Miss, None),
            (Command::Append(_), None) => (Reply::NotStored, None),
            (_, None) => (Reply::NotFound, None),
            (Command::Get, Some(item)) => {
                let (value, flags) = (item.value.clone(), item.flags);
                (Reply::Hit { value, flags }, Some(item))
            }
            (Command::Delete, Some(_)) => (Reply::Deleted, None),
            (Command::Increment(amount), Some(mut item)) => {
                let count: u64 = item.value.0.parse().expect("only counters are incremented");
                let sum = count + u64::from(*amount);
                item.value = Text(sum.to_string());
                (Reply::Number(sum), Some(item))
            }
            (Command::Append(end), Some(mut item)) => {
                item.value.0 += &end.0;
                (Reply::Stored, Some(item))
            }
            // An eviction changes the version too, so even the latest token may be turned down.
            (Command::Swap(new, token), old) if token.writes == self.writes => {
                return vec![(Reply::Stored, Some(new.clone())), (Reply::Exists, old)];
            }
            (Command::Swap(..), old) => (Reply::Exists, old),
        };
        vec![outcome]
    }
}

/// What a state may have become at some instant of the window.
fn aged(state: &State, window: &Window) -> Vec<State> {
    match state.as_ref().and_then(|item| item.expires_at) {
        Some(at) if at <= *window.start() => vec![None],
        Some(at) if at <= *window.end() => vec![None, state.clone()],
        _ => vec![state.clone()],
    }
}

fn distinct(states: impl Iterator<Item = State>) -> Vec<State> {
    let mut kept = Vec::new();
    for state in states {
        if !kept.contains(&state) {
            kept.push(state);
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Window = 100..=100;

    fn item(value: &str) -> Item {
        Item {
            value: Text(value.into()),
            flags: 0,
            expires_at: None,
        }
    }

    fn holding(item: Item) -> Key {
        let mut key = Key::new("k".into());
        key.answered(&Command::Set(item), &Reply::Stored, &NOW)
            .unwrap();
        key
    }

    fn reads(key: &mut Key, value: &str, window: &Window) -> bool {
        let (value, flags) = (Text(value.into()), 0);
        key.answered(&Command::Get, &Reply::Hit { value, flags }, window)
            .is_ok()
    }

    #[test]
    fn lost_write_is_caught() {
        let mut key = holding(item("new"));
        assert!(key.answered(&Command::Get, &Reply::Miss, &NOW).is_err());
        assert!(!reads(&mut key, "old", &NOW));
        assert!(key.check_row(None, 100).is_err());
        assert!(key.check_row(Some(&item("old")), 100).is_err());
        key.check_row(Some(&item("new")), 100).unwrap();
    }

    #[test]
    fn unanswered_merge_counts_at_most_once_and_a_read_settles_it() {
        let append = Command::Append(Text("1".into()));
        for (merge, once, twice) in [(Command::Increment(1), "6", "7"), (append, "51", "511")] {
            let mut key = holding(item("5"));
            key.unanswered(&merge, &NOW);
            key.check_row(Some(&item("5")), 100).unwrap();
            assert!(key.check_row(Some(&item(twice)), 100).is_err());
            assert!(!reads(&mut key, twice, &NOW));
            assert!(reads(&mut key, once, &NOW));
            assert!(!reads(&mut key, "5", &NOW));
        }
    }

    #[test]
    fn refused_write_must_change_nothing() {
        let mut key = holding(item("old"));
        key.answered(&Command::Set(item("new")), &Reply::Refused, &NOW)
            .unwrap();
        assert!(!reads(&mut key, "new", &NOW));
    }

    #[test]
    fn token_must_not_win_twice() {
        let mut key = holding(item("old"));
        key.saw_version(7);
        let swap = Command::Swap(item("new"), key.token.unwrap());
        key.answered(&swap, &Reply::Stored, &NOW).unwrap();
        assert!(key.answered(&swap, &Reply::Stored, &NOW).is_err());
    }

    #[test]
    fn value_must_expire_neither_early_nor_late() {
        let mut key = holding(Item {
            expires_at: Some(105),
            ..item("brief")
        });
        assert!(
            key.answered(&Command::Get, &Reply::Miss, &(103..=104))
                .is_err()
        );
        assert!(reads(&mut key, "brief", &(104..=105)));
        assert!(!reads(&mut key, "brief", &(105..=105)));
        key.check_row(None, 105).unwrap();
    }
}
