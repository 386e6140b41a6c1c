//! A property test: random queries over documents of mixed types return the same rows with pushdown
//! on and off.

use std::sync::Arc;

use datafusion_cosmosdb::CosmosTable;
use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Field, Schema};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::support::property::{generate, seeded_runner};
use crate::support::*;

/// The declared schema. Many of the generated values are misfits in it.
const COLUMNS: &str = "id VARCHAR, pk VARCHAR, i BIGINT, small TINYINT, \
                       f DOUBLE, b BOOLEAN, s VARCHAR, m DECIMAL(6,2), at TIMESTAMP, day DATE, \
                       o STRUCT<i BIGINT, s VARCHAR>, tags VARCHAR[], lines STRUCT<s VARCHAR, i BIGINT>[], _rawBody VARCHAR";

/// Sorts that the container's composite index on `s` and `i` serves.
const COMPOSITE_SORTS: &str = "ORDER BY s, i DESC | ORDER BY s DESC, i | \
    ORDER BY s DESC NULLS LAST, i NULLS FIRST | WHERE s = 'a' ORDER BY i | \
    WHERE s = '7' ORDER BY i DESC | WHERE b ORDER BY s, i DESC NULLS LAST";

/// Filters on the unnested items of `tags` and `lines`.
const ITEM_FILTERS: &str = "tag = '7' | tag IN ('a', 'true') | tag > 'a' | tag <> 'a' | \
    tag IS NULL | tag IS DISTINCT FROM 'a' | line['s'] = '7' | line['i'] > 1 | line['i'] IS NULL | \
    line['s'] ILIKE 'a%' AND line['i'] IS NULL | line['i'] = 2 OR tag = 'a' | line IS NOT NULL | \
    tag = 'a' AND line['i'] = 1 | NOT (line['i'] < 7)";

/// Filters that read arrays through a subscript or a lambda, or text as a number or a boolean.
const NESTED_FILTERS: &str = "tags[1] = '7' | tags[-1] <> 'a' | tags[2] IS NULL | lines[2].i = 7 | \
    NOT (lines[1].i < 2) | lines[1].s IS DISTINCT FROM 'a' | lines[1].i = i | lines[1].s = 7 | \
    array_any_match(lines, x -> x.i > 1 OR x.s = 'a') | array_any_match(lines, x -> x.i IS NULL) | \
    array_any_match(lines, x -> x.s = 'a' AND i = 1) | NOT array_any_match(tags, x -> x = 'a') | \
    array_any_match(tags, x -> array_any_match(lines, x -> x.s = 'Ab')) | \
    s > 7 | s = 7 | s <> 2.5 | s NOT IN (7, 'ab') | s BETWEEN 2 AND 10 | (s = 7) IS NULL | \
    s = true | s <> false | s IS NOT TRUE | o.s >= 7 | pk = 7";

