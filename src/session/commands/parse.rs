//! Parses the statements about a Cosmos catalog. All others are left to DataFusion.

use datafusion::config::ConfigExtension;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::properties::Properties;
use super::statement::{Name, Statement};
use crate::cosmos::checked_name;
use crate::error::invalid;
use crate::options::settings::SessionSettings;
use crate::session::catalogs::Catalogs;
use crate::warning::warning;

/// The keywords that all mean a database.
const DATABASE_KEYWORDS: &[&str] = &["DATABASE", "SCHEMA", "NAMESPACE"];
/// The keywords that these statements can start with.
const VERBS: &[&str] = &[
    "CREATE", "ALTER", "DROP", "SHOW", "DESCRIBE", "DESC", "REFRESH", "RESET", "USE",
];

/// Whether a statement is about a table (a container) or a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ObjectKind {
    Table,
    Database,
}

impl ObjectKind {
    /// Returns the keyword that introduces the object's properties.
    fn properties_keyword(self) -> &'static str {
        match self {
            Self::Table => "TBLPROPERTIES",
            Self::Database => "DBPROPERTIES",
        }
    }
}

/// Parses one statement. Each method that is named after a verb parses what follows that verb, and
/// returns `None` if the statement is left to DataFusion.
struct DdlParser<'a> {
    parser: Parser<'a>,
    state: &'a SessionState,
    catalogs: &'a Catalogs,
    /// Whether the last name that was parsed began with its catalog.
    is_fully_qualified: bool,
}

