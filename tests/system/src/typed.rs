//! Values as the user's own types.

use holdback::typed::{Archived, Json, to_json, to_rkyv};
use holdback::{Error, Merge, Value};

use crate::rig::*;

#[derive(
    Debug, PartialEq, rkyv::Archive, rkyv::Serialize, serde::Deserialize, serde::Serialize,
)]
#[rkyv(derive(Debug))]
struct Cart {
    items: Vec<String>,
    total: u128,
}

fn cart() -> Cart {
    Cart {
        items: vec!["an apple, with a name that is not inline".into()],
        total: 7,
    }
}

#[test]
fn archive_is_read_in_place_wherever_its_value_has_come_from() {
    on_both_media(|rig| {
        let (cache, bytes) = (rig.open(), to_rkyv(&cart()).unwrap());
        rig.store.insert("stored", Value::new(&bytes));
        for key in ["put", "journal with an odd key"] {
            cache.put(key, &bytes).unwrap();
        }
        cache.invalidate("journal with an odd key");
        for key in ["put", "journal with an odd key", "stored"] {
            let value = cache.get(key).unwrap().unwrap();
            let hit = || {
                let found = cache.get_as::<Archived<Cart>>(key).unwrap().unwrap();
                assert!(value.as_ptr_range().contains(&found.items[0].as_ptr()));
                assert!(found.total == 7 && found.version() == value.version());
            };
            assert_eq!(allocation_counter::measure(hit).count_total, 0);
        }
    });
}

#[test]
fn archive_that_needs_more_alignment_than_its_value_has_is_read_too() {
    #[derive(rkyv::Archive, rkyv::Serialize)]
    #[rkyv(attr(repr(align(256))))]
    struct Wide(u8);

    let rig = Rig::new();
    let cache = rig.open();
    for number in 0..50 {
        cache
            .put([b'k', number], to_rkyv(&Wide(number)).unwrap())
            .unwrap();
        let found = cache
            .get_as::<Archived<Wide>>([b'k', number])
            .unwrap()
            .unwrap();
        assert_eq!(
            (found.0, std::ptr::from_ref(&*found).addr() % 256),
            (number, 0)
        );
    }
}

#[test]
fn bytes_of_another_type_are_an_error_that_names_the_key() {
    let rig = Rig::new();
    let (cache, whole) = (rig.open(), to_rkyv(&cart()).unwrap());
    for bytes in [&b""[..], b"{\"items\": 3}", &[0xff; 64], &whole[16..]] {
        cache.put("cart:\n7", bytes).unwrap();
        let messages = [
            fails!(
                cache.get_as::<Archived<Cart>>("cart:\n7"),
                Error::WrongType { .. }
            ),
            fails!(
                cache.get_as::<Json<Cart>>("cart:\n7"),
                Error::WrongType { .. }
            ),
        ];
        for message in messages {
            assert!(
                message.contains(r#""cart:\n7""#) && message.contains("Cart"),
                "{message}"
            );
        }
    }
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..2000 {
        let mut bytes = whole.to_vec();
        bytes[random.usize(..whole.len())] = random.u8(..);
        match holdback::typed::decode::<Archived<Cart>>("k", Value::new(bytes)) {
            Ok(found) => assert!(format!("{found:?}").contains("items")),
            Err(_) => refused += 1,
        }
    }
    assert!((1..2000).contains(&refused));
}

#[test]
fn json_value_can_be_edited_and_read_through_every_handle() {
    let rig = Rig::new();
    let cache = rig.open();
    cache.put("cart", to_json(&cart()).unwrap()).unwrap();
    (cache.merge("cart", Merge::json(r#"{"$inc": {"total": 1}}"#))).unwrap();
    let (expected, tasks) = (Some(Json(Cart { total: 8, ..cart() })), cache.to_async());
    assert_eq!(cache.get_as("cart").unwrap(), expected);
    assert_eq!(cache.begin().get_as("cart").unwrap(), expected);
    assert_eq!(block_on(tasks.get_as("cart")).unwrap(), expected);
    assert_eq!(block_on(tasks.begin().get_as("cart")).unwrap(), expected);
    assert_eq!(cache.get_as::<Json<Cart>>("none").unwrap(), None);
    fails!(
        to_json(&std::collections::HashMap::from([((1, 2), 3)])),
        Error::Invalid(_)
    );
}
