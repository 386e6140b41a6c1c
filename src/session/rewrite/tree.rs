//! Walks and builds syntax trees.

use std::ops::ControlFlow;

use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Query, Select, SelectItem, SetExpr, TableAlias,
    TableAliasColumnDef, TableFactor, TableWithJoins, Value, VisitMut, VisitorMut,
    WildcardAdditionalOptions,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Span;

use crate::documents::marks::Selected;

/// The standard SQL within one of DataFusion's statements, such as the query of a COPY.
pub(in crate::session) struct Tree<'a>(pub(in crate::session) &'a mut Statement);

impl VisitMut for Tree<'_> {
    fn visit<V: VisitorMut>(&mut self, visitor: &mut V) -> ControlFlow<V::Break> {
        match self.0 {
            Statement::Statement(statement) => statement.visit(visitor),
            Statement::Explain(explain) => Tree(&mut explain.statement).visit(visitor),
            Statement::CopyTo(copy) => match &mut copy.source {
                CopyToSource::Query(query) => query.visit(visitor),
                CopyToSource::Relation(name) => visitor.post_visit_relation(name),
            },
            _ => ControlFlow::Continue(()),
        }
    }
}

/// A part of a syntax tree.
pub(in crate::session) enum Node<'a> {
    Query(&'a mut Query),
    Select(&'a mut Select),
    Table(&'a mut TableFactor),
    /// The name of a table that is read or written.
    Name(&'a mut ObjectName),
    Expr(&'a mut Expr),
    /// An expression, before those within it.
    BeforeExpr(&'a mut Expr),
}

/// Calls `visit` for each node, after those within it.
pub(in crate::session) fn walk(
    tree: &mut impl VisitMut,
    mut visit: impl FnMut(Node<'_>) -> Result<()>,
) -> Result<()> {
    let mut walker = Walker(&mut visit);
    tree.visit(&mut walker).break_value().map_or(Ok(()), Err)
}

/// Like [`walk`], for the expressions only.
pub(in crate::session) fn walk_exprs(
    tree: &mut impl VisitMut,
    mut visit: impl FnMut(&mut Expr) -> Result<()>,
) -> Result<()> {
    walk(tree, |node| match node {
        Node::Expr(expr) => visit(expr),
        _ => Ok(()),
    })
}

/// Calls `visit` for the tests of a WHERE that only AND and OR stand above. For these, false and
/// NULL have the same effect.
pub(super) fn visit_conditions(
    condition: &mut Option<Expr>,
    mut visit: impl FnMut(&mut Expr) -> Result<()>,
) -> Result<()> {
    // A chain can be very long, so this does not recurse.
    let mut pending = Vec::from_iter(condition);
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Nested(inner) => pending.push(inner),
            Expr::BinaryOp {
                left,
                op: BinaryOperator::And | BinaryOperator::Or,
                right,
            } => pending.extend([left.as_mut(), right.as_mut()]),
            test => visit(test)?,
        }
    }
    Ok(())
}

/// The visitor behind [`walk`]. It is not generic, since the parser's traversal is compiled anew
/// for each type of visitor.
struct Walker<'a>(&'a mut dyn FnMut(Node<'_>) -> Result<()>);

impl Walker<'_> {
    fn call(&mut self, node: Node<'_>) -> ControlFlow<DataFusionError> {
        (self.0)(node).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

impl VisitorMut for Walker<'_> {
    type Break = DataFusionError;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        self.call(Node::Query(query))
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Self::Break> {
        self.call(Node::Select(select))
    }

    fn post_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<Self::Break> {
        self.call(Node::Table(table))
    }

    fn post_visit_relation(&mut self, name: &mut ObjectName) -> ControlFlow<Self::Break> {
        self.call(Node::Name(name))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        self.call(Node::BeforeExpr(expr))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        self.call(Node::Expr(expr))
    }
}

/// How a session reads names.
#[derive(Debug, Clone, Copy)]
pub(in crate::session) struct Names {
    /// Whether unquoted names are made lower case.
    pub(in crate::session) normalizes: bool,
}

impl Names {
    pub(in crate::session) fn of(state: &SessionState) -> Self {
        Self {
            normalizes: state.config_options().sql_parser.enable_ident_normalization,
        }
    }

    /// Returns the name that an identifier stands for.
    pub(in crate::session) fn read(self, name: &Ident) -> String {
        IdentNormalizer::new(self.normalizes).normalize(name.clone())
    }

    pub(in crate::session) fn are_same(self, a: &Ident, b: &Ident) -> bool {
        self.read(a) == self.read(b)
    }
}

/// Moves an expression out, and leaves NULL in its place.
pub(in crate::session) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

/// Returns the text of a string literal.
pub(super) fn string_literal(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(literal) => literal.value.clone().into_string(),
        _ => None,
    }
}

/// Returns an identifier that stands for exactly this name.
pub(in crate::session) fn quoted(name: impl Into<String>) -> Ident {
    Ident::with_quote('"', name)
}

/// The quote of each kind of alias that a rewrite gives to a select item.
const GENERATED_QUOTES: [(Selected, char); 2] =
    [(Selected::Unnamed, '['), (Selected::ByWildcard, '`')];

/// Returns an alias that the user did not write, for an item that was selected in this way.
pub(in crate::session) fn generated_alias(name: String, how: Selected) -> Ident {
    let quote = GENERATED_QUOTES.iter().find(|(known, _)| *known == how);
    Ident::with_quote(quote.map_or('"', |(_, quote)| *quote), name)
}

/// Returns how an item was selected, if [`generated_alias`] made its alias.
pub(in crate::session) fn how_generated(alias: &Ident) -> Option<Selected> {
    let quote = alias.quote_style.filter(|_| alias.span == Span::empty())?;
    let found = GENERATED_QUOTES.iter().find(|(_, known)| *known == quote);
    found.map(|(how, _)| *how)
}

pub(in crate::session) fn number(value: impl ToString) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

pub(in crate::session) fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp {
        left: Box::new(left),
        op,
        right: Box::new(right),
    }
}

/// Returns a call of a function.
pub(in crate::session) fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let argument = |value| FunctionArg::Unnamed(FunctionArgExpr::Expr(value));
    Expr::Function(Function {
        name: ObjectName::from(vec![Ident::new(name)]),
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args: arguments.into_iter().map(argument).collect(),
            clauses: Vec::new(),
        }),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// Returns the values of a call's arguments, or `None` if one is named or a wildcard.
pub(super) fn argument_values(arguments: &[FunctionArg]) -> Option<Vec<&Expr>> {
    let values = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
        _ => None,
    });
    values.collect()
}

/// Returns the identifier of a name that has one part.
pub(in crate::session) fn only_part(name: &ObjectName) -> Option<&Ident> {
    match &name.0[..] {
        [part] => part.as_ident(),
        _ => None,
    }
}

/// Returns the name of a function in lower case, or the empty string if it is qualified.
pub(in crate::session) fn function_name(name: &ObjectName) -> String {
    only_part(name).map_or(String::new(), |name| name.value.to_lowercase())
}

/// Returns `AS name(columns)`.
pub(in crate::session) fn alias(name: Ident, columns: Vec<Ident>) -> TableAlias {
    let column = |name| TableAliasColumnDef {
        name,
        data_type: None,
    };
    TableAlias {
        explicit: true,
        name,
        columns: columns.into_iter().map(column).collect(),
        at: None,
    }
}

/// Returns the name that qualifies a table's columns: its alias, or the last part of its own name.
pub(in crate::session) fn qualifier(table: &TableFactor) -> Option<&Ident> {
    match table {
        TableFactor::Table {
            name,
            alias: None,
            args: None,
            ..
        } => name.0.last()?.as_ident(),
        TableFactor::Table { alias, .. }
        | TableFactor::Derived { alias, .. }
        | TableFactor::TableFunction { alias, .. }
        | TableFactor::Function { alias, .. }
        | TableFactor::UNNEST { alias, .. }
        | TableFactor::NestedJoin { alias, .. } => Some(&alias.as_ref()?.name),
        _ => None,
    }
}

/// Returns an item of FROM that has no joins.
pub(in crate::session) fn without_joins(relation: TableFactor) -> TableWithJoins {
    TableWithJoins {
        relation,
        joins: Vec::new(),
    }
}

/// Returns `SELECT items FROM from WHERE condition`.
pub(in crate::session) fn query(
    items: Vec<SelectItem>,
    from: Vec<TableWithJoins>,
    condition: Option<Expr>,
) -> Result<Box<Query>> {
    let mut query = parse_query("SELECT 1")?;
    if let SetExpr::Select(select) = query.body.as_mut() {
        (select.projection, select.from, select.selection) = (items, from, condition);
    }
    Ok(query)
}

/// Parses an expression in which `$1` and `$2` stand for the arguments.
pub(super) fn template(sql: &str, arguments: &[Expr]) -> Result<Expr> {
    let mut expr = Parser::new(&GenericDialect)
        .try_with_sql(sql)?
        .parse_expr()?;
    walk_exprs(&mut expr, |part| {
        if let Expr::Value(value) = part
            && let Value::Placeholder(name) = &value.value
            && let Some(Ok(number @ 1..)) = name.strip_prefix('$').map(str::parse::<usize>)
            && let Some(argument) = arguments.get(number - 1)
        {
            *part = argument.clone();
        }
        Ok(())
    })?;
    Ok(expr)
}

pub(super) fn parse_query(sql: &str) -> Result<Box<Query>> {
    Ok(Parser::new(&GenericDialect)
        .try_with_sql(sql)?
        .parse_query()?)
}

/// Returns `*`.
pub(in crate::session) fn wildcard() -> SelectItem {
    SelectItem::Wildcard(WildcardAdditionalOptions::default())
}

/// Returns `SELECT * FROM table`.
pub(in crate::session) fn all_of(table: TableFactor) -> Result<Box<Query>> {
    query(vec![wildcard()], vec![without_joins(table)], None)
}

/// Returns a query that has nothing but a body.
pub(in crate::session) fn as_query(body: SetExpr) -> Result<Box<Query>> {
    let mut query = query(Vec::new(), Vec::new(), None)?;
    *query.body = body;
    Ok(query)
}

/// Returns `(subquery) AS alias`.
pub(in crate::session) fn derived(subquery: Box<Query>, alias: Option<TableAlias>) -> TableFactor {
    TableFactor::Derived {
        lateral: false,
        subquery,
        alias,
        sample: None,
    }
}

/// Returns a table of FROM that has nothing but a name.
pub(in crate::session) fn table_named(name: Ident) -> TableFactor {
    TableFactor::Table {
        name: vec![name].into(),
        alias: None,
        args: None,
        with_hints: Vec::new(),
        version: None,
        with_ordinality: false,
        partitions: Vec::new(),
        json_path: None,
        sample: None,
        index_hints: Vec::new(),
    }
}

/// Returns the SELECT of a query that has no clause but SELECT, FROM and WHERE.
pub(super) fn plain_select(candidate: &Query) -> Result<Option<&Select>> {
    let SetExpr::Select(select) = candidate.body.as_ref() else {
        return Ok(None);
    };
    let plain = query(
        select.projection.clone(),
        select.from.clone(),
        select.selection.clone(),
    )?;
    Ok((*plain == *candidate).then_some(select))
}

/// Returns how often a table is named by just this one name.
pub(in crate::session) fn count_reads(
    tree: &mut impl VisitMut,
    table: &Ident,
    names: Names,
) -> Result<usize> {
    let mut count = 0;
    walk(tree, |node| {
        if let Node::Name(name) = node {
            count += usize::from(only_part(name).is_some_and(|name| names.are_same(name, table)));
        }
        Ok(())
    })?;
    Ok(count)
}

/// Returns the names that the WITH clauses of a statement define.
pub(super) fn cte_names(tree: &mut Tree<'_>) -> Result<Vec<Ident>> {
    let mut names = Vec::new();
    walk(tree, |node| {
        if let Node::Query(Query {
            with: Some(with), ..
        }) = node
        {
            names.extend(with.cte_tables.iter().map(|cte| cte.alias.name.clone()));
        }
        Ok(())
    })?;
    Ok(names)
}
