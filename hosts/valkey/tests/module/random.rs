//! Random commands get the same replies as from a server without the module.

use fastrand::Rng;
use redis::Value;

use crate::fixture::{Client, Program, Server, show};

test_on_each!(
    replies_are_the_same_through_kills_and_eviction,
    replies_are_the_same_where_no_command_may_be_wrapped
);

/// `S`, `L`, `H`, `T` and `Z` are keys that mostly have one type, and `K` is any. `V` is a value, `W` a long one, `N` a
/// small integer, `E` an expiry that outlasts the test, and `M` a member.
const COMMANDS: &str = "
    SET S V; SET S W; SET S N; SET S V NX; SET S V XX GET; SET S V KEEPTTL; SET S V EXAT E; SETNX S V; GETSET S N; GET S;
    GET S; GETDEL S; GETEX S EXAT E; GETEX S PERSIST; MSET S V S W; MSETNX S V S V; MGET S S K; APPEND S V; STRLEN S;
    SETRANGE S 9 V; GETRANGE S 0 N; INCR S; DECRBY S N; INCRBYFLOAT S 0.5; SETBIT S 70 1; BITCOUNT S; BITOP OR S S S;
    BITFIELD S INCRBY u8 8 N; LCS S S LEN; PFADD P M M; PFCOUNT P P; PFMERGE P P;
    LPUSH L M M; RPUSH L W; RPUSH L M M M; LPUSHX L M; LPOP L; RPOP L 2; LRANGE L 0 -1; LLEN L; LSET L 0 M; LREM L 0 M;
    LTRIM L 1 -1; LINSERT L BEFORE M M; LMOVE L L LEFT RIGHT; RPOPLPUSH L L; LMPOP 2 L L LEFT COUNT 2; LPOS L M;
    BLPOP L L 0.001; BLMOVE L L RIGHT LEFT 0.001; SORT L ALPHA STORE L; SORT_RO L ALPHA;
    HSET H M V M N; HSET H M W; HSETNX H M V; HGET H M; HMGET H M M; HGETALL H; HDEL H M M; HINCRBY H M N; HLEN H;
    HINCRBYFLOAT H M 0.25; SADD T M M M; SADD T N; SREM T M; SMEMBERS T; SISMEMBER T M; SMOVE T T M; SPOP T 999; SCARD T;
    SUNIONSTORE T T T; SINTERSTORE T T T; SDIFF T T; SINTERCARD 2 T T;
    ZADD Z N M N M; ZINCRBY Z N M; ZREM Z M; ZRANGE Z 0 -1 WITHSCORES; ZSCORE Z M; ZPOPMIN Z 2; ZMPOP 2 Z Z MAX COUNT 2;
    BZPOPMAX Z 0.001; ZREMRANGEBYRANK Z 0 0; ZUNIONSTORE Z 2 Z Z; ZRANGESTORE Z Z 0 1; ZDIFF 2 Z Z; GEOADD Z 13.4 52.5 M;
    DEL K K; UNLINK K; EXISTS K K; TYPE K; TOUCH K; RENAME K K; RENAMENX K K; COPY K K; COPY K K REPLACE; EXPIREAT K E;
    EXPIREAT K E GT; EXPIRE K -1; PERSIST K; EXPIRETIME K; GET; LPUSH K M; INCR K";

const SCRIPTS: [&str; 2] = [
    "EVAL 2 S L | redis.call('RPUSH', KEYS[2], redis.call('GET', KEYS[1]) or 'none') return redis.call('APPEND', KEYS[1], 'x')",
    "EVAL 0 S H | return {redis.pcall('INCR', ARGV[1]), redis.call('HINCRBY', ARGV[2], 'count', 1)}",
];

fn fill(template: &str, rng: &mut Rng) -> String {
    let word = |word: &str| match word {
        "S" | "L" | "H" | "T" | "Z" | "P" => format!("{word}{}", rng.u8(..20)),
        "K" => format!(
            "{}{}",
            rng.choice(["S", "L", "H", "T", "Z"]).unwrap(),
            rng.u8(..20)
        ),
        "V" => format!("v{}", rng.u8(..)),
        "W" => (0..rng.usize(100..2000))
            .map(|_| rng.alphanumeric())
            .collect(),
        "N" => rng.i8(-9..9).to_string(),
        "E" => (4_000_000_000 + rng.u64(..1000)).to_string(),
        "M" => format!("m{}", rng.u8(..8)),
        word => word.into(),
    };
    Vec::from_iter(template.trim().split(' ').map(word)).join(" ")
}

