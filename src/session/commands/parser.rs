//! Reads the keywords, names and properties that commands are made of.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::name::Name;
use super::properties::Properties;
use crate::cosmos::checked_name;
use crate::error::invalid;
use crate::session::catalogs::Catalogs;

/// The keywords that all mean a database.
const DATABASE_KEYWORDS: &[&str] = &["DATABASE", "SCHEMA", "NAMESPACE"];

/// Whether a statement is about a table (a container) or a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ObjectKind {
    Table,
    Database,
}

impl ObjectKind {
    /// Returns the keyword that introduces the object's properties.
    pub(super) fn properties_keyword(self) -> &'static str {
        match self {
            Self::Table => "TBLPROPERTIES",
            Self::Database => "DBPROPERTIES",
        }
    }
}

/// The parser of one statement, in its session.
pub(super) struct CommandParser<'a> {
    pub(super) sql: Parser<'a>,
    pub(super) state: &'a SessionState,
    pub(super) catalogs: &'a Catalogs,
    /// Whether the last name that was parsed began with its catalog.
    pub(super) is_fully_qualified: bool,
}

impl CommandParser<'_> {
    /// Consumes and returns the next token if it is one of these keywords.
    pub(super) fn take_keyword(&mut self, words: &[&'static str]) -> Option<&'static str> {
        let Token::Word(next) = self.sql.peek_token().token else {
            return None;
        };
        let found = words
            .iter()
            .find(|word| next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word))?;
        self.sql.next_token();
        Some(found)
    }

    /// Consumes these keywords if they all come next, and otherwise none. Returns whether they did.
    pub(super) fn take_keywords(&mut self, words: &[&'static str]) -> bool {
        let taken = words
            .iter()
            .take_while(|word| self.take_keyword(&[word]).is_some())
            .count();
        if taken < words.len() {
            // Otherwise `DROP TABLE IF name` would pass for a DROP.
            for _ in 0..taken {
                self.sql.prev_token();
            }
        }
        taken == words.len()
    }

    /// Parses a dotted name into its normalized parts. The list is empty if no name comes next.
    pub(super) fn name_parts(&mut self) -> Vec<String> {
        let normalizes = self
            .state
            .config_options()
            .sql_parser
            .enable_ident_normalization;
        let normalize = |part: &Ident| {
            if normalizes && part.quote_style.is_none() {
                part.value.to_lowercase()
            } else {
                part.value.clone()
            }
        };
        let name = self
            .sql
            .parse_object_name(false)
            .map_or(Vec::new(), |name| name.0);
        name.iter()
            .filter_map(|part| part.as_ident().map(normalize))
            .collect()
    }

    /// Parses a name, and completes it with the session's default catalog and schema. Returns
    /// `None` unless it is in a Cosmos catalog.
    pub(super) fn name(&mut self, kind: ObjectKind) -> Result<Option<Name>> {
        let (mut name_parts, defaults) = (self.name_parts(), &self.state.config_options().catalog);
        let full_length = match kind {
            ObjectKind::Table => 3,
            ObjectKind::Database => 2,
        };
        self.is_fully_qualified = name_parts.len() == full_length;
        if (1..full_length).contains(&name_parts.len()) {
            let missing = [&defaults.default_catalog, &defaults.default_schema]
                .into_iter()
                .take(full_length - name_parts.len());
            name_parts.splice(0..0, missing.cloned());
        }
        let [catalog, database, container @ ..] = name_parts.as_slice() else {
            return Ok(None);
        };
        if name_parts.len() != full_length || self.catalogs.get(catalog).is_none() {
            return Ok(None);
        }
        let container = container
            .first()
            .map(|name| checked_name(name).map(str::to_owned))
            .transpose()?;
        Ok(Some(Name {
            catalog: catalog.clone(),
            database: checked_name(database)?.to_owned(),
            container,
        }))
    }

    /// Parses a name, and returns it if it is that of a Cosmos catalog.
    pub(super) fn catalog(&mut self) -> Option<String> {
        let [name] = <[String; 1]>::try_from(self.name_parts()).ok()?;
        self.catalogs.get(&name).is_some().then_some(name)
    }

    /// Returns the session's default catalog if it is a Cosmos catalog, and otherwise the main one.
    pub(super) fn default_catalog(&self) -> String {
        self.catalogs.current(self.state).name.clone()
    }

    /// Consumes `TABLE`, or `DATABASE` or a synonym, if it comes next.
    pub(super) fn kind(&mut self) -> Option<ObjectKind> {
        self.take_keyword(&["TABLE"])
            .map(|_| ObjectKind::Table)
            .or_else(|| {
                self.take_keyword(DATABASE_KEYWORDS)
                    .map(|_| ObjectKind::Database)
            })
    }

    /// Like [`Self::name`], but fails unless the name is in a Cosmos catalog.
    pub(super) fn required_name(&mut self, kind: ObjectKind) -> Result<Name> {
        let example = match kind {
            ObjectKind::Table => "database.container",
            ObjectKind::Database => "database",
        };
        let catalog = self.default_catalog();
        Ok(self
            .name(kind)?
            .ok_or_else(|| invalid!("this statement takes a name such as {catalog}.{example}"))?)
    }

    pub(super) fn properties(&mut self) -> Result<Properties> {
        Ok(Properties::new(self.pairs()?)?)
    }

    /// Parses `(name = 'value', ...)`.
    pub(super) fn pairs(&mut self) -> Result<Vec<(String, String)>> {
        self.sql.expect_token(&Token::LParen)?;
        let pairs = self.sql.parse_comma_separated(|parser| {
            let mut name = parser.parse_literal_string().or_else(|_| {
                parser.prev_token();
                parser.parse_identifier().map(|name| name.value)
            })?;
            while parser.consume_token(&Token::Period) {
                name = format!("{name}.{}", parser.parse_identifier()?.value);
            }
            let _optional = parser.consume_token(&Token::Eq);
            let sign = if parser.consume_token(&Token::Minus) {
                "-"
            } else {
                ""
            };
            let token = parser.next_token();
            match &token.token {
                Token::Number(text, _) | Token::SingleQuotedString(text) => {
                    Ok((name, format!("{sign}{text}")))
                }
                Token::Word(word) => Ok((name, word.value.clone())),
                _ => parser.expected("a value", token),
            }
        })?;
        self.sql.expect_token(&Token::RParen)?;
        Ok(pairs)
    }
}
