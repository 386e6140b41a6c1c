//! Turns USING and NATURAL into ON, and notes which column each key stands for.
//!
//! DataFusion takes a key from the table whose name sorts first, even if that one has no row
//! (apache/datafusion#22881).

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, JoinConstraint, JoinOperator, TableFactor, TableWithJoins, Value,
};

use super::resolver::Resolver;
use super::scope::{Key, Scope, Table};
use crate::error::invalid;
use crate::session::rewrite::chains::balanced;
use crate::session::rewrite::tree::{binary, only_part};

/// Which sides of a join give it its rows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Inner,
    Left,
    Right,
    Full,
    /// A semi or an anti join, which has the columns of one side.
    OnlyLeft,
    OnlyRight,
}

/// Returns `None` for a join that DataFusion refuses, or that has no condition.
fn kind_and_condition(join: &JoinOperator) -> Option<(Kind, &JoinConstraint)> {
    use JoinOperator as Is;
    Some(match join {
        Is::Join(on) | Is::Inner(on) => (Kind::Inner, on),
        Is::Left(on) | Is::LeftOuter(on) => (Kind::Left, on),
        Is::Right(on) | Is::RightOuter(on) => (Kind::Right, on),
        Is::FullOuter(on) => (Kind::Full, on),
        Is::LeftSemi(on) | Is::LeftAnti(on) => (Kind::OnlyLeft, on),
        Is::RightSemi(on) | Is::RightAnti(on) => (Kind::OnlyRight, on),
        _ => return None,
    })
}

fn set_condition(join: &mut JoinOperator, condition: Expr) {
    use JoinOperator as Is;
    if let Is::Join(on)
    | Is::Inner(on)
    | Is::Left(on)
    | Is::LeftOuter(on)
    | Is::Right(on)
    | Is::RightOuter(on)
    | Is::FullOuter(on)
    | Is::LeftSemi(on)
    | Is::LeftAnti(on)
    | Is::RightSemi(on)
    | Is::RightAnti(on) = join
    {
        *on = JoinConstraint::On(condition);
    }
}

/// Returns the kind of a join, if it has USING or NATURAL.
fn kind_with_keys(join: &JoinOperator) -> Option<Kind> {
    let (kind, on) = kind_and_condition(join)?;
    matches!(on, JoinConstraint::Using(_) | JoinConstraint::Natural).then_some(kind)
}

pub(super) fn is_outer_with_keys(join: &JoinOperator) -> bool {
    matches!(
        kind_with_keys(join),
        Some(Kind::Left | Kind::Right | Kind::Full)
    )
}

/// Whether an item of FROM has USING or NATURAL, also in brackets.
#[recursive::recursive]
pub(super) fn has_using(item: &TableWithJoins) -> bool {
    let is_within = |table: &TableFactor| matches!(table, TableFactor::NestedJoin { table_with_joins, .. } if has_using(table_with_joins));
    is_within(&item.relation)
        || (item.joins.iter())
            .any(|join| kind_with_keys(&join.join_operator).is_some() || is_within(&join.relation))
}

impl Resolver<'_> {
    /// Returns the tables of a join, whose USING or NATURAL it replaces.
    pub(super) fn join(
        &self,
        mut left: Scope,
        mut right: Scope,
        join: &mut JoinOperator,
    ) -> Result<Scope> {
        let Some((kind, on)) = kind_and_condition(join) else {
            return Ok(left.followed_by(&right));
        };
        let mut tests = Vec::new();
        for name in self.key_names(on, &left, &right)? {
            let (first, second) = (side(&mut left, &name)?, side(&mut right, &name)?);
            let (own, other) = (first.sources(&name), second.sources(&name));
            let value = |columns: &[Column]| self.first_value(columns, 0);
            tests.push(binary(value(&own), BinaryOperator::Eq, value(&other)));
            let merged = match kind {
                Kind::Inner | Kind::Left => own,
                Kind::Right => other,
                Kind::Full => [own, other].concat(),
                Kind::OnlyLeft | Kind::OnlyRight => continue,
            };
            first.keys.insert(name.clone(), Key::Merged(merged));
            second.keys.insert(name, Key::Hidden);
        }
        if kind_with_keys(join).is_some() {
            // A NATURAL JOIN may have no keys, or thousands.
            if tests.is_empty() {
                tests.push(Expr::value(Value::Boolean(true)));
            }
            set_condition(join, balanced(tests, &BinaryOperator::And));
        }
        Ok(match kind {
            Kind::OnlyLeft => left,
            Kind::OnlyRight => right,
            _ => left.followed_by(&right),
        })
    }

    fn key_names(&self, on: &JoinConstraint, left: &Scope, right: &Scope) -> Result<Vec<String>> {
        match on {
            JoinConstraint::Using(names) => {
                let read = |name| match only_part(name) {
                    Some(name) => Ok(self.names.read(name)),
                    None => Err(invalid!(
                        "USING takes names without a dot: for {name}, use ON"
                    )),
                };
                Ok(names.iter().map(read).collect::<Result<_, _>>()?)
            }
            JoinConstraint::Natural => {
                let shown = (right.0.iter())
                    .flat_map(|table| table.columns.keys().filter(|name| table.shows(name)));
                let shared = shown.filter(|name| !left.showing(name).is_empty());
                Ok(shared.cloned().collect())
            }
            _ => Ok(Vec::new()),
        }
    }
}

/// Returns the one table of a join's side that has a key.
fn side<'a>(tables: &'a mut Scope, key: &str) -> Result<&'a mut Table> {
    let mut found = tables.0.iter_mut().filter(|table| table.shows(key));
    match (found.next(), found.next()) {
        (Some(table), None) => Ok(table),
        (None, _) => Err(invalid!(
            "one side of the join has no column {key}, or USING lists it twice"
        )
        .into()),
        _ => Err(invalid!(
            "the key {key} is ambiguous, since one side of the join has it twice: use ON"
        )
        .into()),
    }
}