fn commands(rng: &mut Rng) -> Vec<String> {
    let templates = Vec::from_iter(COMMANDS.split(';').chain(SCRIPTS));
    let is_transaction = rng.u8(..6) == 0;
    let mut commands = Vec::from_iter(
        (0..rng.u8(1..6)).map(|_| fill(templates[rng.usize(..templates.len())], rng)),
    );
    if is_transaction {
        commands.insert(0, "MULTI".into());
        commands.push(if rng.u8(..8) == 0 { "DISCARD" } else { "EXEC" }.into());
    }
    commands
}

/// The order of a set's members and a hash's fields is the server's to choose.
fn sorted(command: &str, reply: Value) -> String {
    match (command.split(' ').next().unwrap(), reply) {
        ("SMEMBERS" | "SDIFF" | "SPOP" | "HGETALL", Value::Array(items)) => {
            let mut items = Vec::from_iter(
                items
                    .chunks(1 + usize::from(command.starts_with('H')))
                    .map(|it| show(&Value::Array(it.into()))),
            );
            items.sort();
            items.concat()
        }
        (_, reply) => show(&reply),
    }
}

fn replies(client: &mut Client, commands: &[String]) -> Vec<String> {
    client.send(&Vec::from_iter(commands.iter().map(String::as_str)));
    let reply = |command: &String| match client
        .receive_value()
        .unwrap_or_else(|| panic!("closed at {command} of {commands:.80?}"))
    {
        Value::Array(items) if command == "EXEC" => commands[1..]
            .iter()
            .zip(items)
            .map(|(command, it)| sorted(command, it) + ";")
            .collect(),
        reply => sorted(command, reply),
    };
    commands.iter().map(reply).collect()
}

fn compare(program: Program, settings: &str, seed: u64) {
    // A blocking command's timeout is noticed at a tick.
    let (plain, rng) = (
        Server::without_module(program, "--hz 500"),
        &mut Rng::with_seed(seed),
    );
    let mut server = Server::new(
        program,
        holdback_test_databases::Database::new(holdback_test_databases::Kind::Sqlite),
    );
    server.arguments = server.arguments.take().map(|it| it.replace("1h", "20ms"));
    let mut server = server.with(
        &format!("--hz 500 --maxmemory-policy allkeys-random {settings}"),
        "",
    );
    let (mut reference, mut evictions) = (plain.client(), 0);
    for round in 0..8 {
        let mut client = server.client();
        for step in 0..400 {
            // Room for part of the keys. A server that is over its limit with none left refuses writes.
            if round % 4 != 0 && step == 100 {
                let ballast = format!("SET ballast {}", "x".repeat(50_000));
                client.ask_all(&["SELECT 1", "CONFIG SET maxmemory 0"]);
                (0..30).for_each(|it| {
                    _ = client.ask(&ballast.replacen("ballast", &it.to_string(), 1))
                });
                client.ask("SELECT 0");
                client.ask(&format!(
                    "CONFIG SET maxmemory {}",
                    server.figure("used_memory") - 100_000
                ));
            }
            if round % 4 != 0 && step > 100 {
                replies(
                    &mut client,
                    &[
                        "SELECT 1".into(),
                        format!("SET {step} {}", "x".repeat(50_000)),
                        "SELECT 0".into(),
                    ],
                );
            }
            let commands = commands(rng);
            assert_eq!(
                replies(&mut client, &commands),
                replies(&mut reference, &commands),
                "round {round}: {commands:.80?}"
            );
        }
        evictions += server.figure("evicted_keys");
        assert_eq!(server.figure("holdback_late_refusals"), 0);
        server.start();
    }
    assert!(evictions > 3000, "{evictions}");
}

fn replies_are_the_same_through_kills_and_eviction(program: Program) {
    compare(program, "", 20);
}

fn replies_are_the_same_where_no_command_may_be_wrapped(program: Program) {
    compare(program, "--user reader on nopass +get", 21);
}
