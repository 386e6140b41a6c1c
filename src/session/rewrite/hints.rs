//! Adds the equivalent to type to the error for a spelling of Cosmos DB's or Spark's that has no
//! rewrite.

use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

use crate::json::time::NUMBER_AS_TIME_HINT;

/// Functions of Cosmos DB and Spark, in lower case, each with its equivalent.
const FUNCTIONS: &[(&str, &str)] = &[
    (
        "is_defined",
        "x IS NOT NULL, or json_contains(_rawBody, 'x') to count a stored null",
    ),
    (
        "is_null",
        "x IS NULL, which also holds for a missing property",
    ),
    ("is_number", "TRY_CAST(to_json(x) AS DOUBLE) IS NOT NULL"),
    ("is_string", "to_json(x) LIKE '\"%'"),
    ("is_bool", "to_json(x) IN ('true', 'false')"),
    ("is_array", "to_json(x) LIKE '[%'"),
    ("is_object", "to_json(x) LIKE '{%'"),
    ("startswith", "starts_with(x, 'a')"),
    ("endswith", "ends_with(x, 'a')"),
    ("stringequals", "x = 'a', or lower(x) = 'a' to ignore case"),
    ("regexmatch", "regexp_like(x, 'a')"),
    ("index_of", "strpos(x, 'a'), which counts from 1"),
    ("tostring", "CAST(x AS VARCHAR)"),
    ("stringtonumber", "TRY_CAST(x AS DOUBLE)"),
    ("getcurrentdatetime", "now()"),
    ("getcurrenttimestamp", "to_unixtime(now()) * 1000"),
    ("datetimeadd", "dateadd('day', 1, x)"),
    ("datetimepart", "date_part('year', CAST(x AS TIMESTAMP))"),
    ("timestamptodatetime", "to_timestamp_millis(x)"),
    ("iif", "CASE WHEN c THEN a ELSE b END"),
    ("dayofweek", "date_part('dow', x), which is 0 for a Sunday"),
    ("size", "array_length(x)"),
    ("collect_list", "array_agg(x)"),
    ("collect_set", "array_agg(DISTINCT x)"),
    (
        "posexplode",
        "CROSS JOIN UNNEST(x) WITH ORDINALITY AS v(item, position)",
    ),
    ("get_json_object", "x ->> 'name'"),
];

/// Parts of DataFusion's other messages, in lower case, each with what to type instead.
const MESSAGES: &[(&str, &str)] = &[
    (
        "insert-on clause",
        "Use MERGE, or the option write.strategy",
    ),
    (
        "at position 1, expected a string",
        "A JSON function takes JSON text: pass an object or an array as to_json(x)",
    ),
    (
        "union queries have different number of columns",
        "To pair the columns by name, write UNION ALL BY NAME",
    ),
    (
        "cannot access field at argument",
        "For a field of an array's items, write a[1].name, or join to UNNEST(a)",
    ),
];

const RUN_AS_IT_IS: &str =
    "To run Cosmos SQL as it is, write SELECT * FROM cosmos_query('database/container', $$...$$)";

/// Returns the error of a statement that could not be planned, with a hint if there is one.
pub(in crate::session) fn with_hint(error: DataFusionError, sql: &str) -> DataFusionError {
    // DataFusion's own message for this is long, and asks for a bug report.
    let adds_text = |name: &&str| error.message().contains(&format!("types '{name}(Utf8"));
    if let Some(name) = ["sum", "avg"].into_iter().find(adds_text) {
        return DataFusionError::Plan(format!(
            "{name} takes numbers, and was given text, as a column of mixed kinds is: write \
             {name}(TRY_CAST(x AS DOUBLE))"
        ));
    }
    if gives_number_for_time(&error.message()) {
        return DataFusionError::Plan(format!(
            "a number, such as _ts, is used as a date or a time. {NUMBER_AS_TIME_HINT}"
        ));
    }
    if let Some(plain) = without_rust_structure(&error.message()) {
        return plain;
    }
    match hint(error.find_root(), sql) {
        Some(hint) => append(error, &hint),
        None => error,
    }
}

