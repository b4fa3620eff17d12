//! Row patterns over PostgreSQL, against statements by hand and against plain keys.

use std::time::Instant;

use anyhow::{Result, ensure};
use holdback::Medium;
use holdback_benches::drive::close;
use holdback_stores::Options;
use holdback_test_databases::{Database, wait_until};
use postgres::{Client, NoTls};

use crate::bench::Bench;
use crate::contest::{Contest, Side, Turn, Turns};
use crate::peers::Table;
use crate::results::{Case, Target};
use crate::subject::Subject;

const TABLES: &str = "
    CREATE TABLE users (id bigint PRIMARY KEY, name text NOT NULL, email varchar(100) NOT NULL, age int,
        logins bigint, score float8, balance numeric(12, 2), active bool, created timestamptz, token uuid, city text);
    CREATE TABLE pages (id bigint PRIMARY KEY, views bigint NOT NULL);
    INSERT INTO pages SELECT generate_series(0, 99), 0";
const UPSERT: &str = "
    INSERT INTO users SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[], $4::int[], $5::bigint[], $6::float8[],
        $7::text[]::numeric[], $8::bool[], $9::text[]::timestamptz[], $10::text[]::uuid[], $11::text[])
    ON CONFLICT (id) DO UPDATE SET name = excluded.name, email = excluded.email, age = excluded.age,
        logins = excluded.logins, score = excluded.score, balance = excluded.balance, active = excluded.active,
        created = excluded.created, token = excluded.token, city = excluded.city";
const PATTERNS: &[&str] = &["user:{id}=users", "views:{id}=pages(views)"];
const ROWS_PER_COMMIT: usize = 5000;
const PAGES: i64 = 100;

/// Rows of `users`, a column at a time.
#[derive(Default)]
struct Users {
    id: Vec<i64>,
    name: Vec<String>,
    email: Vec<String>,
    age: Vec<i32>,
    logins: Vec<i64>,
    score: Vec<f64>,
    balance: Vec<String>,
    active: Vec<bool>,
    created: Vec<String>,
    token: Vec<String>,
    city: Vec<String>,
}

impl Users {
    fn new(count: u32) -> Self {
        let (mut all, mut random) = (Self::default(), fastrand::Rng::with_seed(1));
        for id in 0..count.into() {
            let [name, city] =
                [12, 8].map(|len| String::from_iter((0..len).map(|_| random.lowercase())));
            all.id.push(id);
            all.email.push(format!("{name}@example.com"));
            all.name.push(name);
            all.age.push(random.i32(18..90));
            all.logins.push(random.i64(0..100_000));
            all.score.push(f64::from(random.u32(..10_000)) / 100.0);
            all.balance.push(format!(
                "{}.{:02}",
                random.u32(..100_000),
                random.u32(..100)
            ));
            all.active.push(random.bool());
            all.created.push(format!(
                "2024-02-{:02}T13:{:02}:00Z",
                random.u32(1..29),
                random.u32(..60)
            ));
            all.token
                .push(format!("{:08x}-0000-4000-8000-{id:012x}", random.u32(..)));
            all.city.push(city);
        }
        all
    }

    /// Each key, and its value as a serialiser writes it.
    fn puts(&self, prefix: &str) -> Vec<(String, String)> {
        let put = |at: usize| {
            let value = format!(
                r#"{{"name":{:?},"email":{:?},"age":{},"logins":{},"score":{:?},"balance":{},"active":{},"created":{:?},"token":{:?},"city":{:?}}}"#,
                self.name[at],
                self.email[at],
                self.age[at],
                self.logins[at],
                self.score[at],
                self.balance[at],
                self.active[at],
                self.created[at],
                self.token[at],
                self.city[at]
            );
            (format!("{prefix}{}", self.id[at]), value)
        };
        (0..self.id.len()).map(put).collect()
    }

    fn upsert(&self, client: &mut Client) -> Result<()> {
        let upsert = client.prepare(UPSERT)?;
        for start in (0..self.id.len()).step_by(ROWS_PER_COMMIT) {
            let range = start..self.id.len().min(start + ROWS_PER_COMMIT);
            macro_rules! arrays {
                ($($column:ident),*) => { &[$(&&self.$column[range.clone()]),*] };
            }
            client.execute(
                &upsert,
                arrays!(
                    id, name, email, age, logins, score, balance, active, created, token, city
                ),
            )?;
        }
        Ok(())
    }
}

pub fn measure(bench: &Bench) -> Result<Vec<Case>> {
    let users = Users::new(bench.count(100_000));
    Ok(vec![
        drain(bench, &users)?,
        increments(bench)?,
        puts(bench, &users)?,
    ])
}

fn database(bench: &Bench) -> Database {
    let database = bench.database();
    database.sql(TABLES);
    database
}

fn subject(bench: &Bench, database: &Database, patterns: &[&str]) -> Result<Subject> {
    let options = (patterns.iter().copied()).fold(Options::default(), Options::rows);
    Subject::open(
        bench.site(Medium::Emulated)?,
        database.store_with(&options),
        |same| same,
    )
}

