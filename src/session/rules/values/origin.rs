//! Tells where a value comes from, which its type alone does not say.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, Operator, TryCast};

use crate::documents::marks::INSTANT_CAST;
use crate::json::infer::{Numbers, SampledNumbers};
use crate::json::path::{ITEMS, Path};
use crate::query::property::text_literal;
use crate::session::rules::comparisons::is_provisional;

/// What is known of a value beyond its type.
#[derive(Debug, Clone, Default)]
pub(super) enum Origin {
    #[default]
    Unknown,
    /// A table's value, or one that is computed from it.
    Stored(Stored),
    /// A point in time, such as `now()`. If its type has no time zone, it is in UTC.
    Instant,
}

/// The property that a value comes from.
#[derive(Debug, Clone, Default)]
pub(super) struct Stored {
    pub(super) path: Path,
    /// The numbers in its table's sample, as long as they describe the value.
    pub(super) sample: Option<Arc<SampledNumbers>>,
    /// Whether inference chose the value's type, and no declaration or cast.
    pub(super) is_inferred: bool,
    /// Whether it is a file's unchanged text, which only looks like a number or a boolean.
    pub(super) is_guessed: bool,
    /// Whether it is a time that the service keeps in seconds, as `_ts` is.
    pub(super) is_seconds: bool,
    /// The levels of arrays that the statement has put around it, as `array_agg` does.
    pub(super) lists: usize,
}

impl Stored {
    pub(super) fn numbers(&self) -> Option<Numbers> {
        self.sample.as_ref()?.get(&self.path).copied()
    }

    /// Whether the value is text only because the sample held numbers among other kinds.
    pub(super) fn is_mixed(&self) -> bool {
        self.is_inferred && self.numbers().is_some_and(|numbers| numbers.is_mixed)
    }

    pub(super) fn name(&self) -> String {
        self.path.column_name()
    }
}

