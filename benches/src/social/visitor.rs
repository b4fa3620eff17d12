//! One thread's stream of actions, most of them by popular members.

use std::collections::VecDeque;

use anyhow::Result;
use fastrand::Rng;
use holdback_cli::workload::ScrambledZipfian;

use super::Network;

/// The share of actions that only read, in percent.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Mix {
    /// One write in ten
    #[value(name = "90")]
    Reads90,
    /// One write in a hundred
    #[value(name = "99")]
    Reads99,
    /// One write in a thousand
    #[value(name = "99.9")]
    Reads999,
}

/// One thread's stream of actions.
pub struct Visitor {
    network: Network,
    writes_per_mille: u16,
    popular: ScrambledZipfian,
    random: Rng,
    /// The inviter and the invited member of each invitation that this visitor has yet to answer.
    invitations: VecDeque<(u32, u32)>,
}

impl Visitor {
    /// Makes `count` visitors, each with a stream of its own.
    pub fn all(network: &Network, mix: Mix, count: usize) -> Vec<Self> {
        let visitor = |_| Self {
            network: network.clone(),
            writes_per_mille: match mix {
                Mix::Reads90 => 100,
                Mix::Reads99 => 10,
                Mix::Reads999 => 1,
            },
            popular: ScrambledZipfian::new(network.members),
            random: Rng::new(),
            invitations: VecDeque::new(),
        };
        (0..count).map(visitor).collect()
    }

    /// Takes one action. Each list has 5% of them, and profiles have the other reads.
    pub fn step(&mut self) -> Result<()> {
        let member = self.popular.sample(&mut self.random);
        match self.random.u16(..1000) {
            ..50 => self.network.list_friends(member).map(drop),
            50..100 => self.network.list_inviters(member).map(drop),
            draw if draw < 100 + self.writes_per_mille => self.write(member),
            _ => self.network.view_profile(member).map(drop),
        }
    }

    /// Of five writes, two invite, one accepts, one rejects and one ends a friendship.
    fn write(&mut self, member: u32) -> Result<()> {
        let draw = self.random.u8(..5);
        if draw == 4 {
            return self.network.thaw(member);
        }
        if let Some((inviter, invited)) = self.invitations.pop_front_if(|_| draw < 2) {
            return self.network.answer(inviter, invited, draw == 0);
        }
        let stranger = self.random.u32(..self.network.members.get());
        if self.network.invite(member, stranger)? {
            self.invitations.push_back((member, stranger));
        }
        Ok(())
    }
}
