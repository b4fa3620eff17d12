//! Whether a client has a primary, by what the driver's monitors have seen.
//!
//! The driver itself waits for a suitable server until its timeout, and then gives the reasons only
//! as text. Watching it lets a call fail at once, and with the right kind of error.

use mongodb::error::Error;
use mongodb::event::sdam::TopologyDescription;
use mongodb::{ServerInfo, ServerType};

/// MongoDB 6.0, the first whose commands can name a collection by its UUID.
const OLDEST_WIRE_VERSION: i32 = 17;

const STANDALONE: &str = "the server is no replica set, so it has no transactions. One member is \
    enough: start it with `mongod --replSet rs0`, and then run `mongosh --eval 'rs.initiate()'`";
const NO_MEMBER: &str = "no host of the URL is a member of the replica set. Check the option \
    replicaSet. To make a server one, start it with `mongod --replSet rs0`, and then run \
    `mongosh --eval 'rs.initiate()'`";
pub(super) const UNINITIATED: &str =
    "the server's replica set has not been initiated: run `mongosh --eval 'rs.initiate()'`";

#[derive(Clone)]
pub(super) enum Standing {
    /// No server has answered yet.
    Searching,
    /// The servers that answer belong to no set. One that is starting says so too, briefly.
    Uninitiated,
    /// Members answer, but none is the primary.
    Electing,
    Ready,
    /// Every server has failed. These are the address and the error of one.
    Unreachable(String, Error),
    /// The servers are of no use, for this reason.
    Unfit(&'static str),
}

impl Standing {
    pub fn of(topology: &TopologyDescription) -> Self {
        let servers: Vec<_> = topology.servers().into_values().collect();
        let find = |kind| servers.iter().find(|server| server.server_type() == kind);
        let answering = || (servers.iter()).filter(|it| it.server_type() != ServerType::Unknown);
        let failure = |server: &ServerInfo<'_>| {
            let error = server.error()?.clone();
            Some(Self::Unreachable(server.address().to_string(), error))
        };
        let failures: Option<Vec<_>> = servers.iter().map(failure).collect();
        if let Some(primary) = find(ServerType::RsPrimary) {
            match primary.max_wire_version() >= Some(OLDEST_WIRE_VERSION) {
                true => Self::Ready,
                false => Self::Unfit("the server is older than MongoDB 6.0"),
            }
        } else if find(ServerType::Standalone).is_some() {
            Self::Unfit(STANDALONE)
        } else if find(ServerType::Mongos).is_some() {
            Self::Unfit("the server is the router of a sharded cluster; name a replica set")
        } else if let Some(mut failures) = failures {
            // The driver forgets each server that does not belong to the set.
            failures.pop().unwrap_or(Self::Unfit(NO_MEMBER))
        } else if answering().next().is_none() {
            Self::Searching
        } else if answering().count() == servers.len()
            && answering().all(|server| server.server_type() == ServerType::RsGhost)
        {
            Self::Uninitiated
        } else {
            Self::Electing
        }
    }

    /// Whether it is no use to wait for this client.
    pub fn is_hopeless(&self) -> bool {
        matches!(self, Self::Unreachable(..) | Self::Unfit(_))
    }
}
