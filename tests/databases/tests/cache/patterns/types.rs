//! For every type of column, the hit, the load and the row agree.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use fastrand::Rng;
use holdback_test_databases::{Kind, test_on_databases};
use serde_json::value::RawValue;

use super::samples::{Type, row};
use super::{Shop, edit, read};
use crate::put_quickly;

test_on_databases!(
    and_mysql:
    random_values_of_every_type_are_the_same_in_the_hit_the_load_and_the_row,
    keys_of_every_type_find_their_rows,
);

const ROWS: u64 = 200;
const MOOD: &str = "ENUM ('new', 'it''s', 'x y')";

fn columns(kind: Kind) -> Vec<(&'static str, Type)> {
    use Type::*;
    let mut columns = vec![
        ("BIGINT", Type::signed(64)),
        ("INTEGER", Type::signed(32)),
        ("SMALLINT", Type::signed(16)),
        ("DECIMAL(12, 2)", Decimal(9, 4)),
        ("DOUBLE PRECISION", Double),
        ("BOOLEAN", Bool),
        ("TEXT", Text(30)),
        ("VARCHAR(10)", Text(10)),
        ("CHAR(6)", Text(6)),
        ("DATE", Date),
        ("TIME", Time),
        ("JSON", Json),
    ];
    columns.extend(match kind {
        Kind::Sqlite => vec![
            ("NUMERIC", Decimal(8, 6)),
            ("BLOB", Bytes(20)),
            ("UUID", Uuid),
            ("DATETIME", Local),
            ("TIMESTAMPTZ", Zoned),
        ],
        Kind::Postgres => vec![
            ("numeric", Decimal(40, 30)),
            ("real", Single),
            ("bytea", Bytes(100)),
            ("uuid", Uuid),
            ("timestamp", Local),
            ("timestamp(2)", Local),
            ("timestamptz", Zoned),
            ("jsonb", Json),
            ("mood", Enum),
            ("amount", Decimal(4, 3)),
            ("int[]", Array(const { &Type::signed(32) })),
            ("text[]", Array(&Text(8))),
            ("uuid[]", Array(&Uuid)),
            ("numeric(6, 1)[]", Array(&Decimal(4, 2))),
            ("float8[]", Array(&Double)),
            ("bool[]", Array(&Bool)),
            ("bytea[]", Array(&Bytes(80))),
            ("timestamptz[]", Array(&Zoned)),
            ("mood[]", Array(&Enum)),
        ],
        Kind::Mariadb | Kind::Mysql => vec![
            ("BIGINT UNSIGNED", Integer(0, u64::MAX.into())),
            ("MEDIUMINT", Type::signed(24)),
            ("TINYINT UNSIGNED", Integer(0, 255)),
            ("DECIMAL(60, 25)", Decimal(34, 30)),
            ("FLOAT", Single),
            ("BLOB", Bytes(20)),
            ("BINARY(4)", Bytes(4)),
            ("TIME(3)", Time),
            ("DATETIME", Local),
            ("DATETIME(6)", Local),
            ("TIMESTAMP(3) NULL", Zoned),
            (MOOD, Enum),
        ],
    });
    columns.extend((kind == Kind::Mariadb).then_some(("UUID", Uuid)));
    columns
}

/// A value as a person would type it for the database's own client.
fn literal(kind: Kind, (name, column): (&str, Type), json: &str) -> String {
    let is_mysql = matches!(kind, Kind::Mariadb | Kind::Mysql);
    let quoted = |text: &str| match text.replace('\'', "''") {
        text if is_mysql => format!("'{}'", text.replace('\\', r"\\")),
        text => format!("'{text}'"),
    };
    let text = serde_json::from_str::<String>(json);
    match (column, text) {
        _ if json == "null" => "NULL".into(),
        (Type::Json, _) => quoted(json),
        (Type::Array(element), _) => {
            let elements: Vec<&RawValue> = serde_json::from_str(json).unwrap();
            let elements = elements
                .iter()
                .map(|it| literal(kind, (name, *element), it.get()));
            format!("ARRAY[{}]::{name}", Vec::from_iter(elements).join(", "))
        }
        (Type::Bytes(_), Ok(text)) => {
            let hex = String::from_iter(
                BASE64
                    .decode(text)
                    .unwrap()
                    .iter()
                    .map(|it| format!("{it:02x}")),
            );
            if kind == Kind::Postgres {
                format!(r"'\x{hex}'")
            } else {
                format!("x'{hex}'")
            }
        }
        (Type::Zoned, Ok(text)) if is_mysql => quoted(text.trim_end_matches('Z')),
        (Type::Local | Type::Zoned, Ok(text)) => quoted(&text.replace('T', " ")),
        (_, Ok(text)) => quoted(&text),
        _ => json.into(),
    }
}

