//! A store of your own, checked with the conformance suite.

use std::collections::HashMap;
use std::sync::Mutex;

use holdback::store::{Batch, Change};
use holdback::{Key, Store, StoreError, Value};
use holdback_stores::conformance;

#[derive(Default)]
struct MapStore(Mutex<HashMap<Key, Value>>);

impl Store for MapStore {
    fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        let rows = self.0.lock().map_err(StoreError::transient)?;
        Ok(rows.get(key).cloned())
    }

    fn apply(&self, batch: &mut Batch<'_>) -> Result<(), StoreError> {
        let mut rows = self.0.lock().map_err(StoreError::transient)?;
        batch.for_each(|change| {
            match change {
                Change::Put(key, value) => drop(rows.insert(key.clone(), value.clone())),
                Change::Delete(key) => drop(rows.remove(key)),
                Change::Clear => rows.clear(),
                _ => {
                    return Err(StoreError::rejected(
                        "this store takes only keys and values",
                    ));
                }
            }
            Ok(())
        })
    }
}

fn main() -> Result<(), conformance::Failure> {
    let report = conformance::run(&MapStore::default())?;
    println!("{report:#?}");
    Ok(())
}

#[test]
fn custom_store_conforms() -> Result<(), conformance::Failure> {
    main()
}

#[test]
fn manual_shows_this_example() {
    let manual = std::fs::read_to_string("../docs/stores.md").unwrap();
    let (_, code) = include_str!("custom_store.rs").split_once("\n\n").unwrap();
    let (code, _) = code.split_once("\n#[test]").unwrap();
    assert!(manual.contains(code));
}
