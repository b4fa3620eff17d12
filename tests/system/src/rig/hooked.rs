//! A memory store with a test's own code in its calls.

use holdback::store::{Batch, Change};
use holdback::{Store, StoreError, Value};
use holdback_stores::MemoryStore;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Admit,
    Load,
    Mark,
    /// Before a batch commits.
    Apply,
    /// After it has.
    Reply,
}

type Hook = Box<dyn Fn(Call) -> Result<(), StoreError> + Send + Sync>;

pub struct Hooked {
    store: MemoryStore,
    hook: Hook,
    keeps_marks: bool,
}

impl Hooked {
    pub fn new(
        store: &MemoryStore,
        hook: impl Fn(Call) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> Self {
        Self {
            store: store.clone(),
            hook: Box::new(hook),
            keeps_marks: true,
        }
    }

    /// Makes it a store with no transactions, which commits each change on its own.
    pub fn without_marks(self) -> Self {
        Self {
            keeps_marks: false,
            ..self
        }
    }
}

impl Store for Hooked {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let value = self.store.load(key)?;
        (self.hook)(Call::Load).map(|()| value)
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        (self.hook)(Call::Apply)?;
        if self.keeps_marks {
            self.store.apply(batch)?;
        } else {
            batch.for_each(|change| {
                self.store
                    .apply(&mut Batch::new(&[], &[vec![Change::clone(change)]]))
            })?;
        }
        (self.hook)(Call::Reply)
    }

    fn keeps_marks(&self) -> bool {
        self.keeps_marks
    }

    fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        (self.hook)(Call::Mark)?;
        self.store.mark(name)
    }

    fn admit(&self, _: &[u8], _: Option<&Value>) -> Result<(), StoreError> {
        (self.hook)(Call::Admit)
    }
}
