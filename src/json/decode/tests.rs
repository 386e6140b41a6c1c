//! Tests of the decoder's type rules, and of its handling of invalid input.

use datafusion::arrow::datatypes::{DataType, Field, Int64Type, TimeUnit};
use datafusion::arrow::util::display::array_value_to_string;
use serde_json::Value;

use super::*;
use crate::fuzz::mutations;
use crate::json::infer::Inference;
use crate::options::CosmosOptions;

fn page(documents: &str) -> Documents {
    Documents::Page(format!(r#"{{"_rid":"","Documents":[{documents}],"_count":1}}"#).into())
}

fn decode(fields: &[Field], documents: &Documents) -> Result<(RecordBatch, Findings)> {
    let outputs = fields
        .iter()
        .map(|field| Output::column(&Arc::new(field.clone())));
    Decoder::new(
        outputs.collect(),
        &[],
        DecodeOptions::new(&CosmosOptions::new()),
    )?
    .decode(documents, 1)
}

/// Decodes one value as `data_type`, and returns its display text or "misfit".
fn read(data_type: &DataType, value: &str) -> String {
    let field = Field::new("v", data_type.clone(), true);
    let (batch, findings) = decode(&[field], &page(&format!(r#"{{"v":{value}}}"#))).unwrap();
    if findings.misfits.is_empty() {
        array_value_to_string(batch.column(0), 0).unwrap()
    } else {
        "misfit".to_owned()
    }
}

#[test]
fn a_value_of_another_type_is_a_misfit() {
    let instant = DataType::Timestamp(TimeUnit::Microsecond, None);
    let cases: [(DataType, &[(&str, &str)]); 9] = [
        (
            DataType::Int64,
            &[
                ("3.0", "3"),
                ("1e3", "1000"),
                ("9007199254740993", "9007199254740993"),
                ("2.5", "misfit"),
                (r#""3""#, "misfit"),
                ("1e30", "misfit"),
                ("null", ""),
            ],
        ),
        (
            DataType::UInt8,
            &[("255", "255"), ("256", "misfit"), ("-1", "misfit")],
        ),
        (DataType::Float64, &[("3", "3.0"), ("true", "misfit")]),
        (DataType::Boolean, &[("false", "false"), ("0", "misfit")]),
        (
            DataType::Utf8View,
            &[
                (r#""a\n\u00e9""#, "a\né"),
                ("7.0", "7"),
                (r#"{ "a" : [1, " "] }"#, r#"{"a":[1," "]}"#),
                (r#""\ud83d!""#, "\u{fffd}!"),
            ],
        ),
        (
            DataType::Decimal128(5, 2),
            &[("123.45", "123.45"), ("1234.5", "misfit")],
        ),
        (
            DataType::Date32,
            &[
                (r#""2026-02-03""#, "2026-02-03"),
                ("1", "1970-01-02"),
                (r#""soon""#, "misfit"),
            ],
        ),
        (
            instant,
            &[
                (r#""2026-02-03T04:05:06+01:00""#, "2026-02-03T03:05:06"),
                (r#""2026-02-03 04:05:06.5""#, "2026-02-03T04:05:06.500"),
                ("1700000000000000", "2023-11-14T22:13:20"),
            ],
        ),
        (
            DataType::Binary,
            &[(r#""AP8=""#, "00ff"), (r#""!""#, "misfit")],
        ),
    ];
    for (data_type, values) in cases {
        for (value, expected) in values {
            assert_eq!(read(&data_type, value), *expected, "{value} as {data_type}");
        }
    }
}

#[test]
fn the_fields_of_a_null_struct_are_null() {
    let field = Field::new_struct("s", vec![Field::new("n", DataType::Int64, true)], true);
    let (batch, _) = decode(&[field], &page(r#"{"s":{"n":1}},{"s":null},{},{"s":5}"#)).unwrap();
    let inner = batch
        .column(0)
        .as_struct()
        .column(0)
        .as_primitive::<Int64Type>();
    assert_eq!(Vec::from_iter(inner), [Some(1), None, None, None]);
}

#[test]
fn a_page_that_is_cut_short_or_has_no_documents_is_an_error() {
    let fields = [Field::new("v", DataType::Int64, true)];
    let whole = r#"{"Documents":[{"v":1},{"v":2}]}"#;
    for text in (0..whole.len())
        .map(|end| &whole[..end])
        .chain(["{}", r#"{"Documents":null}"#])
    {
        assert!(
            decode(&fields, &Documents::Page(text.into())).is_err(),
            "{text}"
        );
    }
}

#[test]
fn excessive_nesting_is_an_error() {
    let documents = page(&format!(
        r#"{{"v":{}1{}}}"#,
        "[".repeat(500_000),
        "]".repeat(500_000)
    ));
    assert!(decode(&[Field::new("v", DataType::Utf8, true)], &documents).is_err());
    assert!(Inference::default().add(&documents).is_err());
}

#[test]
fn mutated_pages_decode_like_serde_json_and_fit_their_inferred_schema() {
    let valid = r#"{"id":"a\"é","n":-12,"x":2.5e3,"list":[1,null],"s":{"b":true,"t":["u"]}},{"id":"b","n":7,"s":null}"#;
    let mut compared = 0;
    for text in mutations(valid, 20_000) {
        let (documents, mut inference) = (page(&text), Inference::default());
        let inferred = inference
            .add(&documents)
            .and_then(|()| decode(&inference.columns(), &documents));
        let fields = [
            Field::new("id", DataType::Utf8, true),
            Field::new("n", DataType::Int64, true),
        ];
        let decoded = decode(&fields, &documents);
        let Ok(expected) =
            serde_json::from_str::<Vec<serde_json::Map<String, Value>>>(&format!("[{text}]"))
        else {
            let Documents::Page(whole) = &documents else {
                continue;
            };
            let is_json = serde_json::from_slice::<serde::de::IgnoredAny>(whole).is_ok();
            assert!(is_json || decoded.is_err(), "{text}");
            continue;
        };
        if inferred
            .as_ref()
            .is_err_and(|error| error.to_string().contains("twice"))
        {
            continue;
        }
        assert!(inferred.unwrap().1.misfits.is_empty(), "{text}");
        let (batch, _) = decoded.unwrap();
        assert_eq!(batch.num_rows(), expected.len(), "{text}");
        let (ids, numbers) = (
            batch.column(0).as_string::<i32>(),
            batch.column(1).as_primitive::<Int64Type>(),
        );
        for ((id, n), document) in ids.iter().zip(numbers).zip(&expected) {
            let (expected_id, expected_n) = (
                document.get("id").and_then(Value::as_str),
                document.get("n").and_then(Value::as_i64),
            );
            assert_eq!(
                (expected_id.and(id), expected_n.and(n)),
                (expected_id, expected_n),
                "{text}"
            );
        }
        compared += 1;
    }
    assert!(compared > 1000, "{compared}");
}

#[test]
fn a_string_decodes_with_a_special_character_at_any_offset() {
    for special in [
        "\"", "\\", "\n", "\u{1f}", " ", "!", "#", "]", "\u{7f}", "é", "🙂",
    ] {
        for length in 0..20 {
            let text = format!("{}{special}z", "a".repeat(length));
            assert_eq!(
                read(&DataType::Utf8, &Value::from(text.as_str()).to_string()),
                text
            );
        }
    }
}
