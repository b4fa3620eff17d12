//! The module in Debian's Redis, and in conda-forge's Valkey and Redis.

/// Makes a test on each server out of each named function.
macro_rules! test_on_each {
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

            #[test]
            #[ignore = "needs a later Redis; tests/conda-forge/run runs it"]
            fn later_redis() {
                super::$test(crate::fixture::Program::LaterRedis);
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
