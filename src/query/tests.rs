//! Tests of filter translation, query text, routing and custom query parsing.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::string::expr_fn::{lower, upper};
use datafusion::logical_expr::{Expr, col, lit};
use datafusion::prelude::SessionContext;
use serde_json::{Value as Json, json};

use super::custom::CustomQuery;
use super::index::{IndexingPolicy, OrderedPath};
use super::pattern::Pattern;
use super::predicate::{Anchor, Kind, Predicate, Test};
use super::route::{KeyedPredicate, split_predicate};
use super::sql::{Query, projection};
use super::translate::Translator;
use super::value::Value;
use crate::fuzz::mutations;
use crate::json::DecodeOptions;
use crate::json::decode::{Decoder, Output};
use crate::json::documents::Documents;
use crate::json::path::Path;
use crate::options::CosmosOptions;

fn translate(filter: &Expr) -> Predicate {
    let text = |name: &str| Field::new(name, DataType::Utf8, true);
    let schema = Schema::new(vec![text("id"), text("pk"), text("select"), text("a b")]);
    Translator::new(&schema, &[Path::top("pk")], &CosmosOptions::new())
        .filter(filter)
        .predicate
}

/// Evaluates a predicate on one stored value, as the service would.
///
/// Sources differ on the result of a negated test of a value of another type. It is either true, or
/// undefined, which acts as false because no NOT encloses it. `negation_is_true` selects the
/// reading. The same flag selects whether a stored `3.0` passes `IS_INTEGER`.
fn holds(predicate: &Predicate, stored: Option<&Json>, negation_is_true: bool) -> bool {
    let scalar = stored.and_then(|json| serde_json::from_value::<Value>(json.clone()).ok());
    let order = |other: &Value| {
        let kind = |value: &Value| (value.as_double().is_some(), matches!(value, Value::Text(_)));
        scalar
            .as_ref()
            .filter(|own| kind(own) == kind(other))
            .map(|own| own.cmp_as_stored(other))
    };
    let (test, is_negated) = match predicate {
        Predicate::Constant(constant) => return *constant,
        Predicate::And(parts) => {
            return parts
                .iter()
                .all(|part| holds(part, stored, negation_is_true));
        }
        Predicate::Or(parts) => {
            return parts
                .iter()
                .any(|part| holds(part, stored, negation_is_true));
        }
        Predicate::OneOf(list) => {
            return list
                .rows()
                .iter()
                .any(|row| order(&row[0]).is_some_and(|order| order.is_eq()));
        }
        Predicate::Test {
            test, is_negated, ..
        } => (test, *is_negated),
        Predicate::Template(_) | Predicate::Exists { .. } => unreachable!("no filter gives these"),
    };
    let answer = match test {
        Test::Is(kind) => Some(stored.is_some_and(|json| match kind {
            Kind::Defined => true,
            Kind::Null => json.is_null(),
            Kind::Boolean => json.is_boolean(),
            Kind::Number => json.is_number(),
            Kind::Integer => json.is_i64() || (negation_is_true && json.as_f64() == Some(3.0)),
            Kind::String => json.is_string(),
            Kind::Array => json.is_array(),
            Kind::Object => json.is_object(),
        })),
        Test::IsWhole => stored
            .and_then(Json::as_f64)
            .map(|number| number.fract() == 0.0),
        Test::In(values) => values
            .iter()
            .filter_map(order)
            .map(|order| order.is_eq())
            .max(),
        Test::Compare(comparison, other) => {
            order(other).map(|order| comparison.holds(&order, &std::cmp::Ordering::Equal))
        }
        Test::Matches(anchor, part) => stored
            .and_then(Json::as_str)
            .map(|text| anchor.holds(text, part)),
        // The service is taken to know the case of ASCII letters only.
        Test::MatchesIgnoringCase(anchor, part) => stored
            .and_then(Json::as_str)
            .map(|text| anchor.holds(&text.to_ascii_lowercase(), part)),
        Test::MatchesRegex(pattern) => stored
            .and_then(Json::as_str)
            // The service's `$` also matches before a final line break.
            .map(|text| {
                regex::Regex::new(pattern)
                    .unwrap()
                    .is_match(text.strip_suffix('\n').unwrap_or(text))
            }),
        Test::ArrayContains(_) => unreachable!("no column is a list"),
    };
    answer.map_or(is_negated && negation_is_true, |answer| {
        answer != is_negated
    })
}

