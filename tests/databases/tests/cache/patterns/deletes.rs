//! A row's delete reaches beyond its pattern, so no coalescing may move a write across it.

use holdback::{Cache, Merge};
use holdback_test_databases::{Kind, test_on_databases};

use super::{Shop, USERS, assert_refused, edit};
use crate::rewrite_until_compacted;

test_on_databases!(
    and_mysql:
    row_that_is_deleted_and_written_again_is_a_new_one,
    cascade_takes_only_what_referred_to_the_row_then,
    pattern_that_inserts_no_rows_deletes_none,
);

/// Ways to leave a backlog: as it is, compacted, and compacted after a restart.
const BACKLOGS: [fn(&Shop, Cache) -> Cache; 3] = [
    |_, cache| cache,
    |_, cache| compact(cache),
    |shop, cache| {
        drop(cache);
        let cache = shop.open();
        cache.pause();
        compact(cache)
    },
];

fn compact(cache: Cache) -> Cache {
    rewrite_until_compacted(&cache, "ballast", &"x".repeat(50_000));
    cache
}

fn row_that_is_deleted_and_written_again_is_a_new_one(kind: Kind) {
    for backlog in BACKLOGS {
        let schema = format!(
            "{USERS} ALTER TABLE users ADD secret INT DEFAULT 0;
             INSERT INTO users VALUES (1, 'Ada', 5, 7), (2, 'Bo', 5, 7), (3, 'Cy', 5, 7)"
        );
        let shop = Shop::new(kind, &schema, &["user:{id}=users(name,visits)"]);
        let cache = shop.open();
        cache.pause();
        cache.delete("user:1").unwrap();
        cache.put("user:1", r#"{"name": "Di"}"#).unwrap();
        cache.delete("user:2").unwrap();
        edit(&cache, "user:2", r#"{"$set": {"name": "Di"}}"#).unwrap();
        let both = cache.session(|session| {
            session.delete("user:3")?;
            session.put("user:3", r#"{"name": "Di"}"#)
        });
        both.unwrap();
        let cache = backlog(&shop, cache);
        cache.resume();
        assert_eq!(
            shop.drained(&cache, "SELECT name, visits, secret FROM users"),
            ["Di|0|0"; 3]
        );
    }
}

fn cascade_takes_only_what_referred_to_the_row_then(kind: Kind) {
    for backlog in BACKLOGS {
        let schema = format!(
            "{USERS} INSERT INTO users VALUES (1, 'Ada', 0), (2, 'Bo', 0);
             CREATE TABLE orders (id INT PRIMARY KEY, buyer BIGINT, secret INT,
                 FOREIGN KEY (buyer) REFERENCES users (id) ON DELETE CASCADE);
             INSERT INTO orders VALUES (5, 1, 7), (6, 1, 7)"
        );
        let shop = Shop::new(
            kind,
            &schema,
            &["user:{id}=users", "buyer:{id}=orders(buyer)"],
        );
        let cache = shop.open();
        cache.pause();
        cache.put("buyer:5", "2").unwrap();
        cache.delete("user:1").unwrap();
        // This ends a chunk, as a long backlog would.
        cache.clear().unwrap();
        cache.put("buyer:5", "2").unwrap();
        let cache = backlog(&shop, cache);
        cache.resume();
        assert_eq!(shop.drained(&cache, "SELECT * FROM orders"), ["5|2|7"]);
    }
}

fn pattern_that_inserts_no_rows_deletes_none(kind: Kind) {
    let schema = "CREATE TABLE posts (id INT PRIMARY KEY, body TEXT NOT NULL, views INT); INSERT INTO posts VALUES (1, 'a', NULL)";
    let shop = Shop::new(kind, schema, &["views:{id}=posts(views);no-insert"]);
    let cache = shop.open();
    assert_refused(cache.delete("views:1"), "no-insert");
    assert_eq!(cache.get("views:1").unwrap(), None);
    cache.merge("views:1", Merge::add(2)).unwrap();
    assert_eq!(shop.drained(&cache, "SELECT * FROM posts"), ["1|a|2"]);
}
