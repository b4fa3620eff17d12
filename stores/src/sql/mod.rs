//! What the SQL stores share: finding the table, pooling connections, moving marks and running a
//! batch as one transaction. Each database adds a [`Driver`], a [`Connection`] and a [`Dialect`].
//!
//! Names reach SQL only through [`Syntax::quote`], and data only as a [`Param`].

mod blame;
mod catalog;
mod command;
mod driver;
mod effect;
mod layout;
mod lexer;
mod patience;
mod pool;
mod progress;
mod read;
mod rehearsal;
mod review;
mod rows;
mod schema;
mod statement;
mod store;
mod sweep;
mod witness;
mod write;

pub(crate) use catalog::{Catalog, Column, Kind};
pub(crate) use driver::{Connection, Dialect, Driver, Put, Role, Suspicion, Syntax, runs_within};
pub(crate) use layout::Layout;
pub(crate) use lexer::Lexicon;
pub(crate) use rows::{Details, RowSyntax, Sets, literal};
pub(crate) use statement::{Cell, Param, Row, Statement, Step};
pub(crate) use store::SqlStore;

pub(crate) use crate::capacity::{Capacity, Form};
pub(crate) use crate::rules::check_options;