#[test]
fn a_predicate_agrees_with_datafusion_however_the_service_negates() {
    let values = json!([
        null,
        true,
        false,
        0,
        1,
        -1,
        2.5,
        3.0,
        300,
        1e19,
        "",
        "1",
        "2.5",
        "true",
        "a",
        "ab",
        "é",
        "AB",
        "\u{212a}ey",
        "KEY",
        "\u{17f}ky",
        "Stra\u{df}e",
        "\u{130}x",
        "\u{fb01}x",
        1e-7,
        "2024-02-29",
        "2023-02-29",
        "2024-03-01T10:00:00Z",
        "2024-03-01T10:00:00Z\n",
        "2024-03-01T24:00:00Z",
        "2024-04-31 10:00",
        "0001-01-01T00:00:00Z",
        "2024-03-01T100000+0100",
        "2024-03-01T10:00:00.000+0000",
        "2024-03-01 10:00-03",
        "2024-03-01T10:00:00+01:",
        [],
        [1],
        {}
    ]);
    let stored: Vec<Json> = values
        .as_array()
        .unwrap()
        .iter()
        .map(|v| json!({ "v": v }))
        .chain([json!({})])
        .collect();
    let columns = [
        (DataType::Int64, vec![lit(1_i64), lit(3_i64), lit(-7_i64)]),
        (DataType::Int8, vec![lit(1_i8), lit(127_i8)]),
        (DataType::Float64, vec![lit(2.5), lit(0.0), lit(1.0)]),
        (DataType::Boolean, vec![lit(true), lit(false)]),
        (
            DataType::Timestamp(TimeUnit::Nanosecond, None),
            vec![lit(ScalarValue::TimestampNanosecond(
                Some(1_709_287_200_000_000_000),
                None,
            ))],
        ),
        (
            DataType::Utf8,
            vec![
                lit("1"),
                lit("a"),
                lit("true"),
                lit("2.5"),
                lit("[]"),
                lit(""),
            ],
        ),
    ];
    let (options, ctx, mut exact) = (CosmosOptions::new(), SessionContext::new(), 0);
    for (data_type, literals) in columns {
        let v = || col("v");
        let mut filters = vec![v().is_null(), v().in_list(literals.clone(), false)];
        for literal in &literals {
            filters.extend(
                [Expr::eq, Expr::not_eq, Expr::lt, Expr::gt_eq]
                    .map(|compare| compare(v(), literal.clone())),
            );
            filters.push(
                v().gt(literal.clone())
                    .or(v().is_null())
                    .and(v().not_eq(literals[0].clone())),
            );
        }
        if data_type == DataType::Utf8 {
            filters.extend(["a%", "%1%", "%e", "a_"].map(|pattern| v().like(lit(pattern))));
            for text in [
                "ab", "key", "sky", "strasse", "i%", "%ix", "%k%", "tr_e", "1e-7", "é",
            ] {
                filters.extend([
                    v().ilike(lit(text)),
                    lower(v()).like(lit(text)),
                    upper(v()).like(lit(text.to_uppercase())),
                    lower(v()).eq(lit(text)),
                ]);
            }
        }
        let field = Arc::new(Field::new("v", data_type, true));
        let decoder = Decoder::new(
            vec![Output::column(&field)],
            &[],
            DecodeOptions::new(&options),
        )
        .unwrap();
        let (batch, _) = decoder.decode(&Documents::from_values(&stored), 0).unwrap();
        let schema = DFSchema::try_from(batch.schema()).unwrap();
        for filter in filters
            .into_iter()
            .flat_map(|filter| [!filter.clone(), filter])
        {
            let translation = Translator::new(batch.schema_ref(), &[], &options).filter(&filter);
            let local = ctx
                .create_physical_expr(filter.clone(), &schema)
                .unwrap()
                .evaluate(&batch)
                .unwrap()
                .into_array(stored.len())
                .unwrap();
            for (document, is_selected) in stored.iter().zip(local.as_boolean()) {
                for negation_is_true in [false, true] {
                    let is_sent =
                        holds(&translation.predicate, document.get("v"), negation_is_true);
                    let holds = |predicate: &Predicate| {
                        holds(predicate, document.get("v"), negation_is_true)
                    };
                    let split = translation.predicate.split_integers();
                    assert_eq!(
                        holds(&translation.predicate.with_index_conditions()),
                        is_sent
                    );
                    assert_eq!(
                        u8::from(holds(&split.integers)) + u8::from(holds(&split.fractions)),
                        u8::from(is_sent),
                        "{filter} on {document}"
                    );
                    let is_right = is_sent == (is_selected == Some(true))
                        || (is_sent && !translation.is_exact);
                    assert!(
                        is_right,
                        "{filter} on {document}: {}",
                        Query::select("*", &translation.predicate)
                    );
                }
            }
            exact += usize::from(translation.is_exact);
        }
    }
    assert!(exact > 120, "only {exact} filters were exact");
}

#[test]
fn values_are_parameters_and_names_are_quoted() {
    let filter = col("select")
        .eq(lit("' OR true --"))
        .and(datafusion::logical_expr::ident("a b").eq(lit("x")));
    let body: Json =
        serde_json::from_slice(&Query::select("*", &translate(&filter)).body()).unwrap();
    let text = body["query"].as_str().unwrap();
    assert!(
        text.contains("c['select']") && text.contains("c['a b']") && !text.contains("--"),
        "{text}"
    );
    assert_eq!(body["parameters"][0]["value"], "' OR true --");
}

