//! Which of PostgreSQL's types stands for each of Arrow's.

use std::sync::LazyLock;

use datafusion::arrow::datatypes::{DataType, Schema};
use pgwire::api::Type;
use pgwire::messages::data::{FORMAT_CODE_BINARY, FieldDescription, RowDescription};

use super::error::{Result, sql_error};

/// PostgreSQL counts from the year 2000.
pub(super) const EPOCH_DAYS: i32 = 10_957;
pub(super) const EPOCH_MICROSECONDS: i64 = EPOCH_DAYS as i64 * 86_400_000_000;

/// The types that have another name in SQL than in `pg_type`.
const SQL_NAMES: [(Type, &str); 14] = [
    (Type::BOOL, "boolean"),
    (Type::INT2, "smallint"),
    (Type::INT4, "integer"),
    (Type::INT8, "bigint"),
    (Type::FLOAT4, "real"),
    (Type::FLOAT8, "double precision"),
    (Type::CHAR, "\"char\""),
    (Type::BPCHAR, "character"),
    (Type::VARCHAR, "character varying"),
    (Type::VARBIT, "bit varying"),
    (Type::TIME, "time without time zone"),
    (Type::TIMETZ, "time with time zone"),
    (Type::TIMESTAMP, "timestamp without time zone"),
    (Type::TIMESTAMPTZ, "timestamp with time zone"),
];

/// A column of a result.
#[derive(Debug, Clone)]
pub(super) struct Column {
    pub(super) name: String,
    pub(super) pg_type: Type,
    pub(super) is_binary: bool,
}

impl Column {
    pub(super) fn new(name: &str, pg_type: Type) -> Self {
        Self {
            name: name.replace('\0', "\\0"),
            pg_type,
            is_binary: false,
        }
    }
}

pub(super) fn columns_of(schema: &Schema) -> Result<Vec<Column>> {
    let fields = schema.fields();
    if i16::try_from(fields.len()).is_err() {
        return Err(sql_error!(
            PROGRAM_LIMIT_EXCEEDED,
            "the protocol allows {} columns: select fewer",
            i16::MAX
        ));
    }
    Ok(fields
        .iter()
        .map(|field| Column::new(field.name(), type_of(field.data_type())))
        .collect())
}

pub(super) fn type_of(data_type: &DataType) -> Type {
    match data_type {
        DataType::Boolean => Type::BOOL,
        DataType::Int8 | DataType::UInt8 | DataType::Int16 => Type::INT2,
        DataType::UInt16 | DataType::Int32 => Type::INT4,
        DataType::UInt32 | DataType::Int64 | DataType::UInt64 => Type::INT8,
        DataType::Float16 | DataType::Float32 => Type::FLOAT4,
        DataType::Float64 => Type::FLOAT8,
        DataType::Binary
        | DataType::LargeBinary
        | DataType::BinaryView
        | DataType::FixedSizeBinary(_) => Type::BYTEA,
        DataType::Date32 | DataType::Date64 => Type::DATE,
        DataType::Time32(_) | DataType::Time64(_) => Type::TIME,
        DataType::Timestamp(_, None) => Type::TIMESTAMP,
        DataType::Timestamp(_, Some(_)) => Type::TIMESTAMPTZ,
        DataType::Interval(_) | DataType::Duration(_) => Type::INTERVAL,
        DataType::Dictionary(_, values) => type_of(values),
        DataType::RunEndEncoded(_, values) => type_of(values.data_type()),
        // The `->` operator gives a union, whose text is not JSON.
        DataType::Union(..) => Type::TEXT,
        _ if data_type.is_decimal() => Type::NUMERIC,
        _ if data_type.is_nested() => Type::JSONB,
        _ => Type::TEXT,
    }
}

/// Returns PostgreSQL's built-in types.
pub(super) fn all_types() -> impl Iterator<Item = Type> {
    const MAX_OID: u32 = 6200;
    static ALL: LazyLock<Vec<Type>> =
        LazyLock::new(|| (0..MAX_OID).filter_map(Type::from_oid).collect());
    ALL.iter().cloned()
}

/// Returns the type of an array's items, or `None` for any other type.
pub(super) fn item_type(array: &Type) -> Option<Type> {
    // An array has the name of its item, after an underscore.
    type_named(array.name().strip_prefix('_')?)
}

pub(super) fn array_type(item: &Type) -> Option<Type> {
    all_types().find(|it| it.name().strip_prefix('_') == Some(item.name()))
}

/// Finds a type by either of its names.
pub(super) fn type_named(name: &str) -> Option<Type> {
    match name.to_lowercase().as_str() {
        "int" => Some(Type::INT4),
        "double" | "float" => Some(Type::FLOAT8),
        "decimal" => Some(Type::NUMERIC),
        name => (SQL_NAMES.into_iter().find(|it| it.1 == name).map(|it| it.0))
            .or_else(|| all_types().find(|it| it.name() == name)),
    }
}

pub(super) fn sql_name(pg_type: &Type) -> String {
    match (
        item_type(pg_type),
        SQL_NAMES.into_iter().find(|it| it.0 == *pg_type),
    ) {
        (Some(item), _) => sql_name(&item) + "[]",
        (None, Some((_, name))) => name.to_owned(),
        (None, None) => pg_type.name().to_owned(),
    }
}

/// Returns the bytes of a value, or -1 if they vary.
pub(super) fn length_of(pg_type: &Type) -> i16 {
    match *pg_type {
        Type::BOOL | Type::CHAR => 1,
        Type::INT2 => 2,
        Type::INT4 | Type::OID | Type::FLOAT4 | Type::DATE => 4,
        Type::INT8 | Type::FLOAT8 | Type::TIME | Type::TIMESTAMP | Type::TIMESTAMPTZ => 8,
        Type::INTERVAL | Type::UUID => 16,
        // Drivers take this for the longest name, and a container's has 255 characters.
        Type::NAME => 256,
        _ => -1,
    }
}

/// Reads a list of format codes, in which a single one is for all.
pub(super) fn is_binary(codes: &[i16], at: usize) -> bool {
    codes.get(if codes.len() == 1 { 0 } else { at }) == Some(&FORMAT_CODE_BINARY)
}

pub(super) fn row_description(columns: &[Column]) -> RowDescription {
    let describe = |Column {
                        name,
                        pg_type,
                        is_binary,
                    }: &Column| {
        FieldDescription::new(
            name.clone(),
            0,
            0,
            pg_type.oid(),
            length_of(pg_type),
            -1,
            (*is_binary).into(),
        )
    };
    RowDescription::new(columns.iter().map(describe).collect())
}
