//! Tests of patch operations, column configs and the patch filter.

use serde_json::{Value, json};

use super::patch::{
    Attempt, Change, PatchAction, add_tracking_entry, has_tracking_entry, patch_request_body,
};
use super::patch_config::{ColumnConfig, PatchFilter, parse_column_configs};
use crate::fuzz::mutations;
use crate::options::key;
use crate::query::tokens::tokenize;

fn change(action: PatchAction, path: &str, value: &'static str) -> Change {
    Change {
        action,
        path: path.to_owned(),
        value: value.into(),
    }
}

#[test]
fn a_local_patch_follows_the_rules_of_the_service() {
    let cases = [
        (
            change(PatchAction::Set, "/new", "1"),
            Some(("/new", json!(1))),
        ),
        (change(PatchAction::Replace, "/new", "1"), None),
        (change(PatchAction::Set, "/new/inner", "1"), None),
        (
            change(PatchAction::Merge, "/new/inner", "1"),
            Some(("/new", json!({ "inner": 1 }))),
        ),
        (
            change(PatchAction::Add, "/list/0", "9"),
            Some(("/list", json!([9, 1, 2]))),
        ),
        (
            change(PatchAction::Add, "/list/-", "9"),
            Some(("/list", json!([1, 2, 9]))),
        ),
        (
            change(PatchAction::Set, "/list/0", "9"),
            Some(("/list", json!([9, 2]))),
        ),
        (change(PatchAction::Add, "/list/3", "9"), None),
        (
            change(PatchAction::Remove, "/list/0", ""),
            Some(("/list", json!([2]))),
        ),
        (change(PatchAction::Remove, "/new", ""), None),
        (
            change(PatchAction::Increment, "/a~1b", "0.5"),
            Some(("/a~1b", json!(1.5))),
        ),
        (
            change(PatchAction::Increment, "/new", "2"),
            Some(("/new", json!(2))),
        ),
        (
            change(PatchAction::Increment, "/a~1b", "9223372036854775807"),
            None,
        ),
        (change(PatchAction::Increment, "/list", "1"), None),
    ];
    for (change, expected) in cases {
        let mut document = json!({ "a/b": 1, "list": [1, 2] });
        assert_eq!(
            change.apply(&mut document, Attempt::First).is_ok(),
            expected.is_some(),
            "{change:?}"
        );
        if let Some((pointer, value)) = expected {
            assert_eq!(document.pointer(pointer), Some(&value), "{change:?}");
        }
    }
}

#[test]
fn only_an_idempotent_patch_is_sent_as_one_request() {
    let set = change(PatchAction::Set, "/a\"", "1");
    let body: Value =
        serde_json::from_slice(&patch_request_body(std::slice::from_ref(&set)).unwrap()).unwrap();
    assert_eq!(
        body,
        json!({ "operations": [{ "op": "set", "path": "/a\"", "value": 1 }] })
    );
    assert!(patch_request_body(&vec![set; 11]).is_none());
    for not_idempotent in [
        change(PatchAction::Increment, "/a", "1"),
        change(PatchAction::Add, "/a/-", "1"),
        change(PatchAction::Remove, "/a", ""),
    ] {
        assert!(patch_request_body(&[not_idempotent]).is_none());
    }
}

#[test]
fn a_tracking_entry_expires_five_minutes_after_its_write() {
    let mut document = json!({ "_ts": 0 });
    for (id, written) in [("first", 1000), ("second", 1300), ("third", 1301)] {
        add_tracking_entry(&mut document, id);
        assert!(has_tracking_entry(&document, "first") && has_tracking_entry(&document, id));
        document["_ts"] = written.into();
    }
    add_tracking_entry(&mut document, "fourth");
    assert!(!has_tracking_entry(&document, "first") && has_tracking_entry(&document, "second"));
}

const CONFIGS: &str = "[col(a.b(c)).op(set), COL(Name).path(/x/Y).op(Increment).rawJson]";

#[test]
fn column_configs_are_read_as_in_spark() {
    let configs = parse_column_configs(key::PATCH_COLUMNS, CONFIGS, None).unwrap();
    assert_eq!(
        configs["a.b(c)"],
        ColumnConfig::top_level("a.b(c)", Some(PatchAction::Set))
    );
    assert_eq!(
        configs["Name"],
        ColumnConfig {
            action: Some(PatchAction::Increment),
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
            parse_column_configs(key::PATCH_COLUMNS, wrong, None).is_err(),
            "{wrong}"
        );
    }
}

#[test]
fn any_column_config_that_is_accepted_names_a_path() {
    for text in mutations(CONFIGS, 20_000) {
        for config in parse_column_configs(key::PATCH_COLUMNS, &text, None)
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
fn no_patch_filter_escapes_the_condition_on_the_id() {
    assert!(PatchFilter::parse("FROM (c WHERE c.a) OR (true)").is_err());
    for text in mutations("FROM c WHERE (c.v < 2 OR c.s = ')') -- old", 20_000) {
        let Ok(filter) = PatchFilter::parse(&text) else {
            continue;
        };
        let body: Value = serde_json::from_slice(&filter.body("1")).unwrap();
        let tokens = tokenize(body["query"].as_str().unwrap()).unwrap();
        assert_eq!(
            tokens.last().map(|token| (token.text, token.depth)),
            Some(("@id", 0)),
            "{text}"
        );
    }
}