/// Returns a random document. Each property usually fits its column, sometimes has a value of any
/// type, and is sometimes missing.
fn document(id: usize, runner: &mut TestRunner) -> Value {
    let list = |values: Value| values.as_array().unwrap().clone();
    let mixed_values = list(json!([
        null,
        true,
        7,
        "7",
        2.5,
        7.0,
        -3,
        300,
        9007199254740993_i64,
        1e30,
        "",
        "ab",
        "true",
        [7],
        {},
        { "i": 1 },
        "\u{e000}",
    ]));
    let numbers = json!([0, 1, 2, 7, -3]);
    let texts = json!([
        "a",
        "ab",
        "b_c",
        "7",
        "10",
        "Z",
        "é",
        "AB",
        "Ask",
        "a\u{17f}\u{212a}",
        "\u{10000}"
    ]);
    let times = json!([
        "2024-03-01T10:00:00Z",
        "2024-03-01T23:30:00-11:00",
        "2024-02-27",
        "2024-03-05T00:01:00Z",
        "2024-03-04T23:59:60Z",
        "2024-03-05T090000+0900",
        "2024-02-30",
        "9999-12-31T00:00:00Z",
        "2024-03-05 00:00:00.5",
        1_709_287_200_000_000_i64
    ]);
    let usual = [
        ("pk", json!(["a", "b", "7", 7, "c", "d"])),
        ("i", numbers.clone()),
        ("small", numbers),
        ("f", json!([0.5, 2.5, -1.25, 7])),
        ("b", json!([true, false])),
        ("s", texts.clone()),
        ("m", json!([2.5, 2.504, 2.505, 7])),
        ("at", times),
        (
            "day",
            json!(["2024-03-01", "2024-03-02T01:00:00+09:00", 19783, 19790]),
        ),
        (
            "o",
            json!([{ "i": 1, "s": "a" }, { "i": 7, "s": 7 }, { "i": "x" }, { "s": "ab" }]),
        ),
        (
            "tags",
            json!([[], ["a"], ["a", "7"], [7, null], ["ab", true]]),
        ),
        (
            "lines",
            json!([[], [{ "s": "a", "i": 1 }, { "s": 7, "i": 7.0 }], [{ "s": "Ab", "i": 2.5 }, null], [{ "i": 2 }, "a"]]),
        ),
    ];
    let mut document = json!({ "id": id.to_string() });
    for (name, values) in usual {
        let value = generate(
            &prop_oneof![
                6 => select(list(values)).prop_map(Some),
                2 => select(mixed_values.clone()).prop_map(Some),
                1 => Just(None),
            ],
            runner,
        );
        if let Some(value) = value.filter(|value| {
            name != "pk" || !(value.is_array() || value.is_object() || *value == json!(1e30))
        }) {
            document[name] = value;
        }
    }
    document
}

/// Picks one of the alternatives in `text`, which are separated by ` | `.
fn one_of(text: &'static str) -> impl Strategy<Value = String> {
    select(text.split(" | ").map(str::to_owned).collect::<Vec<_>>())
}

/// Generates a comparison, `IN`, `BETWEEN` or NULL test. Both arguments are lists for [`one_of`].
fn comparison(columns: &'static str, literals: &'static str) -> BoxedStrategy<String> {
    let operators = "= | <> | < | <= | > | >= | IS DISTINCT FROM | IS NOT DISTINCT FROM";
    let list = prop::collection::vec(
        prop_oneof![12 => one_of(literals), 1 => one_of("NULL")],
        1..6,
    );
    prop_oneof![
        4 => (one_of(columns), one_of(operators), one_of(literals))
            .prop_map(|(c, op, v)| format!("{c} {op} {v}")),
        2 => (one_of(columns), one_of("IN | NOT IN"), list)
            .prop_map(|(c, op, list)| format!("{c} {op} ({})", list.join(", "))),
        1 => (one_of(columns), one_of("BETWEEN | NOT BETWEEN"), one_of(literals), one_of(literals))
            .prop_map(|(c, op, a, b)| format!("{c} {op} {a} AND {b}")),
        1 => (one_of(columns), one_of("IS NULL | IS NOT NULL"))
            .prop_map(|(c, test)| format!("{c} {test}")),
    ]
    .boxed()
}