#[test]
fn a_projection_limits_its_depth_and_avoids_unquotable_names() {
    assert_eq!(
        projection(&[Path(vec!["a".into(); 40])])
            .matches('{')
            .count(),
        16
    );
    assert_eq!(projection(&[Path::top("it's")]), "*");
}

#[test]
fn a_text_key_also_routes_to_the_number_that_reads_as_it() {
    let keyed =
        KeyedPredicate::new(&translate(&col("pk").eq(lit("10115"))), &[Path::top("pk")]).unwrap();
    let keys: Vec<Vec<Value>> = keyed.rows().iter().map(|row| keyed.key(row)).collect();
    assert_eq!(json!(keys), json!([[10115], ["10115"]]));
    assert!(
        KeyedPredicate::new(
            &translate(&col("pk").eq(lit("a")).or(col("id").eq(lit("b")))),
            &[Path::top("pk")]
        )
        .is_none()
    );
}

#[test]
fn a_long_list_is_split_to_fit_the_query_size_limit() {
    let values = (0..30_000).map(|n| lit(format!("{n:x>100}"))).collect();
    let parts = split_predicate(&translate(&col("id").in_list(values, false)), usize::MAX);
    assert!(
        parts
            .iter()
            .all(|part| Query::select("*", part).body().len() < 512 * 1024)
    );
    assert_eq!(
        parts
            .iter()
            .map(|part| part.as_value_list().unwrap().rows().len())
            .sum::<usize>(),
        30_000
    );
}

#[test]
fn like_sends_only_plain_text() {
    let parse = |pattern: &str| Pattern::parse(pattern, '\\');
    assert_eq!(
        parse("%%5\\%%"),
        Some(Pattern::Matches(Anchor::Anywhere, "5%".into()))
    );
    assert_eq!(parse("a%b_"), Some(Pattern::BeginsWith("a".into())));
    assert_eq!(parse("a\\"), None);
}

#[test]
fn the_most_precise_index_rule_decides() {
    let policy = json!({
        "indexingMode": "consistent",
        "includedPaths": [{ "path": "/*" }, { "path": "/a/kept/?" }],
        "excludedPaths": [{ "path": "/a/*" }, { "path": "/\"b c\"/?" }],
    });
    let policy: IndexingPolicy = serde_json::from_value(policy).unwrap();
    let sorts = ["/z", "/a/kept", "/a/other", "/\"b c\""]
        .map(|path| policy.is_indexed(&Path::from_definition(path)));
    assert_eq!(sorts, [true, true, false, false]);
}

#[test]
fn a_composite_index_serves_its_own_order_and_the_reverse() {
    let index = json!([{ "path": "/a" }, { "path": "/b", "order": "descending" }]);
    let mut policy: IndexingPolicy =
        serde_json::from_value(json!({ "compositeIndexes": [index] })).unwrap();
    let key = |name: &str, is_descending| OrderedPath {
        path: Path::top(name),
        is_descending,
    };
    let order = |policy: &IndexingPolicy, keys: &[OrderedPath], is_a_fixed: bool| {
        let order = policy.composite_order(keys, |path| is_a_fixed && path.is("a"))?;
        Some((order.fixed, order.keys))
    };
    let both = [key("a", false), key("b", true), key("c", true)];
    assert_eq!(order(&policy, &both, false), Some((vec![], 2)));
    assert_eq!(
        order(&policy, &[key("a", true), key("b", false)], false),
        Some((vec![], 2))
    );
    assert_eq!(
        order(&policy, &[key("a", false), key("b", false)], false),
        None
    );
    assert_eq!(order(&policy, &[key("a", false)], false), None);
    assert_eq!(order(&policy, &[key("b", false)], false), None);
    assert_eq!(
        order(&policy, &[key("b", false)], true),
        Some((vec![key("a", true)], 1))
    );
    policy.is_building = true;
    assert_eq!(order(&policy, &both, false), None);
}

#[test]
fn a_custom_query_parses_or_fails_with_its_option_name() {
    let valid = [
        "SELECT c.g AS g, COUNT(1) AS n, AVG(c['x']) FROM c JOIN t IN c.tags WHERE c.s = 'a)' GROUP BY c.g OFFSET 1 LIMIT 2",
        "SELECT DISTINCT TOP 5 VALUE {'a': c.a} FROM (SELECT * FROM c) c ORDER BY c.a -- last",
    ];
    let outcomes = valid
        .iter()
        .flat_map(|valid| mutations(valid, 10_000))
        .map(|text| CustomQuery::parse("read.customQuery", &text));
    let (read, refused): (Vec<_>, Vec<_>) = outcomes.partition(Result::is_ok);
    assert!(read.len() > 1000 && refused.len() > 1000);
    assert!(
        refused
            .into_iter()
            .all(|error| error.unwrap_err().to_string().contains("read.customQuery"))
    );
}