fn random_values_of_every_type_are_the_same_in_the_hit_the_load_and_the_row(kind: Kind) {
    let columns = columns(kind);
    let named = || {
        columns
            .iter()
            .enumerate()
            .map(|(at, it)| (format!("c{at}"), *it))
    };
    let list =
        String::from_iter(named().map(|(name, (declared, _))| format!(", {name} {declared}")));
    let mut schema = String::from_iter(
        ["ours", "theirs"].map(|it| format!("CREATE TABLE {it} (id INT PRIMARY KEY{list});")),
    );
    if kind == Kind::Postgres {
        schema.insert_str(
            0,
            &format!("CREATE TYPE mood AS {MOOD}; CREATE DOMAIN amount AS numeric(7, 2);"),
        );
    }
    let shop = Shop::new(kind, &schema, &["ours:{id}=ours", "theirs:{id}=theirs"]);
    let (cache, rng) = (shop.open(), &mut Rng::with_seed(19));
    let types = || columns.iter().map(|it| it.1);

    // As inserts, as updates, and as deltas.
    for round in 0..3 {
        let hits = Vec::from_iter((0..ROWS).map(|id| {
            let (key, value) = (format!("ours:{id}"), row(rng, types()));
            let written = match round {
                0 | 1 => put_quickly(&cache, &key, &value),
                _ => edit(&cache, &key, &format!(r#"{{"$set": {value}}}"#)),
            };
            written.unwrap_or_else(|error| panic!("{value}: {error}"));
            read(&cache, &key)
        }));
        shop.drained(&cache, "DELETE FROM theirs");
        let inserts = Vec::from_iter(hits.iter().enumerate().map(|(id, hit)| {
            let cells: HashMap<String, &RawValue> = serde_json::from_str(hit).unwrap();
            let cells =
                named().map(|(name, it)| format!(", {}", literal(kind, it, cells[&name].get())));
            format!(
                "INSERT INTO theirs VALUES ({id}{});",
                String::from_iter(cells)
            )
        }));
        for inserts in inserts.chunks(40) {
            let is_mysql = matches!(kind, Kind::Mariadb | Kind::Mysql);
            let zone = if is_mysql {
                "SET time_zone = '+00:00';"
            } else {
                ""
            };
            shop.database.sql(&(zone.to_owned() + &inserts.concat()));
        }
        cache.invalidate_all();
        for (id, hit) in hits.iter().enumerate() {
            assert_eq!(read(&cache, &format!("ours:{id}")), *hit, "round {round}");
            assert_eq!(read(&cache, &format!("theirs:{id}")), *hit, "round {round}");
        }
        let shown = String::from_iter(named().map(|(name, (_, column))| match column {
            Type::Bytes(_) if kind != Kind::Postgres => format!(", hex({name})"),
            _ => format!(", {name}"),
        }));
        let [ours, theirs] = ["ours", "theirs"].map(|it| {
            shop.database
                .sql(&format!("SELECT id{shown} FROM {it} ORDER BY id"))
        });
        assert!(ours.len() >= hits.len() && ours.len() == theirs.len());
        ours.iter()
            .zip(&theirs)
            .for_each(|(ours, theirs)| assert_eq!(ours, theirs, "round {round}"));
    }
}

fn keys_of_every_type_find_their_rows(kind: Kind) {
    let text = kind.text(20);
    let uuid = if kind == Kind::Mysql {
        &kind.text(36)
    } else {
        "UUID"
    };
    let moment = if kind == Kind::Postgres {
        "timestamp"
    } else {
        "DATETIME"
    };
    let keys = [
        ("BIGINT", "-9223372036854775808", "-09"),
        (&text, "it's \"é\"; --", &"x".repeat(21)),
        (
            uuid,
            "3f2504e0-4f89-41d3-9a0c-0305e82c3301",
            "3F2504E0-4F89-41D3-9A0C-0305E82C3301 ",
        ),
        (kind.binary(), "00ff", "00FF"),
        ("DATE", "2024-02-29", "2023-02-29"),
        (moment, "2024-02-29T13:45:00", "2024-02-29 13:45:00"),
        ("DECIMAL(6, 2)", "1.50", "1.5"),
        ("BOOLEAN", "true", "yes"),
    ];
    let tables = keys
        .iter()
        .enumerate()
        .map(|(at, key)| format!("CREATE TABLE t{at} (k {} PRIMARY KEY, n INT);", key.0));
    let patterns = Vec::from_iter((0..keys.len()).map(|at| format!("{at}/{{k}}=t{at}(n)")));
    let shop = Shop::new(
        kind,
        &String::from_iter(tables),
        &Vec::from_iter(patterns.iter().map(String::as_str)),
    );
    let cache = shop.open();
    for (at, (declared, key, misspelt)) in keys.into_iter().enumerate() {
        let (key, misspelt) = (format!("{at}/{key}"), format!("{at}/{misspelt}"));
        cache.put(&key, "1").unwrap();
        shop.drained(&cache, &format!("UPDATE t{at} SET n = n + 10"));
        cache.increment(&key, 1).unwrap();
        assert_eq!(
            shop.drained(&cache, &format!("SELECT n FROM t{at}")),
            ["12"],
            "{declared}"
        );
        cache.invalidate_all();
        assert_eq!(read(&cache, &key), "12", "{declared}");
        let listed = Vec::from_iter(
            cache
                .scan(format!("{at}/"))
                .map(|it| it.unwrap().key.to_vec()),
        );
        assert_eq!(listed, [key.as_bytes()], "{declared}");
        // Two keys for one row would be two copies of it. SQLite's text has no length.
        if kind != Kind::Sqlite || declared != text {
            super::assert_refused(cache.put(&misspelt, "1"), r#""k""#);
            assert_eq!(read(&cache, &misspelt), "no row");
        }
        cache.delete(&key).unwrap();
        assert!(
            shop.drained(&cache, &format!("SELECT n FROM t{at}"))
                .is_empty()
        );
    }
}