fn rate(count: usize, work: impl FnOnce() -> Result<()>) -> Result<Turn> {
    let started = Instant::now();
    work()?;
    Ok(Turn::of(count as f64 / started.elapsed().as_secs_f64()))
}

fn check(subject: &Subject, puts: &[(String, String)]) -> Result<()> {
    for puts in puts.chunks(ROWS_PER_COMMIT) {
        let found =
            (subject.store).load_many(&Vec::from_iter(puts.iter().map(|it| it.0.as_bytes())))?;
        for ((key, value), found) in puts.iter().zip(found) {
            ensure!(
                found.as_deref() == Some(value.as_bytes()),
                "{key} does not hold its last write"
            );
        }
    }
    Ok(())
}

fn drain(bench: &Bench, users: &Users) -> Result<Case> {
    let puts = &users.puts("user:");
    let side = |is_ours: bool| {
        Ok(Turns(move || {
            let database = database(bench);
            let subject = subject(bench, &database, PATTERNS)?;
            let turn = if is_ours {
                subject.cache.pause();
                puts.iter()
                    .try_for_each(|(key, value)| subject.cache.put(key, value))?;
                rate(puts.len(), || {
                    subject.cache.resume();
                    subject.drain()
                })?
            } else {
                let mut client = Client::connect(&database.url(), NoTls)?;
                rate(puts.len(), || users.upsert(&mut client))?
            };
            check(&subject, puts)?;
            close(&subject.cache)?;
            // Or the next turn would pay for writing this one's pages out.
            database.sql("DROP TABLE users");
            Ok(turn)
        }))
    };
    let mut contest = Contest::new(bench, "Draining new rows of ten columns", "rows/s");
    let ours = contest.ours("Holdback", || side(true))?;
    let theirs = contest.theirs("upserts from arrays", || side(false))?;
    contest.ratio(ours, theirs, Target::AtLeast(0.8));
    contest.run(5)
}

fn increments(bench: &Bench) -> Result<Case> {
    let count = bench.count(100_000) as usize;
    let pages = move || (0..PAGES).cycle().take(count);
    let side = |is_ours: bool| {
        Ok(Turns(move || {
            let database = database(bench);
            let turn = if is_ours {
                let subject = subject(bench, &database, PATTERNS)?;
                let keys = Vec::from_iter(pages().map(|page| format!("views:{page}")));
                let turn = rate(count, || {
                    keys.iter()
                        .try_for_each(|key| subject.cache.increment(key, 1).map(drop))?;
                    subject.drain()
                })?;
                close(&subject.cache).map(|()| turn)?
            } else {
                let mut client = Client::connect(&database.url(), NoTls)?;
                let update = client.prepare("UPDATE pages SET views = views + 1 WHERE id = $1")?;
                rate(count, || {
                    Ok(pages().try_for_each(|page| client.execute(&update, &[&page]).map(drop))?)
                })?
            };
            ensure!(
                database.sql("SELECT sum(views) FROM pages") == [count.to_string()],
                "the sum is wrong"
            );
            // A connection reports its counts as it ends.
            let others =
                "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
            wait_until("its connections have ended", || database.count(others) == 0);
            let writes =
                database.sql("SELECT n_tup_upd FROM pg_stat_user_tables WHERE relname = 'pages'");
            Ok(turn.with_note("Row writes", writes[0].parse()?))
        }))
    };
    let mut contest = Contest::new(bench, "Sustained: increments of 100 rows", "increments/s");
    let ours = contest.ours("Holdback", || side(true))?;
    let theirs = contest.theirs("an UPDATE each", || side(false))?;
    contest.ratio(ours, theirs, Target::AtLeast(50.0));
    contest.run(3)
}

struct Puts {
    subject: Subject,
    puts: Vec<(String, String)>,
    _database: Database,
}

impl Side for Puts {
    fn turn(&mut self) -> Result<Turn> {
        let (cache, puts) = (&self.subject.cache, &self.puts);
        cache.pause();
        let turn = rate(puts.len(), || {
            Ok(puts
                .iter()
                .try_for_each(|(key, value)| cache.put(key, value))?)
        })?;
        cache.resume();
        self.subject.drain().map(|()| turn)
    }

    fn check(&mut self) -> Result<()> {
        check(&self.subject, &self.puts)
    }
}

fn puts(bench: &Bench, users: &Users) -> Result<Case> {
    let side = |prefix: &str, patterns: &[&str]| {
        let database = database(bench);
        Ok(Puts {
            subject: subject(bench, &database, patterns)?,
            puts: users.puts(prefix),
            _database: database,
        })
    };
    let mut contest = Contest::new(bench, "Burst: puts of the same bytes", "puts/s").with_warm_up();
    let rows = contest.ours("rows of ten columns", || side("user:", PATTERNS))?;
    let beside = contest.ours("plain keys beside patterns", || side("blob:", PATTERNS))?;
    let plain = contest.theirs("plain keys, no patterns", || side("blob:", &[]))?;
    contest.ratio(rows, plain, Target::AtLeast(0.3));
    contest.ratio(beside, plain, Target::AtLeast(1.0));
    contest.run(9)
}
