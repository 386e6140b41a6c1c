//! Explains an error in a statement: where it is, and which name may have been meant.

use std::ops::Range;
use std::time::Duration;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

use super::excerpt::{excerpt, token_at};
use super::names::{Names, dotted, is_internal, nested_fields, quoted};
use super::references::{Reference, references};
use super::statements::Statement;
use super::suggest::{did_you_mean, nearest, nearest_table, suggest_or_list};
use super::tokens::{Kind, Token, code_tokens};
use crate::CosmosOptions;
use crate::CosmosSession;
use crate::Error;
use crate::ErrorKind;

/// How long an error waits for the list of containers, to suggest one.
const LISTING_TIME: Duration = Duration::from_secs(10);

/// A message, and the bytes of the statement that it is about.
type Mistake = (String, Option<Range<usize>>);

/// Returns the text of an error's cause.
pub fn message_of(error: &DataFusionError) -> String {
    Error::find(error).map_or_else(
        // DataFusion indents with tabs, which would be escaped like any control character.
        || error.find_root().strip_backtrace().replace("\n\t", "\n  "),
        Error::to_string,
    )
}

/// Returns the message for an error in planning `sql`, with its place and a suggestion.
pub async fn explain_error(error: DataFusionError, sql: &str, session: &CosmosSession) -> String {
    explain(&error, Statement::alone(sql), session, &Names::new(session)).await
}

/// Returns the message for an error in planning a statement.
pub(crate) async fn explain(
    error: &DataFusionError,
    statement: Statement<'_>,
    session: &CosmosSession,
    names: &Names,
) -> String {
    let sql = statement.sql;
    let may_hold_secret = CosmosOptions::mentions_secret(sql);
    // These errors quote a part of the statement, which may be the secret.
    if let DataFusionError::SQL(..) | DataFusionError::NotImplemented(_) = error.find_root()
        && may_hold_secret
    {
        return "the statement cannot be run, and may hold a secret, so it is not quoted".into();
    }
    let search = Search {
        sql,
        tokens: code_tokens(sql),
        session,
        names,
    };
    let (message, place) = search.find(error).await;
    match place.zip(statement.line).filter(|_| !may_hold_secret) {
        Some((place, line)) => format!("{message}\n{}", excerpt(sql, line, place)),
        None => message,
    }
}

/// Looks for the cause of an error in a statement.
struct Search<'a> {
    sql: &'a str,
    tokens: Vec<Token<'a>>,
    session: &'a CosmosSession,
    names: &'a Names,
}

