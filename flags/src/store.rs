//! The flags that choose a store and its table.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as Name;
use holdback_stores::{Options, Table};

use super::units;

/// Which store to open. It has no `Debug`, since the URL may hold a password.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Store", about = None, long_about = None)]
#[non_exhaustive]
pub struct StoreFlags {
    /// sqlite:PATH, postgres://..., mysql://... or mongodb://... [default: sqlite:DIR/store.db]
    #[arg(long = "store", value_name = "URL")]
    pub url: Option<String>,
    /// The table or collection that holds the data [default: holdback_kv]
    #[arg(long, value_name = "NAME", value_parser = Name::new())]
    pub table: Option<String>,
    /// Its column for keys [default: k]
    #[arg(long, value_name = "NAME", value_parser = Name::new())]
    pub key_column: Option<String>,
    /// Its column for values [default: v]
    #[arg(long, value_name = "NAME", value_parser = Name::new())]
    pub value_column: Option<String>,
    /// Its column for flags [default: flags]
    #[arg(long, value_name = "NAME", value_parser = Name::new())]
    pub flags_column: Option<String>,
    /// It has no column for flags: refuse writes that set them
    #[arg(long, conflicts_with = "flags_column")]
    pub no_flags_column: bool,
    /// Its column for the expiry, in Unix seconds [default: expires_at]
    #[arg(long, value_name = "NAME", value_parser = Name::new())]
    pub expiry_column: Option<String>,
    /// It has no column for the expiry: refuse writes that expire
    #[arg(long, conflicts_with = "expiry_column")]
    pub no_expiry_column: bool,
    /// Make keys rows of a table of yours, as in 'user:{id}=users' or 'views:{page}=pages(views)'; repeatable
    #[arg(long, value_name = "PATTERN")]
    pub rows: Vec<String>,
    /// A file whose first line is the database password
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// The longest wait for a connection, a lock or a statement [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = units::positive_duration)]
    pub store_timeout: Option<Duration>,
    /// The most connections for reads, and again for writes [default: 16]
    #[arg(long, value_name = "N")]
    pub pool_size: Option<NonZeroUsize>,
}

impl StoreFlags {
    /// The chosen options, for [`holdback_stores::open`].
    pub fn options(&self) -> Options {
        let mut table = self.table.as_ref().map_or_else(Table::default, Table::new);
        if let Some(name) = &self.key_column {
            table = table.key_column(name);
        }
        if let Some(name) = &self.value_column {
            table = table.value_column(name);
        }
        if self.no_flags_column || self.flags_column.is_some() {
            table = table.flags_column(self.flags_column.as_deref());
        }
        if self.no_expiry_column || self.expiry_column.is_some() {
            table = table.expiry_column(self.expiry_column.as_deref());
        }
        let mut options = (self.rows.iter()).fold(Options::default().table(table), Options::rows);
        if let Some(path) = &self.password_file {
            options = options.password_file(path);
        }
        if let Some(timeout) = self.store_timeout {
            options = options.timeout(timeout);
        }
        if let Some(connections) = self.pool_size {
            options = options.pool_size(connections.get());
        }
        options
    }
}
