use serde_json::{Value, json};

use super::patch::{Action, Change, is_tracked, request_body, track};
use super::patch_config::{ColumnConfig, Filter, parse_columns};
use crate::fuzz::mutations;
use crate::options::key;

fn change(action: Action, path: &str, value: &'static str) -> Change {
    Change {
        action,
        path: path.to_owned(),
        value: value.into(),
    }
}

#[test]
fn a_patch_applies_here_as_in_the_service() {
    let cases = [
        (change(Action::Set, "/new", "1"), Some(("/new", json!(1)))),
        (change(Action::Replace, "/new", "1"), None),
        (change(Action::Set, "/new/inner", "1"), None),
        (
            change(Action::Merge, "/new/inner", "1"),
            Some(("/new", json!({ "inner": 1 }))),
        ),
        (
            change(Action::Add, "/list/0", "9"),
            Some(("/list", json!([9, 1, 2]))),
        ),
        (
            change(Action::Add, "/list/-", "9"),
            Some(("/list", json!([1, 2, 9]))),
        ),
        (
            change(Action::Set, "/list/0", "9"),
            Some(("/list", json!([9, 2]))),
        ),
        (change(Action::Add, "/list/3", "9"), None),
        (
            change(Action::Remove, "/list/0", ""),
            Some(("/list", json!([2]))),
        ),
        (change(Action::Remove, "/new", ""), None),
        (
            change(Action::Increment, "/a~1b", "0.5"),
            Some(("/a~1b", json!(1.5))),
        ),
        (
            change(Action::Increment, "/new", "2"),
            Some(("/new", json!(2))),
        ),
        (
            change(Action::Increment, "/a~1b", "9223372036854775807"),
            None,
        ),
        (change(Action::Increment, "/list", "1"), None),
    ];
    for (change, expected) in cases {
        let mut document = json!({ "a/b": 1, "list": [1, 2] });
        assert_eq!(
            change.apply(&mut document, false).is_ok(),
            expected.is_some(),
            "{change:?}"
        );
        if let Some((pointer, value)) = expected {
            assert_eq!(document.pointer(pointer), Some(&value), "{change:?}");
        }
    }
}

#[test]
fn only_a_patch_that_can_be_repeated_goes_as_one_request() {
    let set = change(Action::Set, "/a\"", "1");
    let body: Value =
        serde_json::from_slice(&request_body(std::slice::from_ref(&set)).unwrap()).unwrap();
    assert_eq!(
        body,
        json!({ "operations": [{ "op": "set", "path": "/a\"", "value": 1 }] })
    );
    assert!(request_body(&vec![set; 11]).is_none());
    for unsafe_twice in [
        change(Action::Increment, "/a", "1"),
        change(Action::Add, "/a/-", "1"),
        change(Action::Remove, "/a", ""),
    ] {
        assert!(request_body(&[unsafe_twice]).is_none());
    }
}

#[test]
fn a_patchs_record_lasts_five_minutes_from_its_write() {
    let mut document = json!({ "_ts": 0 });
    for (id, written) in [("first", 1000), ("second", 1300), ("third", 1301)] {
        track(&mut document, id);
        assert!(is_tracked(&document, "first") && is_tracked(&document, id));
        document["_ts"] = written.into();
    }
    track(&mut document, "fourth");
    assert!(!is_tracked(&document, "first") && is_tracked(&document, "second"));
}

const CONFIGS: &str = "[col(a.b(c)).op(set), COL(Name).path(/x/Y).op(Increment).rawJson]";

#[test]
fn column_configs_are_read_as_in_spark() {
    let configs = parse_columns(key::PATCH_COLUMNS, CONFIGS, None).unwrap();
    assert_eq!(
        configs["a.b(c)"],
        ColumnConfig::plain("a.b(c)", Some(Action::Set))
    );
    assert_eq!(
        configs["Name"],
        ColumnConfig {
            action: Some(Action::Increment),
            path: "/x/Y".into(),
            is_raw_json: true
        }
    );
    for wrong in [
        "col(a)",
        "col(a).op(swap)",
        "col(a).path(x).op(set)",
        "col().op(set)",
        "col(a).op(set), col(a).op(add)",
    ] {
        assert!(
            parse_columns(key::PATCH_COLUMNS, wrong, None).is_err(),
            "{wrong}"
        );
    }
}

#[test]
fn any_column_config_that_is_accepted_names_a_path() {
    for text in mutations(CONFIGS, 20_000) {
        for config in parse_columns(key::PATCH_COLUMNS, &text, None)
            .unwrap_or_default()
            .values()
        {
            assert!(
                config.path.starts_with('/') && config.path.len() > 1,
                "{text}"
            );
        }
    }
}

#[test]
fn no_filter_escapes_the_question_about_one_document() {
    assert!(Filter::parse("FROM (c WHERE c.a) OR (true)").is_err());
    for text in mutations("FROM c WHERE (c.v < 2 OR c.s = ')') -- old", 20_000) {
        let Ok(filter) = Filter::parse(&text) else {
            continue;
        };
        let body: Value = serde_json::from_slice(&filter.body("1")).unwrap();
        let tokens = crate::query::tokens::tokenize(body["query"].as_str().unwrap()).unwrap();
        assert_eq!(
            tokens.last().map(|token| (token.text, token.depth)),
            Some(("@id", 0)),
            "{text}"
        );
    }
}
