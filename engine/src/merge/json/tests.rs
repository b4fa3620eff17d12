use proptest::prelude::*;
use proptest::sample::select;

use super::{Json, assert_promises};
use crate::limits::MAX_JSON_DEPTH;
use crate::merge::Operator;
use crate::merge::tests::seeded;

fn apply(base: &str, edit: &str) -> Result<String, String> {
    let edited = Json.apply(Some(base.as_bytes()), edit.as_bytes())?;
    Ok(String::from_utf8(edited).unwrap())
}

#[test]
#[rustfmt::skip]
fn each_operator_does_what_the_manual_says() {
    for (base, edit, expected) in [
        ("{}", r#"{"$set":{"a.b":[1],"q\"":2}}"#, r#"{"a":{"b":[1]},"q\"":2}"#),
        (r#"{"a":[1,2]}"#, r#"{"$set":{"a.0":5,"a.2.x":6}}"#, r#"{"a":[5,2,{"x":6}]}"#),
        (r#"{"\u0061":1}"#, r#"{"$set":{"a":2}}"#, r#"{"\u0061":2}"#),
        (r#"{"a":1,"b":[1,2],"c":3}"#, r#"{"$unset":{"a":"","b.0":1,"c.d":1,"e.f":1}}"#, r#"{"b":[null,2],"c":3}"#),
        (r#"{"a":9007199254740993,"b":1}"#, r#"{"$inc":{"a":2,"b":0.5,"c":-1}}"#, r#"{"a":9007199254740995,"b":1.5,"c":-1}"#),
        (r#"{"a":[1]}"#, r#"{"$push":{"a":1,"b":{"$each":[2,[3]]}}}"#, r#"{"a":[1,1],"b":[2,[3]]}"#),
        (r#"{"a":[10,"x"]}"#, r#"{"$addToSet":{"a":{"$each":[1e1,"\u0078",2,2.0]}}}"#, r#"{"a":[10,"x",2]}"#),
        (r#"{"a":[9007199254740993]}"#, r#"{"$addToSet":{"a":9007199254740992}}"#, r#"{"a":[9007199254740993,9007199254740992]}"#),
        (r#"{"a":[{"x":1,"y":0},1,{"y":-0.0, "x":1},{"x":1}]}"#, r#"{"$pull":{"a":{"x":1,"y":0},"b":1}}"#, r#"{"a":[1,{"x":1}]}"#),
    ] {
        assert_eq!(apply(base, edit).as_deref(), Ok(expected), "{edit}");
    }
}

#[test]
fn untouched_parts_keep_their_order_and_text() {
    let rest =
        r#""z":1.10,"m":{"b": 1E+400, "a":"\u00e9\ud800"},"big":123456789012345678901234567890"#;
    assert_eq!(
        apply(&format!(r#"{{{rest},"a":1}}"#), r#"{"$inc":{"a":1}}"#),
        Ok(format!(r#"{{{rest},"a":2}}"#))
    );
}

#[test]
fn malformed_edit_is_refused_with_its_cause() {
    for (edit, cause) in [
        (r#"{"$set":"#, "not JSON"),
        ("[]", "not an object"),
        (r#"{"$set":{}}"#, "no path"),
        (r#"{"name":{"a":1}}"#, "not one of $set"),
        (r#"{"$set":1}"#, "object of paths"),
        (r#"{"$set":{"a..b":1}}"#, "empty"),
        (r#"{"$set":{"a.$":1}}"#, "starts with $"),
        (r#"{"$inc":{"a":"1"}}"#, "not a number"),
        (r#"{"$inc":{"a":1e999}}"#, "64 bits"),
        (r#"{"$push":{"a":{"$each":1}}}"#, "takes an array"),
        (r#"{"$push":{"a":{"$slice":1,"$each":[]}}}"#, "$slice"),
        (r#"{"$pull":{"a":{"$gt":1}}}"#, "$gt"),
        (r#"{"$set":{"a.b":1,"a-":1},"$unset":{"a":1}}"#, "overlap"),
    ] {
        let error = Json.check(edit.as_bytes()).unwrap_err();
        assert!(error.contains(cause), "{edit}: {error}");
    }
}

#[test]
fn edit_that_does_not_fit_its_document_names_the_cause() {
    for (base, edit, cause) in [
        ("apples", r#"{"$set":{"a":1}}"#, "not JSON"),
        (r#"{"a":1}"#, r#"{"$set":{"a.b":1}}"#, r#"at "a.b""#),
        (r#"{"a":[]}"#, r#"{"$set":{"a.1":1}}"#, "place in an array"),
        (r#"{"a":"1"}"#, r#"{"$inc":{"a":1}}"#, "not a number"),
        (
            r#"{"a":9223372036854775807}"#,
            r#"{"$inc":{"a":1}}"#,
            "64 bits",
        ),
        (r#"{"a":{}}"#, r#"{"$pull":{"a":1}}"#, "not an array"),
        (r#"{"a":1,"a":2}"#, r#"{"$unset":{"a":1}}"#, "twice"),
    ] {
        let error = apply(base, edit).unwrap_err();
        assert!(error.contains(cause), "{edit}: {error}");
    }
}

#[test]
fn nesting_ends_at_the_limit() {
    let nested = |levels| format!(r#"{}"[\"{{"{}"#, "[".repeat(levels), "]".repeat(levels));
    let path = |levels| vec!["a"; levels].join(".");
    let outcomes = |levels: usize| {
        [
            apply(&nested(levels), r#"{"$unset":{"x":1}}"#),
            apply("{}", &format!(r#"{{"$set":{{"{}":1}}}}"#, path(levels))),
            apply(
                "{}",
                &format!(r#"{{"$set":{{"a":{}}}}}"#, nested(levels - 1)),
            ),
            apply(
                "{}",
                &format!(r#"{{"$addToSet":{{"a":{}}}}}"#, nested(levels - 2)),
            ),
        ]
    };
    for outcome in outcomes(MAX_JSON_DEPTH) {
        apply(&outcome.unwrap(), r#"{"$unset":{"x":1}}"#).unwrap();
    }
    for outcome in [MAX_JSON_DEPTH + 1, 100_000].into_iter().flat_map(outcomes) {
        assert!(outcome.unwrap_err().contains("limit of 128"));
    }
}

#[test]
fn pull_does_not_cancel_an_add() {
    let (add, pull) = (r#"{"$addToSet":{"a":1}}"#, r#"{"$pull":{"a":1}}"#);
    assert_eq!(Json.fold(add.as_bytes(), pull.as_bytes()), None);
    // Dropping both would leave the 1 there, and keeping only the pull would make no array.
    for base in [r#"{"a":[1]}"#, "{}"] {
        assert_eq!(
            apply(&apply(base, add).unwrap(), pull).unwrap(),
            r#"{"a":[]}"#
        );
    }
}

#[test]
fn set_replaces_a_set_unless_it_is_longer() {
    let (long, short) = (br#"{"$set":{"a":10}}"#, br#"{"$set":{"a":9}}"#);
    assert_eq!(Json.fold(long, short), Some(short.into()));
    assert_eq!(Json.fold(short, long), None);
}

fn value() -> impl Strategy<Value = String> {
    let leaves = &["1", "2", "0.1", "9223372036854775807", "\"x\"", "null"];
    select(leaves)
        .prop_map(String::from)
        .prop_recursive(3, 12, 3, |inner| {
            let member = (select(&["a", "b", "0"]), inner.clone())
                .prop_map(|(name, value)| format!("\"{name}\": {value}"));
            prop_oneof![
                prop::collection::vec(inner, 0..3).prop_map(|all| format!("[{}]", all.join(", "))),
                prop::collection::vec(member, 0..3)
                    .prop_map(|all| format!("{{{}}}", all.join(", "))),
            ]
        })
}

/// Two edits that are mostly alike, since only those fold.
fn edits() -> impl Strategy<Value = [String; 2]> {
    let operators = &[
        "$set",
        "$set",
        "$unset",
        "$inc",
        "$push",
        "$addToSet",
        "$pull",
    ];
    let paths = &["a", "b", "0", "1", "a.a", "a.b", "a.0", "a.1", "b.0.a"];
    let action = || (select(operators), value());
    let step = (select(paths), action(), action(), 0..4).prop_map(|(path, old, new, likeness)| {
        let new = match likeness {
            0 => new,
            1 => (old.0, new.1),
            _ => old.clone(),
        };
        [old, new].map(|(operator, value)| format!(r#""{operator}":{{"{path}":{value}}}"#))
    });
    prop::collection::vec(step, 1..4).prop_map(|steps| {
        [0, 1].map(|side| {
            let steps: Vec<_> = steps.iter().map(|step| step[side].as_str()).collect();
            format!("{{{}}}", steps.join(","))
        })
    })
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn fold_has_the_effect_of_both_edits(base in prop::option::of(value()), [first, second] in edits()) {
        assert_promises(base.as_deref().map(str::as_bytes), first.as_bytes(), second.as_bytes());
    }

    #[test]
    fn garbled_input_breaks_no_promise(base in value(), [first, second] in edits(), at: usize, byte: u8) {
        let mut texts = [base, first, second].map(String::into_bytes);
        let text = &mut texts[at % 3];
        let at = at / 3 % text.len();
        text[at] = byte;
        assert_promises(Some(&texts[0]), &texts[1], &texts[2]);
    }
}