/// Generates a `WHERE` condition, with up to three levels of `AND`, `OR` and `NOT`.
fn filter() -> BoxedStrategy<String> {
    const TEXT: &str =
        "s | pk | id | o['s'] | (_rawBody ->> 's') | json_get_str(_rawBody, 'o', 's')";
    let patterns = "'a%' | '%b' | '%7%' | 'b\\_c' | 'b_c' | '%' | 't%' | '1%' | '%]' | 'a%b'";
    let leaf = prop_oneof![
        3 => comparison(
            "i | small | f | m | o['i'] | json_get_int(_rawBody, 'i')",
            "0 | 1 | 2.5 | 7 | -3 | 300 | 9007199254740993 | 9007199254740992",
        ),
        3 => comparison(TEXT, "'a' | 'ab' | '7' | '7.0' | '2.5' | 'true' | '' | '[7]' | '{}' | \
                               '\u{e000}' | '9007199254740993' | 'c' | '12'"),
        1 => comparison("b", "true | false"),
        1 => comparison("at | day", "TIMESTAMP '2024-03-01T10:00:00' | \
                                     TIMESTAMP '2024-03-02T10:30:00' | DATE '2024-03-01' | \
                                     DATE '2024-02-27'"),
        2 => (one_of(TEXT), one_of("LIKE | NOT LIKE"), one_of(patterns))
            .prop_map(|(c, op, pattern)| format!("{c} {op} {pattern}")),
        2 => one_of(
            "lower(s) = 'ab' | upper(s) = 'ASK' | s ILIKE 'ask' | s ILIKE 'a_' | o['s'] ILIKE '%B' | \
             lower(s) IN ('true', '7', 'z') | upper(s) LIKE '%S%' | s NOT ILIKE 'a%' | \
             starts_with(lower(s), 'é') | i = (SELECT max(small) FROM t) | \
             f > (SELECT min(small) FROM t) + 4 | s < (SELECT min(id) FROM t WHERE false) | \
             at >= (SELECT max(at) FROM t)"
        ),
        2 => one_of(
            "b | b IS NOT TRUE | o IS NULL | tags IS NOT NULL | array_has(tags, '7') | \
             array_has_any(tags, ['a', 'true']) | array_has_all(tags, ['a', '7']) | \
             ends_with(s, '7') | contains(s, 'b') | json_contains(_rawBody, 'i') | i + 1 = 2 | \
             (s ->> 'i') = '1'"
        ),
    ];
    leaf.prop_recursive(3, 6, 2, |inner| {
        prop_oneof![
            3 => (inner.clone(), one_of("AND | OR"), inner.clone())
                .prop_map(|(a, op, b)| format!("({a}) {op} ({b})")),
            1 => inner.prop_map(|a| format!("NOT ({a})")),
        ]
    })
    .boxed()
}

/// Generates a query whose rows, and the order of its rows, are fully determined.
fn query() -> impl Strategy<Value = String> {
    let source = || {
        prop_oneof![
            1 => Just("t".to_owned()),
            2 => filter().prop_map(|filter| format!("t WHERE {filter}")),
        ]
    };
    // `f` is never summed: it can be huge, and then its sum depends on the order of addition.
    let aggregates = "count(*) | count(i) | count(s) | count(o) | sum(i) | sum(small) | \
                      avg(small) | min(i) | max(f) | min(s) | max(s) | max(o['i']) | max(id) | \
                      count(DISTINCT s) | max(at) | min(at) | min(day) | max(m) | max(i) | \
                      count(b) | count(small)";
    let aggregates = || {
        prop::collection::btree_set(one_of(aggregates), 1..4)
            .prop_map(|set| Vec::from_iter(set).join(", "))
    };
    let keys = "i | small | f | b | s | pk | m | at | day | o['s'] | o['i']";
    let order = || {
        (
            one_of(keys),
            one_of("ASC | DESC"),
            one_of("NULLS FIRST | NULLS LAST"),
            1..9,
        )
    };
    let joined = prop_oneof![
        one_of("s | pk | id | o['s']").prop_map(|c| format!(
            "(VALUES ('a'), ('7'), ('true'), (NULL), ('[7]')) v(x) {{}} t ON t.{c} = v.x"
        )),
        one_of("i | f | small").prop_map(|c| format!(
            "(VALUES (7), (1), (NULL), (9007199254740993)) v(x) {{}} t ON t.{c} = v.x"
        )),
        Just(
            "(VALUES ('a', 7), ('7', 1), ('b', NULL)) v(x, y) {} t ON t.pk = v.x AND t.i = v.y"
                .to_owned()
        ),
    ];
    prop_oneof![
        5 => filter().prop_map(|filter| format!("SELECT id FROM t WHERE {filter} ORDER BY id")),
        4 => (aggregates(), source()).prop_map(|(list, source)| format!("SELECT {list} FROM {source}")),
        2 => (one_of(keys), aggregates(), source()).prop_map(|(key, list, source)| {
            format!("SELECT {key} AS k, {list} FROM {source} GROUP BY 1 ORDER BY 1")
        }),
        1 => (order(), source()).prop_map(|((key, direction, nulls, k), source)| {
            format!("SELECT {key} FROM {source} ORDER BY {key} {direction} {nulls} LIMIT {k}")
        }),
        1 => (order(), source()).prop_map(|((key, direction, nulls, k), source)| {
            format!("SELECT id FROM {source} ORDER BY {key} {direction} {nulls}, id LIMIT {k}")
        }),
        2 => (order(), order(), 0..30, source()).prop_map(|(first, second, offset, source)| {
            let ((a, a_order, a_nulls, k), (b, b_order, b_nulls, _)) = (first, second);
            format!(
                "SELECT {a} AS x, {b} AS y FROM {source} \
                 ORDER BY x {a_order} {a_nulls}, y {b_order} {b_nulls} LIMIT {k} OFFSET {offset}"
            )
        }),
        2 => (one_of(COMPOSITE_SORTS), one_of(" | , id"), 1..20).prop_map(|(sort, tie, k)| {
            format!("SELECT s, i{tie} FROM t {sort}{tie} LIMIT {k}")
        }),
        4 => one_of(NESTED_FILTERS).prop_map(|filter| format!("SELECT id FROM t WHERE {filter} ORDER BY id")),
        2 => one_of(ITEM_FILTERS).prop_map(|filter| {
            format!(
                "SELECT id FROM (SELECT id, unnest(tags) AS tag, unnest(lines) AS line FROM t) \
                 WHERE {filter} ORDER BY id"
            )
        }),
        1 => (filter(), filter()).prop_map(|(a, b)| {
            format!(
                "SELECT a.id, b.id FROM (SELECT * FROM t WHERE {a}) a \
                 JOIN (SELECT * FROM t WHERE {b}) b ON a.small = b.i ORDER BY 1, 2"
            )
        }),
        1 => (joined, one_of("JOIN | LEFT JOIN | RIGHT JOIN")).prop_map(|(from, kind)| {
            format!("SELECT v.x, t.id FROM {} ORDER BY 1, 2", from.replace("{}", &kind))
        }),
        1 => filter().prop_map(|filter| {
            format!("SELECT count(*) FROM (SELECT id FROM t WHERE {filter} LIMIT 7)")
        }),
    ]
}

