//! The documents, and the seven actions on them.

use std::num::NonZeroU32;

use anyhow::{Context, Result, ensure};
use holdback::{Cache, Durability, Merge, Session, Store, Value};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

/// How many friends or invitations a list shows.
const PAGE: usize = 10;
const MEMBERS_PER_SESSION: usize = 50;
const MEMBERS_PER_LOAD: usize = 500;

#[derive(Deserialize, Serialize)]
pub(super) struct Profile {
    name: String,
    email: String,
    about: String,
    friends: usize,
    invitations: usize,
}

#[derive(Deserialize, Serialize)]
struct Contacts {
    friends: Vec<u32>,
    /// Those whose invitations the member has yet to answer.
    inviters: Vec<u32>,
}

fn profile_key(member: u32) -> String {
    format!("profile:{member}")
}

fn contacts_key(member: u32) -> String {
    format!("contacts:{member}")
}

fn parse<T: DeserializeOwned>(document: Option<Value>) -> Result<T> {
    let document = document.context("a member has no document: run social load first")?;
    Ok(serde_json::from_slice(&document)?)
}

fn contacts_for_update(session: &mut Session<'_>, member: u32) -> Result<Contacts> {
    parse(session.get_for_update(contacts_key(member))?)
}

/// The network in a cache.
#[derive(Clone)]
pub struct Network {
    cache: Cache,
    pub(super) members: NonZeroU32,
}

impl Network {
    /// Writes a ring of `members`, each of whom is friends with the `friends` nearest.
    pub fn load(cache: &Cache, members: NonZeroU32, friends: u32) -> Result<Self> {
        let count = members.get();
        ensure!(
            friends < count,
            "there must be more members than each has friends"
        );
        let numbers: Vec<_> = (0..count).collect();
        for batch in numbers.chunks(MEMBERS_PER_SESSION) {
            cache.try_session(|session| {
                session.set_durability(Durability::Deferred);
                for &member in batch {
                    let near = |by| [(member + by) % count, (member + count - by) % count];
                    let friends: Vec<_> = (1..=friends / 2).flat_map(near).collect();
                    let profile = Profile {
                        name: format!("Member {member}"),
                        email: format!("member{member}@social.example"),
                        about: (0..300).map(|_| fastrand::alphanumeric()).collect(),
                        friends: friends.len(),
                        invitations: 0,
                    };
                    let inviters = Vec::new();
                    let contacts = Contacts { friends, inviters };
                    session.put(profile_key(member), serde_json::to_vec(&profile)?)?;
                    session.put(contacts_key(member), serde_json::to_vec(&contacts)?)?;
                }
                anyhow::Ok(())
            })?;
        }
        cache.put("members", count.to_string())?;
        Self::open(cache)
    }

    /// The network that was loaded earlier.
    pub fn open(cache: &Cache) -> Result<Self> {
        let members = parse(cache.get("members")?)?;
        let cache = cache.clone();
        Ok(Self { cache, members })
    }

    /// Reads every document into the cache.
    pub fn warm(&self) -> Result<()> {
        let keys =
            (0..self.members.get()).flat_map(|member| [profile_key(member), contacts_key(member)]);
        self.cache.preload(&keys.collect::<Vec<_>>())?;
        Ok(())
    }

    pub(super) fn view_profile(&self, member: u32) -> Result<Profile> {
        parse(self.cache.get(profile_key(member))?)
    }

    pub(super) fn list_friends(&self, member: u32) -> Result<Vec<Profile>> {
        self.list(member, |contacts| contacts.friends)
    }

    pub(super) fn list_inviters(&self, member: u32) -> Result<Vec<Profile>> {
        self.list(member, |contacts| contacts.inviters)
    }

    fn list(&self, member: u32, choose: fn(Contacts) -> Vec<u32>) -> Result<Vec<Profile>> {
        let listed = choose(parse(self.cache.get(contacts_key(member))?)?);
        let keys: Vec<_> = listed.into_iter().take(PAGE).map(profile_key).collect();
        self.cache.get_many(&keys)?.into_iter().map(parse).collect()
    }

