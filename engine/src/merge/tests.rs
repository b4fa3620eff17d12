use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Merge, Operators};
use crate::Value;

pub(super) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn amount() -> impl Strategy<Value = i64> {
    prop_oneof![any::<i64>(), -2..3i64, Just(i64::MIN), Just(i64::MAX)]
}

fn counter() -> impl Strategy<Value = Option<Value>> {
    let odd = prop::sample::select(&["", "+7", "007", "-0", "1.5", "x", "9223372036854775808"]);
    prop::option::of(prop_oneof![
        amount().prop_map(|count| Value::new(count.to_string())),
        odd.prop_map(Value::new),
    ])
}

proptest! {
    #![proptest_config(seeded(2_000))]

    #[test]
    fn folded_additions_have_the_effect_of_both(base in counter(), first in amount(), second in amount()) {
        let operators = Operators::default();
        let pass_over = |base: Option<Value>, merge| {
            operators.apply(b"k", merge, base.as_ref(), Duration::ZERO).ok().or(base)
        };
        let (first, second) = (Merge::add(first), Merge::add(second));
        let folded = operators.fold(b"k", &first, &second).unwrap();
        prop_assert_eq!(pass_over(base.clone(), &folded), pass_over(pass_over(base, &first), &second));
    }
}

#[test]
fn a_counter_that_memcached_has_padded_can_be_added_to() {
    let sum = Operators::default().apply(
        b"k",
        &Merge::add(1),
        Some(&Value::new("9 ")),
        Duration::ZERO,
    );
    assert_eq!(sum.unwrap(), Value::new("10"));
}
