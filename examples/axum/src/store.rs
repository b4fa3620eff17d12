//! An [`AsyncStore`] on a connection pool. It keeps marks, so each change takes effect exactly once.
//!
//! `holdback_stores::PostgresStore` does all this and more. Write a store when you want your own pool,
//! tables or driver.

use std::collections::HashMap;

use deadpool_postgres::tokio_postgres::{self, NoTls};
use deadpool_postgres::{Client, Manager, Pool};
use holdback::store::{AsyncBatch, AsyncStore, Change};
use holdback::{Key, StoreError, Value};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS shop (k bytea PRIMARY KEY, v bytea NOT NULL);
    CREATE TABLE IF NOT EXISTS shop_marks (name text PRIMARY KEY, mark text NOT NULL)";
const FIRST_MARK: &str = "INSERT INTO shop_marks VALUES ($1, $2) ON CONFLICT DO NOTHING";
const MOVE_MARK: &str = "UPDATE shop_marks SET mark = $2 WHERE name = $1 AND mark = $3";
const PUT: &str = "INSERT INTO shop SELECT * FROM unnest($1::bytea[], $2::bytea[])
    ON CONFLICT (k) DO UPDATE SET v = excluded.v";

pub struct Postgres(Pool);

/// For a failure before the commit. Classes 22 and 23 blame the data.
fn failure(error: tokio_postgres::Error) -> StoreError {
    match error.as_db_error() {
        Some(cause) if matches!(&cause.code().code()[..2], "22" | "23") => {
            StoreError::rejected(cause)
        }
        Some(cause) => StoreError::transient(cause),
        None => StoreError::transient(error),
    }
}

impl Postgres {
    pub async fn connect(url: &str) -> Result<Self, Box<dyn std::error::Error>> {
        let pool = Pool::builder(Manager::new(url.parse()?, NoTls)).build()?;
        pool.get().await?.batch_execute(SCHEMA).await?;
        Ok(Self(pool))
    }

    async fn client(&self) -> Result<Client, StoreError> {
        self.0.get().await.map_err(StoreError::transient)
    }
}

impl AsyncStore for Postgres {
    async fn load(&self, key: &[u8]) -> Result<Option<Value>, StoreError> {
        Ok(self.load_many(&[Key::new(key)]).await?.remove(0))
    }

    async fn load_many(&self, keys: &[Key]) -> Result<Vec<Option<Value>>, StoreError> {
        let keys: Vec<&[u8]> = keys.iter().map(|key| &**key).collect();
        let (client, query) = (
            self.client().await?,
            "SELECT k, v FROM shop WHERE k = ANY($1)",
        );
        let rows = client.query(query, &[&keys]).await.map_err(failure)?;
        let rows: HashMap<&[u8], &[u8]> = rows.iter().map(|row| (row.get(0), row.get(1))).collect();
        Ok(keys
            .iter()
            .map(|key| rows.get(key).map(Value::new))
            .collect())
    }

    async fn apply(&self, batch: &mut AsyncBatch) -> Result<(), StoreError> {
        let mut client = self.client().await?;
        let transaction = client.transaction().await.map_err(failure)?;
        for mark in batch.marks() {
            let moved = match &mark.from {
                None => {
                    transaction
                        .execute(FIRST_MARK, &[&mark.name, &mark.to])
                        .await
                }
                Some(from) => (transaction.execute(MOVE_MARK, &[&mark.name, &mark.to, from])).await,
            };
            if moved.map_err(failure)? != 1 {
                return Err(StoreError::fenced(&mark.name));
            }
        }
        while let Some(chunk) = batch.next_chunk().await? {
            // A chunk holds each key once, and this table has no constraint that minds their order.
            let (mut keys, mut values, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
            for change in &chunk {
                match change {
                    Change::Put(key, value) => {
                        keys.push(&key[..]);
                        values.push(&value[..]);
                    }
                    Change::Delete(key) => deleted.push(&key[..]),
                    _ => return Err(StoreError::rejected("it takes only puts and deletes")),
                }
            }
            (transaction.execute(PUT, &[&keys, &values]).await).map_err(failure)?;
            let delete = "DELETE FROM shop WHERE k = ANY($1)";
            (transaction.execute(delete, &[&deleted]).await).map_err(failure)?;
        }
        transaction.commit().await.map_err(StoreError::ambiguous)
    }

    fn keeps_marks(&self) -> bool {
        true
    }

    async fn mark(&self, name: &str) -> Result<Option<String>, StoreError> {
        let (client, query) = (
            self.client().await?,
            "SELECT mark FROM shop_marks WHERE name = $1",
        );
        let row = client.query_opt(query, &[&name]).await.map_err(failure)?;
        Ok(row.map(|row| row.get(0)))
    }

    fn admit(&self, key: &[u8], value: Option<&Value>) -> Result<(), StoreError> {
        match value.map(|value| (value.flags(), value.expires_at())) {
            _ if key.len() > 2000 => Err(StoreError::rejected("a key has at most 2,000 bytes")),
            None | Some((0, None)) => Ok(()),
            _ => Err(StoreError::rejected("the table has no flags and no expiry")),
        }
    }
}