impl Origin {
    /// Returns the origin of an expression, given those of its children in their order.
    pub(super) fn of(expr: &Expr, children: &[Self], schema: &DFSchema) -> Self {
        let first = || children.first().cloned().unwrap_or_default();
        match expr {
            Expr::Alias(_) | Expr::Lambda(_) | Expr::ScalarSubquery(_) => first(),
            Expr::TryCast(cast) if is_provisional(cast) => first(),
            Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. })
                if field.name() == INSTANT_CAST =>
            {
                Self::Instant
            }
            Expr::Negative(_) => first().in_another_unit(),
            Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
                first().cast(expr, field.data_type(), schema)
            }
            Expr::BinaryExpr(binary) => match (binary.op, children) {
                (Operator::Minus, [_, Self::Stored(right)]) if right.is_seconds => Self::Unknown,
                // `_ts + ttl` is a time in seconds too.
                (Operator::Plus | Operator::Minus, _) => match children {
                    [time @ Self::Stored(stored), _] | [_, time @ Self::Stored(stored)]
                        if stored.is_seconds =>
                    {
                        time.clone()
                    }
                    [Self::Instant, _] | [_, Self::Instant] => Self::Instant,
                    _ => Self::any_of(children).map_stored(|stored| stored.is_guessed = false),
                },
                (op, _) if op.is_numerical_operators() => Self::any_of(children).in_another_unit(),
                _ => Self::Unknown,
            },
            Expr::Case(case) => {
                let first_result = 1 + usize::from(case.expr.is_some());
                let results = children.iter().skip(first_result).step_by(2);
                Self::any_of(results.chain(case.else_expr.as_ref().and(children.last())))
            }
            Expr::ScalarFunction(call) => Self::of_call(call.name(), &call.args, children, schema),
            Expr::HigherOrderFunction(call) => {
                Self::of_call(call.name(), &call.args, children, schema)
            }
            Expr::AggregateFunction(call) => {
                Self::of_call(call.func.name(), &call.params.args, children, schema)
            }
            Expr::WindowFunction(call) => {
                Self::of_call(call.fun.name(), &call.params.args, children, schema)
            }
            _ => Self::Unknown,
        }
    }

    fn of_call(name: &str, arguments: &[Expr], children: &[Self], schema: &DFSchema) -> Self {
        let nth = |at: usize| children.get(at).cloned().unwrap_or_default();
        match name {
            "get_field" => (arguments.iter().skip(1))
                .try_fold(nth(0), |parent, name| {
                    Some(parent.field(text_literal(name)?))
                })
                .unwrap_or_default(),
            "json_as_text" | "json_get" | "json_get_int" | "json_get_float" => {
                nth(0).map_stored(|stored| {
                    let names = arguments.iter().skip(1).filter_map(text_literal);
                    stored.path.0.extend(names.map(str::to_owned));
                    (stored.sample, stored.is_inferred) = (None, false);
                })
            }
            "array_element" | "array_first" | "array_max" | "array_min" => nth(0).item(),
            "array_agg" => nth(0).in_list(),
            "array_transform" => nth(1).in_list(),
            "array_distinct" | "array_filter" | "array_reverse" | "array_slice" | "array_sort"
            | "any_value" | "first_value" | "lag" | "last_value" | "lead" | "max" | "min"
            | "nth_value" | "nullif" => nth(0),
            "coalesce" | "greatest" | "least" | "nvl" => Self::any_of(children),
            "abs" | "sum" => nth(0).in_another_unit(),
            "date_bin" | "date_trunc" => nth(1),
            "from_unixtime" | "now" => Self::Instant,
            _ if name.starts_with("to_timestamp") => match arguments.first() {
                Some(value) => nth(0).converted_to_timestamp(value, schema),
                None => Self::Unknown,
            },
            _ => Self::Unknown,
        }
    }

    /// Returns the origin of a value that may be any of these. Of several properties, it takes the
    /// one that is most easily misread.
    pub(super) fn any_of<'a>(origins: impl IntoIterator<Item = &'a Self>) -> Self {
        let (mut properties, mut otherwise) = (Vec::new(), Self::Unknown);
        for origin in origins {
            match origin {
                Self::Stored(stored) => properties.push(stored),
                Self::Instant => otherwise = Self::Instant,
                Self::Unknown => {}
            }
        }
        let risk = |stored: &&&Stored| {
            let largest = stored.numbers().map(|numbers| numbers.largest as u64);
            (stored.is_mixed(), largest, stored.is_inferred)
        };
        match properties.iter().rev().max_by_key(risk) {
            Some(stored) => Self::Stored(Stored {
                is_seconds: properties.iter().all(|stored| stored.is_seconds),
                ..Stored::clone(stored)
            }),
            None => otherwise,
        }
    }

    pub(super) fn stored(&self) -> Option<&Stored> {
        match self {
            Self::Stored(stored) => Some(stored),
            _ => None,
        }
    }

    /// Whether a timestamp of this origin is a point in time, and not the reading of some clock.
    pub(super) fn is_instant(&self) -> bool {
        matches!(self, Self::Instant) || self.stored().is_some_and(|stored| stored.is_seconds)
    }

    /// Returns the origin of a field of this object.
    pub(super) fn field(self, name: &str) -> Self {
        self.map_stored(|stored| stored.path.0.push(name.to_owned()))
    }

    /// Returns the origin of the items of this array.
    pub(super) fn item(self) -> Self {
        self.map_stored(|stored| match stored.lists.checked_sub(1) {
            Some(lists) => stored.lists = lists,
            None => stored.path.0.push(ITEMS.to_owned()),
        })
    }

    fn in_list(self) -> Self {
        self.map_stored(|stored| stored.lists += 1)
    }

    fn in_another_unit(self) -> Self {
        self.map_stored(|stored| {
            (stored.sample, stored.is_seconds, stored.is_guessed) = (None, false, false)
        })
    }

    /// Returns the origin of `value`, which has this one, after a cast.
    fn cast(self, value: &Expr, to: &DataType, schema: &DFSchema) -> Self {
        match to {
            DataType::Timestamp(_, None) => self.converted_to_timestamp(value, schema),
            _ if to.is_numeric() => {
                self.map_stored(|stored| (stored.is_inferred, stored.is_guessed) = (false, false))
            }
            _ => Self::Unknown,
        }
    }

    fn converted_to_timestamp(self, value: &Expr, schema: &DFSchema) -> Self {
        match value.get_type(schema) {
            Ok(DataType::Timestamp(_, Some(_))) => Self::Instant,
            Ok(from) if from.is_numeric() => Self::Instant,
            Ok(DataType::Date32 | DataType::Date64) | Err(_) => Self::Unknown,
            Ok(_) => match self {
                Self::Stored(stored) => Self::Stored(Stored {
                    sample: None,
                    ..stored
                }),
                other => other,
            },
        }
    }

    fn map_stored(mut self, change: impl FnOnce(&mut Stored)) -> Self {
        if let Self::Stored(stored) = &mut self {
            change(stored);
        }
        self
    }
}
