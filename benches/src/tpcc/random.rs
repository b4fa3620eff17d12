//! TPC-C's rules for choosing customers and items.

use fastrand::Rng;

use super::Scale;

const SYLLABLES: [&str; 10] = [
    "BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING",
];
/// The first customers of a district have one name each, so that every name is in use.
pub(super) const NAMES: i64 = 1000;

/// NURand: a number below `count`, some of which are far likelier than others.
fn skewed(random: &mut Rng, mask: i64, count: i64) -> i64 {
    const SHIFT: i64 = 123;
    ((random.i64(0..=mask) | random.i64(0..count)) + SHIFT) % count
}

pub(super) fn last_name(number: i64) -> String {
    let syllable = |place: i64| SYLLABLES[(number / place % 10) as usize];
    [100, 10, 1].map(syllable).concat()
}

impl Scale {
    pub(super) fn any_item(self, random: &mut Rng) -> i64 {
        1 + skewed(random, 8191, self.items)
    }

    pub(super) fn any_customer(self, random: &mut Rng) -> i64 {
        1 + skewed(random, 1023, self.customers)
    }

    pub(super) fn any_last_name(self, random: &mut Rng) -> String {
        last_name(skewed(random, 255, self.customers.min(NAMES)))
    }

    /// Another warehouse in `percent` of the cases, if there is one, and otherwise `home`.
    pub(super) fn any_warehouse(self, random: &mut Rng, home: i64, percent: u8) -> i64 {
        if self.warehouses == 1 || random.u8(..100) >= percent {
            return home;
        }
        (home + random.i64(0..self.warehouses - 1)) % self.warehouses + 1
    }
}
