//! The module in Debian's Redis, and in conda-forge's Valkey.

/// Makes a test on each server out of each named function.
macro_rules! test_on_both {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn redis() {
                super::$test(crate::fixture::Program::Redis);
            }

            #[test]
            #[ignore = "needs Valkey; tests/conda-forge/run runs it"]
            fn valkey() {
                super::$test(crate::fixture::Program::Valkey);
            }
        })*
    };
}

mod durability;
mod edges;
mod fixture;
mod loading;
mod operation;
mod random;
mod refusals;
mod rows;