/// Rewords the errors in which DataFusion or its parser prints a piece of its syntax tree.
fn without_rust_structure(message: &str) -> Option<DataFusionError> {
    const NODES: [(&str, &str, &str); 4] = [
        (
            "IsNormalized",
            "IS NORMALIZED",
            "check that in your program",
        ),
        (
            "MatchAgainst",
            "MATCH ... AGAINST",
            "write contains(x, 'word')",
        ),
        ("MemberOf", "MEMBER OF", "write array_has(array, x)"),
        ("Convert", "CONVERT", "write CAST(x AS type)"),
    ];
    let word_after = |start: &str| {
        message
            .split_once(start)?
            .1
            .split(|it: char| !it.is_alphanumeric())
            .next()
    };
    if let Some(node) = word_after("Unsupported ast node in sqltorel: ") {
        let known = NODES.into_iter().find(|it| it.0 == node);
        let (_, what, cure) = known.unwrap_or((
            node,
            node,
            "write that expression with plain functions and operators",
        ));
        return Some(DataFusionError::NotImplemented(format!(
            "{what} is not supported: {cure}"
        )));
    }
    let word = word_after("No infix parser for token Word(Word { value: \\\"")
        .or_else(|| word_after("No infix parser for token Word(Word { value: \""))?;
    let cure = if word.eq_ignore_ascii_case("div") {
        "write /, which divides integers without a fraction"
    } else {
        "leave it out"
    };
    Some(ParserError::ParserError(format!("{word} is no operator here: {cure}")).into())
}

/// Whether a message says that a function of times, or a sum with one, was given a number.
fn gives_number_for_time(message: &str) -> bool {
    let forms = |number: &str| {
        [
            format!("'date_part(Utf8, {number})"),
            format!("'date_trunc(Utf8, {number})"),
            format!("'date_bin(Interval(MonthDayNano), {number}"),
            format!("'to_char({number}, Utf8)"),
            format!(" {number} + Interval"),
            format!(" {number} - Interval"),
            format!("Timestamp(ns) - {number}"),
        ]
    };
    let mut forms = ["Int64", "Float64"].into_iter().flat_map(forms);
    forms.any(|form| message.contains(&form))
}

fn hint(cause: &DataFusionError, sql: &str) -> Option<String> {
    let (message, words) = (cause.message().to_lowercase(), sql.to_lowercase());
    let words: Vec<&str> = words.split_whitespace().collect();
    let has_value_keyword = words.windows(2).any(|pair| {
        pair[1] == "value" && (pair[0].ends_with("select") || pair[0].ends_with("distinct"))
    });
    let function = |(name, _): &&(&str, &str)| message.contains(&format!("function '{name}'"));
    Some(match cause {
        DataFusionError::Plan(_) if let Some((_, equivalent)) = FUNCTIONS.iter().find(function) => {
            format!("The equivalent here is {equivalent}")
        }
        DataFusionError::Plan(_) if message.ends_with(".c' not found") => {
            format!("Name the container, as in FROM cosmos.database.container AS c. {RUN_AS_IT_IS}")
        }
        DataFusionError::NotImplemented(_) if message == "top" => {
            "Write LIMIT at the end of the query, in brackets within a UNION".to_owned()
        }
        DataFusionError::SQL(..) if has_value_keyword => value_hint(),
        _ if let Some((_, hint)) = MESSAGES.iter().find(|(part, _)| message.contains(part)) => {
            (*hint).to_owned()
        }

        DataFusionError::SchemaError(error, _)
            if let SchemaError::FieldNotFound { field, .. } = error.as_ref()
                && field.name == "VALUE"
                && has_value_keyword =>
        {
            value_hint()
        }
        _ => return None,
    })
}

fn value_hint() -> String {
    format!("SELECT VALUE is Cosmos SQL: leave VALUE out. {RUN_AS_IT_IS}")
}

/// Adds a line to an error's message, and keeps its place in the statement.
fn append(error: DataFusionError, hint: &str) -> DataFusionError {
    match error {
        DataFusionError::Diagnostic(place, inner) => {
            DataFusionError::Diagnostic(place, Box::new(append(*inner, hint)))
        }
        DataFusionError::Collection(errors) => {
            let mut errors = errors.into_iter();
            let first = errors.next().map(|first| append(first, hint));
            DataFusionError::Collection(first.into_iter().chain(errors).collect())
        }
        DataFusionError::NotImplemented(message) => {
            DataFusionError::NotImplemented(format!("{message}. {hint}"))
        }
        DataFusionError::SQL(cause, backtrace) => {
            let cause = match *cause {
                ParserError::ParserError(message) => {
                    ParserError::ParserError(format!("{message}. {hint}"))
                }
                other => other,
            };
            DataFusionError::SQL(Box::new(cause), backtrace)
        }
        other => {
            let message = other.message();
            // DataFusion's own guess at a name follows on a second line.
            let first_line = message.lines().next().unwrap_or_default();
            DataFusionError::Plan(format!("{}. {hint}", first_line.trim_end_matches('.')))
        }
    }
}