/// Parses a statement about a Cosmos catalog, database or container. Returns `None` for any other.
pub(in crate::session) fn parse(
    tokens: Vec<TokenWithSpan>,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Option<Statement>> {
    let parser = Parser::new(&GenericDialect)
        .with_recursion_limit(state.config_options().sql_parser.recursion_limit.into())
        .with_tokens_with_locations(tokens);
    let mut ddl = DdlParser {
        parser,
        state,
        catalogs,
        is_fully_qualified: false,
    };
    let statement = match ddl.take_keyword(VERBS) {
        Some("CREATE") => ddl.create()?,
        Some("ALTER") => ddl.alter()?,
        Some("DROP") => ddl.drop()?,
        Some("SHOW") => ddl.show()?,
        Some("REFRESH") => ddl.refresh()?,
        Some("RESET") => ddl.reset(),
        Some("USE") => Some(ddl.use_schema()?),
        Some(_) => ddl.describe()?,
        None => None,
    };
    while ddl.parser.consume_token(&Token::SemiColon) {}
    match (statement, ddl.parser.peek_token()) {
        (Some(_), next) if next != Token::EOF => {
            Ok(ddl.parser.expected("the end of the statement", next)?)
        }
        (statement, _) => Ok(statement),
    }
}

impl DdlParser<'_> {
    /// Consumes and returns the next token if it is one of these keywords.
    fn take_keyword(&mut self, words: &[&'static str]) -> Option<&'static str> {
        let Token::Word(next) = self.parser.peek_token().token else {
            return None;
        };
        let found = words
            .iter()
            .find(|word| next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word))?;
        self.parser.next_token();
        Some(found)
    }

    /// Consumes these keywords if they all come next, and otherwise none. Returns whether they did.
    fn take_keywords(&mut self, words: &[&'static str]) -> bool {
        let taken = words
            .iter()
            .take_while(|word| self.take_keyword(&[word]).is_some())
            .count();
        if taken < words.len() {
            // Otherwise `DROP TABLE IF name` would pass for a DROP.
            for _ in 0..taken {
                self.parser.prev_token();
            }
        }
        taken == words.len()
    }

    /// Parses a dotted name into its normalized parts. The list is empty if no name comes next.
    fn name_parts(&mut self) -> Vec<String> {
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
            .parser
            .parse_object_name(false)
            .map_or(Vec::new(), |name| name.0);
        name.iter()
            .filter_map(|part| part.as_ident().map(normalize))
            .collect()
    }

    /// Parses a name, and completes it with the session's default catalog and schema. Returns
    /// `None` unless it is in a Cosmos catalog.
    fn name(&mut self, kind: ObjectKind) -> Result<Option<Name>> {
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
    fn catalog(&mut self) -> Option<String> {
        let [name] = <[String; 1]>::try_from(self.name_parts()).ok()?;
        self.catalogs.get(&name).is_some().then_some(name)
    }

    /// Returns the session's default catalog if it is a Cosmos catalog, and otherwise the main one.
    fn default_catalog(&self) -> String {
        self.catalogs.current(self.state).name.clone()
    }

    /// Consumes `TABLE`, or `DATABASE` or a synonym, if it comes next.
    fn kind(&mut self) -> Option<ObjectKind> {
        self.take_keyword(&["TABLE"])
            .map(|_| ObjectKind::Table)
            .or_else(|| {
                self.take_keyword(DATABASE_KEYWORDS)
                    .map(|_| ObjectKind::Database)
            })
    }

    fn create(&mut self) -> Result<Option<Statement>> {
        let replaces = self.take_keywords(&["OR", "REPLACE"]);
        let Some(kind) = self.kind() else {
            return Ok(None);
        };
        let if_not_exists = self.take_keywords(&["IF", "NOT", "EXISTS"]);
        let Some(name) = self.name(kind)? else {
            return Ok(None);
        };
        if replaces {
            return Err(invalid!(
                "OR REPLACE would delete {}: DROP it first if you mean that",
                name.resource()
            )
            .into());
        }
        if kind == ObjectKind::Table && self.parser.peek_token() == Token::LParen {
            self.parser.parse_columns()?;
            warning!(
                "a container stores no columns, so those given are not kept: declare them with \
                 CREATE EXTERNAL TABLE"
            );
        }
        if kind == ObjectKind::Table
            && self.take_keywords(&["USING"])
            && !self
                .name_parts()
                .join(".")
                .eq_ignore_ascii_case("cosmos.oltp")
        {
            return Err(invalid!("a container can only be created USING cosmos.oltp").into());
        }
        if kind == ObjectKind::Table && self.take_keywords(&["OPTIONS"]) {
            // Spark's examples repeat the database here.
            self.parser.expect_token(&Token::LParen)?;
            let is_database = self
                .name_parts()
                .join(".")
                .eq_ignore_ascii_case("spark.cosmos.database")
                && self.parser.consume_token(&Token::Eq);
            if !is_database || self.parser.parse_literal_string()? != name.database {
                return Err(invalid!(
                    "the OPTIONS of a new container can only repeat its database: give its \
                     settings in TBLPROPERTIES, and a table's in CREATE EXTERNAL TABLE"
                )
                .into());
            }
            self.parser.expect_token(&Token::RParen)?;
        }
        let has_properties = self.take_keyword(&["WITH"]).is_some()
            | self.take_keyword(&[kind.properties_keyword()]).is_some();
        let properties = if has_properties {
            self.properties()?
        } else {
            Properties::default()
        };
        let query = (kind == ObjectKind::Table && self.take_keywords(&["AS"]))
            .then(|| self.parser.parse_query())
            .transpose()?;

        Ok(Some(Statement::Create {
            name,
            if_not_exists,
            properties,
            query,
        }))
    }

    fn alter(&mut self) -> Result<Option<Statement>> {
        let Some(kind) = self.kind() else {
            return Ok(None);
        };
        let Some(name) = self.name(kind)? else {
            return Ok(None);
        };
        let word = kind.properties_keyword();
        if !self.take_keywords(&["SET", word]) {
            return Err(invalid!(
                "{} can only be altered with SET {word} (...): it has no columns, and cannot be \
                 renamed",
                name.resource()
            )
            .into());
        }
        Ok(Some(Statement::Alter {
            name,
            properties: self.properties()?,
        }))
    }

    fn drop(&mut self) -> Result<Option<Statement>> {
        let Some(kind) = self.kind() else {
            return Ok(None);
        };
        let if_exists = self.take_keywords(&["IF", "EXISTS"]);
        let Some(name) = self.name(kind)? else {
            return Ok(None);
        };
        if !self.is_fully_qualified {
            // After USE, a short name may be that of a table which the session has defined.
            if let (Some(first), Some(table)) = (self.catalogs.first_schema(), &name.container)
                && first.has_table(self.state, table)
            {
                return Ok(None);
            }
            return Err(invalid!(
                "to delete {}, write its whole name, beginning with {}",
                name.resource(),
                name.catalog
            )
            .into());
        }
        let cascades = self.take_keyword(&["CASCADE", "RESTRICT"]) == Some("CASCADE");
        Ok(Some(Statement::Drop {
            name,
            if_exists,
            cascades,
        }))
    }

    fn show(&mut self) -> Result<Option<Statement>> {
        Ok(
            match self.take_keyword(&[
                "DATABASES",
                "SCHEMAS",
                "NAMESPACES",
                "TABLES",
                "TBLPROPERTIES",
                "DBPROPERTIES",
            ]) {
                Some("TABLES") if self.take_keyword(&["IN", "FROM"]).is_some() => self
                    .name(ObjectKind::Database)?
                    .map(|name| Statement::ShowTables { name }),
                None | Some("TABLES") => None,
                Some("TBLPROPERTIES") => Some(Statement::ShowProperties {
                    name: self.required_name(ObjectKind::Table)?,
                }),
                Some("DBPROPERTIES") => Some(Statement::ShowProperties {
                    name: self.required_name(ObjectKind::Database)?,
                }),
                Some(_) => {
                    let catalog = match self.take_keyword(&["IN", "FROM"]) {
                        Some(_) => self.catalog(),
                        None => Some(self.default_catalog()),
                    };
                    catalog.map(|catalog| Statement::ShowDatabases { catalog })
                }
            },
        )
    }

    /// A plain `DESCRIBE` of a table shows its columns, and is left to DataFusion.
    fn describe(&mut self) -> Result<Option<Statement>> {
        let kind = self.kind().unwrap_or(ObjectKind::Table);
        let is_extended = self.take_keywords(&["EXTENDED"]);
        Ok(self
            .name(kind)?
            .filter(|_| is_extended || kind == ObjectKind::Database)
            .map(|name| Statement::ShowProperties { name }))
    }

    fn refresh(&mut self) -> Result<Option<Statement>> {
        if let Some(kind) = self.kind() {
            let name = self.required_name(kind)?;
            return Ok(Some(Statement::Refresh { name }));
        }
        let main = self.default_catalog();
        let catalog = self
            .take_keywords(&["CATALOG"])
            .then(|| self.catalog())
            .flatten();
        let catalog = catalog.ok_or_else(|| {
            invalid!("write REFRESH CATALOG {main}, or REFRESH TABLE {main}.database.container")
        })?;
        Ok(Some(Statement::RefreshCatalog { catalog }))
    }

    fn reset(&mut self) -> Option<Statement> {
        let name_parts = self.name_parts();
        let (_, option) = name_parts
            .split_first()
            .filter(|(prefix, _)| *prefix == SessionSettings::PREFIX)?;
        Some(Statement::Reset {
            option: option.join("."),
        })
    }

    /// Parses `USE [DATABASE] name`, where the name is a catalog's, a database's, or both.
    fn use_schema(&mut self) -> Result<Statement> {
        // A database may be named like one of the keywords.
        if matches!(self.parser.peek_nth_token(1).token, Token::Word(_)) {
            self.take_keyword(&["DATABASE", "SCHEMA", "NAMESPACE", "CATALOG"]);
        }
        match self.name_parts() {
            parts if (1..=2).contains(&parts.len()) => Ok(Statement::Use { parts }),
            _ => Err(invalid!("write USE {}.database", self.default_catalog()).into()),
        }
    }

    /// Like [`Self::name`], but fails unless the name is in a Cosmos catalog.
    fn required_name(&mut self, kind: ObjectKind) -> Result<Name> {
        let example = match kind {
            ObjectKind::Table => "database.container",
            ObjectKind::Database => "database",
        };
        let catalog = self.default_catalog();
        Ok(self
            .name(kind)?
            .ok_or_else(|| invalid!("this statement takes a name such as {catalog}.{example}"))?)
    }

    /// Parses `(name = 'value', ...)`.
    fn properties(&mut self) -> Result<Properties> {
        self.parser.expect_token(&Token::LParen)?;
        let pairs = self.parser.parse_comma_separated(|parser| {
            let name = parser.parse_literal_string().or_else(|_| {
                parser.prev_token();
                parser.parse_identifier().map(|name| name.value)
            })?;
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
        self.parser.expect_token(&Token::RParen)?;
        Ok(Properties::new(pairs)?)
    }
}
