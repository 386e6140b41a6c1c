//! The conditions that we send, as a small tree.
//!
//! There is no NOT node. The service's logic has a third value, `undefined`, and its sources
//! disagree on when `!=` yields it. With negation only at the leaves, beside a type guard, a
//! predicate is true for the same documents under every reading.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::choices::{Choices, Row};
use super::value::Value;
use crate::json::path::Path;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Predicate {
    Constant(bool),
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    OneOf(Choices),
    /// A test of one property. If it is negated, a type guard must stand beside it.
    Test {
        path: Path,
        test: Test,
        is_negated: bool,
    },
    /// An application's own condition.
    Template(Vec<TemplatePart>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Test {
    Is(Kind),
    IsWhole,
    In(Vec<Value>),
    Compare(Order, Value),
    Matches(Anchor, String),
    ArrayContains(Value),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Defined,
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Order {
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Anchor {
    Start,
    End,
    Anywhere,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum TemplatePart {
    Sql(String),
    Property(Path),
    Value(Value),
}

impl Order {
    pub(crate) fn is_lower_bound(self) -> bool {
        matches!(self, Self::Greater | Self::AtLeast)
    }

    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Greater => Self::AtMost,
            Self::AtLeast => Self::Less,
        }
    }

    pub(crate) fn holds<T: PartialOrd + ?Sized>(self, left: &T, right: &T) -> bool {
        match self {
            Self::Less => left < right,
            Self::AtMost => left <= right,
            Self::Greater => left > right,
            Self::AtLeast => left >= right,
        }
    }
}

impl Test {
    pub(crate) fn on(self, path: &Path) -> Predicate {
        self.on_expecting(path, true)
    }

    pub(crate) fn not_on(self, path: &Path) -> Predicate {
        self.on_expecting(path, false)
    }

    pub(crate) fn on_expecting(self, path: &Path, holds: bool) -> Predicate {
        match self {
            Self::In(values) if values.is_empty() => Predicate::Constant(!holds),
            Self::In(values) if holds => Predicate::OneOf(Choices::of(path, values)),
            test => Predicate::Test {
                path: path.clone(),
                test,
                is_negated: !holds,
            },
        }
    }
}

impl Predicate {
    pub(crate) const TRUE: Self = Self::Constant(true);
    pub(crate) const FALSE: Self = Self::Constant(false);

    pub(crate) fn one_of(choices: Choices) -> Self {
        if choices.rows().is_empty() {
            Self::FALSE
        } else {
            Self::OneOf(choices)
        }
    }

    pub(crate) fn has_value(path: &Path) -> Self {
        Self::all([
            Test::Is(Kind::Defined).on(path),
            Test::Is(Kind::Null).not_on(path),
        ])
    }

    pub(crate) fn has_no_value(path: &Path) -> Self {
        Self::any([
            Test::Is(Kind::Defined).not_on(path),
            Test::Is(Kind::Null).on(path),
        ])
    }

    pub(crate) fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        /// Tidying is quadratic, and a longer conjunction is not sent anyway.
        const MAX_SIMPLIFIED: usize = 256;
        let mut kept: Vec<Self> = Vec::new();
        for part in parts.into_iter().flat_map(Self::into_conjuncts) {
            if part == Self::FALSE {
                return part;
            }
            if kept.len() > MAX_SIMPLIFIED {
                kept.push(part);
            } else if !kept.iter().any(|other| other.implies(&part)) {
                kept.retain(|other| !part.implies(other));
                kept.push(part);
            }
        }
        Self::combine(kept, Self::And, Self::TRUE)
    }

    /// Alternatives that only compare the same properties with values become one list.
    pub(crate) fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        const MAX_LOOKBACK: usize = 16;
        let mut lists: IndexMap<Vec<Path>, Vec<Row>> = IndexMap::new();
        let mut others = Vec::new();
        let flatten = |part: Self| {
            if let Self::Or(inner) = part {
                inner
            } else {
                vec![part]
            }
        };
        let mut add_list = |list: Choices| {
            lists
                .entry(list.paths().to_vec())
                .or_default()
                .extend(list.into_rows());
        };
        for part in parts.into_iter().flat_map(flatten) {
            match part {
                Self::Constant(true) => return Self::TRUE,
                Self::Constant(false) => {}
                Self::OneOf(list) => add_list(list),
                Self::And(ref parts) if let Some(list) = Self::join_lists(parts) => add_list(list),
                other
                    if others
                        .iter()
                        .rev()
                        .take(MAX_LOOKBACK)
                        .any(|seen| *seen == other) => {}
                other => others.push(other),
            }
        }
        let lists = lists.into_iter().filter(|(_, rows)| !rows.is_empty());
        let lists = lists.map(|(paths, rows)| Self::OneOf(Choices::new(paths, rows)));
        Self::combine(lists.chain(others).collect(), Self::Or, Self::FALSE)
    }

    fn combine(mut parts: Vec<Self>, several: fn(Vec<Self>) -> Self, none: Self) -> Self {
        if parts.len() > 1 {
            several(parts)
        } else {
            parts.pop().unwrap_or(none)
        }
    }

    fn join_lists(parts: &[Self]) -> Option<Choices> {
        let lists: Vec<&Choices> = parts.iter().map(Self::as_choices).collect::<Option<_>>()?;
        let (first, rest) = lists.split_first()?;
        let all = rest
            .iter()
            .try_fold((*first).clone(), |all, list| all.joined(list))?;
        let mut paths = all.paths().to_vec();
        paths.sort();
        all.projected(&paths)
    }

    pub(crate) fn as_choices(&self) -> Option<&Choices> {
        if let Self::OneOf(choices) = self {
            Some(choices)
        } else {
            None
        }
    }

    pub(crate) fn conjuncts(&self) -> &[Self] {
        match self {
            Self::And(parts) => parts,
            Self::Constant(true) => &[],
            other => std::slice::from_ref(other),
        }
    }

    pub(crate) fn into_conjuncts(self) -> Vec<Self> {
        match self {
            Self::And(parts) => parts,
            Self::Constant(true) => Vec::new(),
            other => vec![other],
        }
    }

    /// Spots the guards that a neighbour makes needless. It may miss some.
    fn implies(&self, other: &Self) -> bool {
        let (
            Self::Test {
                path,
                test: Test::Compare(order, bound),
                is_negated: false,
            },
            Self::Test {
                path: other_path,
                test: other_test,
                is_negated: false,
            },
        ) = (self, other)
        else {
            return self == other;
        };
        path == other_path
            && match (bound.as_double(), other_test) {
                (Some(_), Test::Is(Kind::Number)) => true,
                (Some(bound), Test::Compare(other_order, Value::Integer(other_bound)))
                    if order.is_lower_bound() == other_order.is_lower_bound()
                        && bound != *other_bound as f64 =>
                {
                    order.holds(&bound, &(*other_bound as f64))
                }
                _ => self == other,
            }
    }
}

/// A predicate that holds for at least the documents whose rows pass a filter.
#[derive(Debug, Clone)]
pub(crate) struct Translation {
    pub(crate) predicate: Predicate,
    /// It holds for no other document.
    pub(crate) is_exact: bool,
}

impl Translation {
    pub(crate) const UNKNOWN: Self = Self::superset(Predicate::TRUE);

    pub(crate) const fn exact(predicate: Predicate) -> Self {
        Self {
            predicate,
            is_exact: true,
        }
    }

    pub(crate) const fn superset(predicate: Predicate) -> Self {
        Self {
            predicate,
            is_exact: false,
        }
    }

    pub(crate) fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(parts, Predicate::all)
    }

    pub(crate) fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::combine(parts, Predicate::any)
    }

    fn combine(
        parts: impl IntoIterator<Item = Self>,
        join: fn(Vec<Predicate>) -> Predicate,
    ) -> Self {
        let (predicates, exact): (Vec<_>, Vec<_>) = parts
            .into_iter()
            .map(|part| (part.predicate, part.is_exact))
            .unzip();
        Self {
            predicate: join(predicates),
            is_exact: !exact.contains(&false),
        }
    }
}