#[tokio::test]
async fn pushdown_changes_no_answer() {
    compare_answers(&Fixture::empty(4).await, "").await;
}

/// The plans for a large container are chosen by cost. Here the service also has a path without an
/// index, and takes one whole number not to be an integer, as it may if that is stored as `7.0`.
#[tokio::test]
async fn pushdown_changes_no_answer_under_the_other_readings() {
    let fixture = Fixture::empty(4).await;
    let is_integer = regex::Regex::new(r"IS_INTEGER\(([^)]*)\)").unwrap();
    fixture
        .proxy
        .script(RequestKind::Query, move |mut request, _| {
            let mut body = request.json();
            let text = request.query_text();
            body["query"] = is_integer
                .replace_all(&text, "(IS_INTEGER($1) AND $1 != 7)")
                .into();
            request.body = body.to_string().into();
            async move { Some(request.forward().await) }
        });
    compare_answers(
        &fixture,
        "'read.statistics.rowCount' '100000', 'read.statistics.sizeInBytes' '10000000000'",
    )
    .await;
}

/// The mirror's types come from one tidy document, so many later values are misfits. Some rows are in
/// its files, some are replaced there, and some are changes that no refresh has stored.
#[tokio::test]
async fn a_mirror_changes_no_answer() {
    let tidy = json!({
        "id": "tidy", "pk": "a", "i": 1, "small": 1, "f": 0.5, "b": true, "s": "a", "m": 2.5,
        "at": "2024-02-27", "day": "2024-03-01", "o": { "i": 1, "s": "a" }, "tags": ["a"],
        "lines": [{ "s": "a", "i": 1 }],
    });
    let (fixture, folder) = (
        Fixture::with_container(vec![tidy.clone()]).await,
        TempFolder::new(),
    );
    fixture
        .run(&format!(
            "CREATE MIRROR t FROM cosmos.db.t LOCATION '{}'",
            folder.path("t")
        ))
        .await;
    let mut runner = seeded_runner();
    let mut documents: Vec<Value> = (0..70).map(|id| document(id, &mut runner)).collect();
    for (at, document) in documents.iter_mut().enumerate().step_by(2) {
        // Half of them differ from the tidy one in one property at most.
        let (mut mostly_tidy, name) = (
            tidy.clone(),
            ["i", "s", "f", "o", "tags", "lines", "at"][at % 7],
        );
        (mostly_tidy["id"], mostly_tidy[name]) = (document["id"].take(), document[name].take());
        *document = mostly_tidy;
    }
    fixture.db.upsert("t", &documents[..55]).await;
    fixture.run("REFRESH MIRROR t").await;
    fixture.db.upsert("t", &documents[50..]).await;
    fixture.db.delete("t", &documents[..3]).await;
    fixture.run("SELECT count(*) FROM t").await;

    let mut columns = fixture
        .ctx
        .table_provider("t")
        .await
        .unwrap()
        .schema()
        .fields()
        .to_vec();
    columns.push(Field::new("_rawBody", DataType::Utf8, true).into());
    let options = fixture
        .emulator
        .options()
        .with("read.pushdown.enabled", false)
        .unwrap();
    let container = Session::new(options);
    let table = CosmosTable::builder(&container.cosmos.account().unwrap(), "db/t");
    let table = table
        .with_schema(Schema::new(columns).into())
        .open()
        .await
        .unwrap();
    container.ctx.register_table("t", Arc::new(table)).unwrap();
    let sums = regex::Regex::new(r"(sum|avg)\((i|small)\)").unwrap();
    let (queries, cases, mut with_rows) = (query(), 250, 0);
    for _ in 0..cases {
        // These columns hold large floats here, whose sum would depend on the order of the rows.
        let sql = generate(&queries, &mut runner);
        let sql = sums.replace_all(&sql, "$1($2 % 100)");
        // Some queries need the declared types, and fail on both sides.
        let expected = container.try_run(&sql).await.map(|it| json_rows(&it));
        let found = fixture.try_run(&sql).await.map(|it| json_rows(&it));
        // AND and OR skip their right side for whole batches, so a bad cast may not be reached.
        let has_bad_cast = [&expected, &found].iter().any(|result| {
            let error = result.as_ref().err();
            error.is_some_and(|it| it.to_string().contains("Cannot cast string"))
        });
        assert!(
            has_bad_cast || found.as_ref().ok() == expected.as_ref().ok(),
            "{sql}\nthe container: {expected:?}\nthe mirror: {found:?}"
        );
        with_rows += usize::from(expected.is_ok_and(|rows| !rows.is_empty()));
    }
    assert!(with_rows > cases / 2, "most queries should find something");
}

