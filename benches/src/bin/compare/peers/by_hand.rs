//! Ways to send new rows to a database by hand. Each is timed from when its rows are ready in memory.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use holdback::Store;
use holdback_stores::SqliteStore;
use holdback_test_databases::{Database, MongoDatabase};
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, doc};
use mongodb::options::{Acknowledgment, UpdateOneModel, WriteConcern};
use mongodb::{Client, Namespace};
use mysql::prelude::Queryable;
use postgres::binary_copy::BinaryCopyInWriter;
use postgres::types::Type;

use crate::writer::Writer;

const ROWS_PER_COMMIT: usize = 5000;
const ROWS_PER_LIST: usize = 500;

/// Gives `send` the keys and the values of each transaction.
fn timed(
    writer: &mut Writer,
    mut send: impl FnMut(&[Vec<u8>], &[Vec<u8>]) -> Result<()>,
) -> Result<Duration> {
    let records = 0..writer.records();
    let row = |record| {
        let (key, value) = writer.next_for(record);
        (key.as_ref().to_vec(), value.to_vec())
    };
    let (keys, values): (Vec<_>, Vec<_>) = records.map(row).unzip();
    let mut commits = (keys.chunks(ROWS_PER_COMMIT)).zip(values.chunks(ROWS_PER_COMMIT));
    let started = Instant::now();
    commits.try_for_each(|(keys, values)| send(keys, values))?;
    Ok(started.elapsed())
}

/// The store creates the table, so that all sides have the same one.
fn url_with_table(database: &Database) -> Result<String> {
    database.store().load(b"key")?;
    Ok(database.url())
}

pub fn upsert_arrays(database: &Database, writer: &mut Writer) -> Result<Duration> {
    let mut client = postgres::Client::connect(&url_with_table(database)?, postgres::NoTls)?;
    let upsert = client.prepare(
        "INSERT INTO holdback_kv (k, v, flags) SELECT k, v, 0 FROM unnest($1::bytea[], $2::bytea[]) \
         AS batch (k, v) ON CONFLICT (k) DO UPDATE SET v = excluded.v, flags = 0, expires_at = NULL",
    )?;
    timed(writer, |keys, values| {
        Ok(client.execute(&upsert, &[&keys, &values]).map(drop)?)
    })
}

pub fn copy(database: &Database, writer: &mut Writer) -> Result<Duration> {
    let mut client = postgres::Client::connect(&url_with_table(database)?, postgres::NoTls)?;
    timed(writer, |keys, values| {
        let copy = client.copy_in("COPY holdback_kv (k, v) FROM STDIN BINARY")?;
        let mut rows = BinaryCopyInWriter::new(copy, &[Type::BYTEA, Type::BYTEA]);
        (keys.iter().zip(values)).try_for_each(|(key, value)| rows.write(&[key, value]))?;
        Ok(rows.finish().map(drop)?)
    })
}

pub fn upsert_lists(database: &Database, writer: &mut Writer) -> Result<Duration> {
    let options = mysql::OptsBuilder::from_opts(mysql::Opts::from_url(&url_with_table(database)?)?);
    let mut client = mysql::Conn::new(options.prefer_socket(false))?;
    let upsert = client.prep(format!(
        "INSERT INTO holdback_kv (k, v) VALUES {} \
         ON DUPLICATE KEY UPDATE v = VALUES(v), flags = 0, expires_at = NULL",
        ["(?, ?)"; ROWS_PER_LIST].join(", ")
    ))?;
    timed(writer, |keys, values| {
        let mut transaction = client.start_transaction(Default::default())?;
        for (keys, values) in (keys.chunks(ROWS_PER_LIST)).zip(values.chunks(ROWS_PER_LIST)) {
            let fields = keys.iter().zip(values).flat_map(<[_; 2]>::from);
            transaction.exec_drop(&upsert, Vec::from_iter(fields))?;
        }
        Ok(transaction.commit()?)
    })
}

pub fn upsert_each(database: &Database, writer: &mut Writer) -> Result<Duration> {
    let url = url_with_table(database)?;
    let path = SqliteStore::path_in(&url).context("the database is no file")?;
    let mut connection = rusqlite::Connection::open(path)?;
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA cache_size = -65536")?;
    timed(writer, |keys, values| {
        let transaction = connection.transaction()?;
        let mut upsert = transaction.prepare_cached(
            "INSERT INTO holdback_kv (k, v) VALUES (?, ?) \
             ON CONFLICT DO UPDATE SET v = excluded.v, flags = 0, expires_at = NULL",
        )?;
        for (key, value) in keys.iter().zip(values) {
            upsert.execute((str::from_utf8(key)?, value))?;
        }
        drop(upsert);
        Ok(transaction.commit()?)
    })
}

/// Its commits are as durable as the store's.
pub fn bulk_write(database: &MongoDatabase, writer: &mut Writer) -> Result<Duration> {
    database.store().load(b"key")?;
    let (records, namespace) = (
        0..writer.records(),
        Namespace::new(&database.name, "holdback_kv"),
    );
    let model = |record| {
        let (key, value) = writer.next_for(record);
        let (subtype, bytes) = (BinarySubtype::Generic, value.to_vec());
        let model = UpdateOneModel::builder().namespace(namespace.clone());
        Ok(
            (model.filter(doc! { "_id": str::from_utf8(key.as_ref())? }))
                .update(doc! { "$set": { "v": Binary { subtype, bytes } } })
                .upsert(true)
                .build(),
        )
    };
    let mut models = records.map(model).collect::<Result<Vec<_>>>()?.into_iter();
    let durable = WriteConcern::builder()
        .w(Acknowledgment::Majority)
        .journal(true)
        .build();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let client = Client::with_uri_str(database.url()).await?;
        let mut session = client.start_session().await?;
        client
            .database(&database.name)
            .run_command(doc! { "ping": 1 })
            .await?;
        let started = Instant::now();
        while models.len() > 0 {
            session
                .start_transaction()
                .write_concern(durable.clone())
                .await?;
            let some = models.by_ref().take(ROWS_PER_COMMIT);
            client.bulk_write(some).session(&mut session).await?;
            session.commit_transaction().await?;
        }
        Ok(started.elapsed())
    })
}