    /// Says whether the invitation was new, and to a stranger.
    pub(super) fn invite(&self, inviter: u32, member: u32) -> Result<bool> {
        self.cache.try_session(|session| {
            let theirs = contacts_for_update(session, member)?;
            let own: Contacts = parse(session.get(contacts_key(inviter))?)?;
            let is_known = theirs.friends.contains(&inviter)
                || theirs.inviters.contains(&inviter)
                || own.inviters.contains(&member);
            if is_known || inviter == member {
                return Ok(false);
            }
            session.merge(
                contacts_key(member),
                Merge::json(json!({"$push": {"inviters": inviter}})),
            )?;
            session.merge(
                profile_key(member),
                Merge::json(json!({"$inc": {"invitations": 1}})),
            )?;
            Ok(true)
        })
    }

    /// Accepts or rejects an invitation, if it is still open.
    pub(super) fn answer(&self, inviter: u32, member: u32, accepts: bool) -> Result<()> {
        self.cache.try_session(|session| {
            if !contacts_for_update(session, member)?
                .inviters
                .contains(&inviter)
            {
                return Ok(());
            }
            session.merge(
                contacts_key(member),
                Merge::json(json!({"$pull": {"inviters": inviter}})),
            )?;
            session.merge(
                profile_key(member),
                Merge::json(json!({"$inc": {"invitations": -1}})),
            )?;
            if accepts {
                for (one, other) in [(member, inviter), (inviter, member)] {
                    session.merge(
                        contacts_key(one),
                        Merge::json(json!({"$addToSet": {"friends": other}})),
                    )?;
                    session.merge(
                        profile_key(one),
                        Merge::json(json!({"$inc": {"friends": 1}})),
                    )?;
                }
            }
            Ok(())
        })
    }

    /// Ends the member's oldest friendship, if there is one.
    pub(super) fn thaw(&self, member: u32) -> Result<()> {
        self.cache.try_session(|session| {
            let Some(&friend) = contacts_for_update(session, member)?.friends.first() else {
                return Ok(());
            };
            for (one, other) in [(member, friend), (friend, member)] {
                session.merge(
                    contacts_key(one),
                    Merge::json(json!({"$pull": {"friends": other}})),
                )?;
                session.merge(
                    profile_key(one),
                    Merge::json(json!({"$inc": {"friends": -1}})),
                )?;
            }
            Ok(())
        })
    }

    /// Checks that `store` has just what the cache has, that friendship is mutual, and that each
    /// profile's counts are right. Nothing may be pending.
    pub fn check(&self, store: &dyn Store) -> Result<()> {
        let profiles: Vec<Profile> = self.read_all(store, profile_key)?;
        let contacts: Vec<Contacts> = self.read_all(store, contacts_key)?;
        for (member, (profile, own)) in (0..).zip(profiles.iter().zip(&contacts)) {
            ensure!(
                (profile.friends, profile.invitations) == (own.friends.len(), own.inviters.len()),
                "the counts of member {member} are wrong"
            );
            let is_mutual = |friend: &u32| contacts[*friend as usize].friends.contains(&member);
            ensure!(
                own.friends.iter().all(is_mutual),
                "a friendship of member {member} is one-sided"
            );
        }
        Ok(())
    }

    fn read_all<T: DeserializeOwned>(
        &self,
        store: &dyn Store,
        key: fn(u32) -> String,
    ) -> Result<Vec<T>> {
        let keys: Vec<_> = (0..self.members.get()).map(key).collect();
        let mut documents = Vec::new();
        for keys in keys.chunks(MEMBERS_PER_LOAD) {
            let stored = store.load_many(&keys.iter().map(String::as_bytes).collect::<Vec<_>>())?;
            ensure!(
                stored == self.cache.get_many(keys)?,
                "the store differs from the cache"
            );
            documents.extend(stored.into_iter().map(parse));
        }
        documents.into_iter().collect()
    }
}
