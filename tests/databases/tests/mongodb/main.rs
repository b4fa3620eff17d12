//! The MongoDB store, and a cache over it, on a replica set of one member.

mod cache;
#[path = "../stores/calls.rs"]
#[expect(dead_code, reason = "some are for SQL")]
mod calls;
mod collections;
mod documents;
mod limits;
mod logins;
mod outages;
mod patterns;
#[path = "../cache/patterns/samples.rs"]
#[expect(dead_code, reason = "some are for SQL")]
mod samples;
mod urls;

use holdback_stores::Options;
use holdback_test_databases::{Mongod, PATIENCE};
use mongodb::bson::{Document, doc};

/// Options with which no call times out on a loaded machine.
fn patient() -> Options {
    Options::default().timeout(PATIENCE)
}

/// Has `server` treat the commands of one kind as `fault` says, for as long as `mode` says.
fn fail(server: &Mongod, command: &str, mode: impl Into<mongodb::bson::Bson>, mut fault: Document) {
    fault.insert("failCommands", [command].to_vec());
    server.administer(
        doc! { "configureFailPoint": "failCommand", "mode": mode.into(), "data": fault },
    );
}