/// Runs random queries on random documents, with pushdown under `options` and without it.
async fn compare_answers(fixture: &Fixture, options: &str) {
    let mut runner = seeded_runner();
    let documents: Vec<Value> = (0..70).map(|id| document(id, &mut runner)).collect();
    let excluded = if options.is_empty() {
        "/unused/?"
    } else {
        "/f/?"
    };
    let policy = json!({
        "indexingMode": "consistent",
        "includedPaths": [{ "path": "/*" }],
        "excludedPaths": [{ "path": excluded }],
        "compositeIndexes": [[{ "path": "/s", "order": "ascending" }, { "path": "/i", "order": "descending" }]],
    });
    fixture
        .db
        .create_container("t", &["/pk"], json!({ "indexingPolicy": policy }))
        .await;
    fixture.db.upsert("t", &documents).await;
    fixture.declare_table(COLUMNS, options).await;
    let without_pushdown = Session::new(fixture.emulator.options());
    without_pushdown
        .declare_table(COLUMNS, "'read.pushdown.enabled' 'false'")
        .await;
    let (queries, cases) = (query(), 250);
    let mut with_rows = 0;
    for _ in 0..cases {
        let sql = generate(&queries, &mut runner);
        let expected = without_pushdown.rows_in_order(&sql).await;
        assert_eq!(fixture.rows_in_order(&sql).await, expected, "{sql}");
        with_rows += usize::from(expected != json!([]));
    }
    assert!(with_rows > cases / 2, "most queries should find something");
    assert!(
        fixture.cosmos.usage().documents_read
            < without_pushdown.cosmos.usage().documents_read * 2 / 3,
        "and pushdown should be at work"
    );
    assert!(
        !take_logs().contains("costs more RU"),
        "the emulator should take every form"
    );
}
