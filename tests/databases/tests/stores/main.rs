//! The SQL stores on real databases, called as the engine calls them.

mod alterations;
mod batches;
mod calls;
mod effects;
#[cfg(feature = "services")]
mod indexes;
#[cfg(feature = "services")]
mod libpq;
#[cfg(feature = "services")]
mod logins;
#[cfg(feature = "services")]
mod mariadb;
#[cfg(feature = "services")]
mod mysql_logins;
#[cfg(feature = "services")]
mod names;
#[cfg(feature = "services")]
mod outages;
#[cfg(feature = "services")]
mod pool;
#[cfg(feature = "services")]
mod poolers;
#[cfg(feature = "services")]
mod postgres;
#[cfg(feature = "services")]
mod postgres_tables;
mod progress;
mod rehearsals;
mod schemas;
#[cfg(feature = "services")]
mod slow_rows;
mod statements;
mod sweeps;
mod tables;
mod warnings;