impl Search<'_> {
    async fn find(&self, error: &DataFusionError) -> Mistake {
        let message = message_of(error);
        // DataFusion gives most errors no structure, so the names are taken from their text.
        let between =
            |before: &str, after: &str| Some(message.split_once(before)?.1.split_once(after)?.0);
        let found = match (Error::find(error), error.find_root()) {
            (Some(own), _) if own.kind() == ErrorKind::NotFound => {
                self.unknown_container(&message).await
            }
            (Some(_), _) => None,
            (None, DataFusionError::SQL(syntax, _)) => self.syntax_error(syntax),
            (None, DataFusionError::SchemaError(schema, _)) => match schema.as_ref() {
                SchemaError::FieldNotFound {
                    field,
                    valid_fields,
                } => Some(self.unknown_column(field, valid_fields).await),
                SchemaError::AmbiguousReference { field } => {
                    Some((message.clone(), self.place_of_column(field)))
                }
                _ => None,
            },
            _ if let Some(table) = between("table '", "' not found") => {
                Some(self.unknown_table(table, &message).await)
            }
            _ if let Some(field) = between("Field ", " not found in struct") => {
                Some(self.unknown_field(field).await)
            }
            _ if let Some(name) = between("Invalid function '", "'") => {
                Some(self.unknown_function(name, &message))
            }
            _ if let Some(call) = between("argument types '", "(") => {
                Some((message.clone(), self.place_of_call(call)))
            }
            _ if let Some(column) = between("column \"", "\" must appear in the GROUP BY") => {
                let name = column.rsplit('.').next().unwrap_or(column);
                Some((message.clone(), self.place_of(name, |_| true)))
            }
            _ => None,
        };
        found.unwrap_or_else(|| {
            let start = error
                .diagnostic()
                .and_then(|found| found.span)
                .map(|span| span.start);
            let place = start.and_then(|start| token_at(self.sql, start.line, start.column));
            (message.clone(), place)
        })
    }

    fn syntax_error(&self, error: &ParserError) -> Option<Mistake> {
        let (ParserError::ParserError(text) | ParserError::TokenizerError(text)) = error else {
            return None;
        };
        if let Some(command) = self.tokens.first().filter(|t| t.is_any(&["\\", "."])) {
            let message = "commands such as \\d work only at the prompt, and not in a script";
            return Some((message.to_owned(), Some(command.start..command.end())));
        }
        let located = text.rsplit_once(" at Line: ").and_then(|(text, position)| {
            let (line, rest) = position.split_once(", Column: ")?;
            let advice = rest.trim_start_matches(|c: char| c.is_ascii_digit());
            let column = rest.strip_suffix(advice)?;
            let place = token_at(self.sql, line.parse().ok()?, column.parse().ok()?)?;
            Some((format!("{text}{advice}"), Some(place)))
        });
        let end = self.tokens.last().map(|last| last.end()..last.end());
        let end = end.filter(|_| text.contains("found: EOF"));
        let (text, place) = located.unwrap_or((text.clone(), end));
        let text = text.replace("found: EOF", "found: the end of the statement");
        Some((format!("syntax error: {text}"), place))
    }

    async fn unknown_column(&self, column: &Column, valid: &[Column]) -> Mistake {
        self.names.learn_from_failed(self.sql).await;
        let valid = || valid.iter().filter(|valid| !is_internal(&valid.name));
        let written = |column: &Column| {
            let table = column.relation.iter().map(|table| table.table().to_owned());
            dotted(&table.chain([column.name.clone()]).collect::<Vec<_>>())
        };
        let mut known: Vec<String> = Vec::new();
        for valid in valid() {
            if !known.contains(&valid.name) {
                known.push(valid.name.clone());
            }
        }
        // In `shipto.city`, the planner takes the misspelt struct for a table.
        let qualifier = column.relation.as_ref().map(|table| table.table());
        let is_table =
            |name| valid().any(|c| c.relation.as_ref().is_some_and(|t| t.table() == name));
        if let Some(qualifier) = qualifier.filter(|name| !is_table(*name))
            && !known.contains(&column.name)
        {
            let hint = suggest_or_list(qualifier, &known, "columns");
            let message = format!("no table or column named {}{hint}", quoted(qualifier));
            return (
                message,
                self.place_of(qualifier, |at| self.is_at(at + 1, ".")),
            );
        }
        let hint = match valid().find(|valid| valid.name == column.name) {
            Some(elsewhere) => did_you_mean(Some(written(elsewhere))),
            None => suggest_or_list(&column.name, &known, "columns"),
        };
        let mut message = format!("no column named {}{hint}", written(column));
        let is_in_double_quotes =
            |t: &Token| t.kind == Kind::QuotedName && t.unquoted() == column.name;
        if self.tokens.iter().any(is_in_double_quotes) {
            message += "\nDouble quotes make a name. For text, use single quotes.";
        }
        (message, self.place_of_column(column))
    }

    async fn unknown_field(&self, name: &str) -> Mistake {
        self.names.learn_from_failed(self.sql).await;
        let is_field = |at: usize| at > 1 && self.tokens[at - 1].is_any(&[".", "["]);
        let at = self.position_of(name, is_field);
        // The struct is the last name before the field's, as in `items[1].name`.
        let parent = at.and_then(|at| self.tokens[..at].iter().rfind(|token| token.is_name()));
        let mut parent = parent.map(Token::unquoted);
        let tables = references(&self.tokens);
        // The alias of an UNNEST stands for the items of its list.
        if let Some(list) = tables
            .iter()
            .find(|list| list.is_unnest && list.alias == parent)
        {
            parent = list.parts.last().cloned();
        }
        let mut known = Vec::new();
        for table in tables {
            let columns = (self.names.resolve(&table.parts)).and_then(|t| self.names.columns(&t));
            if let (Some(columns), Some(parent)) = (columns, &parent) {
                collect_fields_of(parent, &columns, &mut known);
            }
        }
        let hint = suggest_or_list(name, &known, "fields");
        let place = at.map(|at| self.tokens[at].start..self.tokens[at].end());
        (format!("no field named {}{hint}", quoted(name)), place)
    }

    /// Replaces DataFusion's guess, which it makes however far the name is. Other advice is kept.
    fn unknown_function(&self, name: &str, message: &str) -> Mistake {
        let place = self.place_of_call(name);
        if !message.contains("Did you mean") {
            return (message.to_owned(), place);
        }
        let hint = did_you_mean(nearest(name, &self.names.functions()).cloned());
        (format!("no function named {name}{hint}"), place)
    }

    /// Explains that there is no table of this full name, unless `message` already gives advice.
    async fn unknown_table(&self, full_name: &str, message: &str) -> Mistake {
        let is_it = |reference: &Reference| {
            let name = self.names.resolve(&reference.parts);
            name.is_some_and(|name| name.join(".") == full_name)
        };
        let Some(table) = references(&self.tokens).into_iter().find(is_it) else {
            return (message.to_owned(), None);
        };
        if !message.ends_with("not found") {
            return (message.to_owned(), Some(table.place));
        }
        let written = table.parts.join(".");
        let hint = if self.sql[table.place.clone()].starts_with('\'') {
            String::new()
        } else {
            self.list_containers().await;
            match nearest_table(&table.parts, self.names) {
                None => ". SHOW TABLES lists the tables".to_owned(),
                nearest => did_you_mean(nearest),
            }
        };
        (
            format!("table '{written}' not found{hint}"),
            Some(table.place),
        )
    }

    /// Adds a suggestion to the library's error for a container that does not exist.
    async fn unknown_container(&self, message: &str) -> Option<Mistake> {
        let is_missing = |text: &str| text.contains('/') && message.contains(text);
        for token in self.tokens.iter().filter(|token| token.kind == Kind::Text) {
            let text = token.unquoted();
            let (scheme, location) = match text.strip_prefix("cosmos://") {
                Some(location) => ("cosmos://", location),
                None => ("", text.as_str()),
            };
            if is_missing(location) {
                self.list_containers().await;
                let known = self.names.locations();
                let nearest = nearest(location, &known).filter(|nearest| *nearest != location);
                let hint = did_you_mean(nearest.map(|nearest| format!("'{scheme}{nearest}'")));
                return Some((format!("{message}{hint}"), Some(token.start..token.end())));
            }
        }
        let table = references(&self.tokens).into_iter().find(|table| {
            let name = self.names.resolve(&table.parts);
            name.is_some_and(|name| is_missing(&name[1..].join("/")))
        })?;
        // Neither a new container nor one to drop should be guessed from those that exist.
        if self.tokens.first()?.is_any(&["CREATE", "DROP"]) {
            return Some((message.to_owned(), Some(table.place)));
        }
        self.list_containers().await;
        let hint = did_you_mean(nearest_table(&table.parts, self.names));
        Some((format!("{message}{hint}"), Some(table.place)))
    }

    /// Lists the account's containers, which reads no documents. Planning `SHOW TABLES` does that,
    /// and unlike a refresh of the catalog, it keeps the columns that were inferred.
    async fn list_containers(&self) {
        let listing = self.session.create_logical_plan("SHOW TABLES");
        // Without the list, there is only no suggestion.
        let _ = tokio::time::timeout(LISTING_TIME, listing).await;
    }

    fn is_at(&self, at: usize, text: &str) -> bool {
        self.tokens.get(at).is_some_and(|token| token.is(text))
    }

    /// Returns the index of the first token that spells `name` and that `fits`.
    fn position_of(&self, name: &str, fits: impl Fn(usize) -> bool) -> Option<usize> {
        (0..self.tokens.len()).find(|at| self.tokens[*at].unquoted() == name && fits(*at))
    }

    fn place_of(&self, name: &str, fits: impl Fn(usize) -> bool) -> Option<Range<usize>> {
        let at = self.position_of(name, |at| self.tokens[at].is_name() && fits(at))?;
        Some(self.tokens[at].start..self.tokens[at].end())
    }

    fn place_of_call(&self, function: &str) -> Option<Range<usize>> {
        let is_call = |at: &usize| self.is_at(*at, function) && self.is_at(at + 1, "(");
        let token = self.tokens[(0..self.tokens.len()).find(is_call)?];
        Some(token.start..token.end())
    }

    /// Finds a column where it is used, and not where an alias or a function has the same name.
    fn place_of_column(&self, column: &Column) -> Option<Range<usize>> {
        let follows = |at: usize, back: usize, text| at >= back && self.is_at(at - back, text);
        let as_written = self.place_of(&column.name, |at| match &column.relation {
            Some(table) => follows(at, 1, ".") && follows(at, 2, table.table()),
            None => !follows(at, 1, ".") && !follows(at, 1, "AS") && !self.is_at(at + 1, "("),
        });
        as_written.or_else(|| self.place_of(&column.name, |_| true))
    }
}

/// Adds the field names of every struct called `parent`, at any depth.
fn collect_fields_of(parent: &str, fields: &Fields, found: &mut Vec<String>) {
    for field in fields {
        if let Some(inner) = nested_fields(field.data_type()) {
            if field.name() == parent {
                found.extend(inner.iter().map(|field| field.name().clone()));
                found.retain(|name| !is_internal(name));
            }
            collect_fields_of(parent, inner, found);
        }
    }
}
