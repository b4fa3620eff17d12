//! Real databases for tests: SQLite files, and servers that a test may kill.
//!
//! The servers are Debian's `postgresql` and `mariadb-server`. Each runs on loopback from a
//! temporary folder, and ends with the process that started it. Everything here panics on failure.

mod database;
mod program;
mod proxy;
mod server;

use std::thread;
use std::time::{Duration, Instant};

pub use database::{Database, Kind};
pub use program::{from_conda_forge, this_test};
pub use proxy::Proxy;
#[cfg(feature = "mongodb")]
pub use server::mongodb::{MongoDatabase, Mongod};
pub use server::{PASSWORD, Pooler, Port, Server};

/// Long enough for a loaded machine, and short enough that a broken test ends.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Waits for `condition`, and panics with `what` after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Makes a test for each of Debian's servers out of each named function of a [`Kind`]. A list that
/// starts with `and_mysql:` runs on MySQL too.
#[macro_export]
macro_rules! test_on_servers {
    (and_mysql: $($test:ident),* $(,)?) => {
        $(mod $test {
            $crate::test_on_servers!(@cases $test);
            $crate::test_on_mysqls!(@mysql $test);
        })*
    };
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            $crate::test_on_servers!(@cases $test);
        })*
    };
    (@cases $test:ident) => {
        #[cfg(feature = "services")]
        #[test]
        fn postgres() {
            super::$test($crate::Kind::Postgres);
        }

        #[cfg(feature = "services")]
        #[test]
        fn mariadb() {
            super::$test($crate::Kind::Mariadb);
        }
    };
}

/// As [`test_on_servers`], on MariaDB and MySQL.
#[macro_export]
macro_rules! test_on_mysqls {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            fn mariadb() {
                super::$test($crate::Kind::Mariadb);
            }

            $crate::test_on_mysqls!(@mysql $test);
        })*
    };
    (@mysql $test:ident) => {
        #[cfg(feature = "services")]
        #[test]
        #[ignore = "needs MySQL; tests/conda-forge/run runs it"]
        fn mysql() {
            super::$test($crate::Kind::Mysql);
        }
    };
}

/// As [`test_on_servers`], and on SQLite too.
#[macro_export]
macro_rules! test_on_databases {
    (and_mysql: $($test:ident),* $(,)?) => {
        $(mod $test {
            $crate::test_on_databases!(@cases $test);
            $crate::test_on_mysqls!(@mysql $test);
        })*
    };
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            $crate::test_on_databases!(@cases $test);
        })*
    };
    (@cases $test:ident) => {
        #[test]
        fn sqlite() {
            super::$test($crate::Kind::Sqlite);
        }

        $crate::test_on_servers!(@cases $test);
    };
}

/// Makes a test for tests/conda-forge/run out of each named function.
#[macro_export]
macro_rules! test_on_mongodb {
    ($($test:ident),* $(,)?) => {
        $(mod $test {
            #[test]
            #[ignore = "needs MongoDB; tests/conda-forge/run runs it"]
            fn mongodb() {
                super::$test();
            }
        })*
    };
}
