//! Recognizes the statements that name the Cosmos catalog. All others are left to DataFusion.

use datafusion::config::{ConfigExtension, ConfigOptions};
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::properties::Properties;
use super::statement::{Name, Statement};
use crate::cosmos::checked_name;
use crate::error::invalid;
use crate::options::settings::SessionSettings;
use crate::session::catalogs::Catalogs;
use crate::session::json_operators;

const DATABASE: &[&str] = &["DATABASE", "SCHEMA", "NAMESPACE"];
const VERBS: &[&str] = &[
    "CREATE", "ALTER", "DROP", "SHOW", "DESCRIBE", "DESC", "REFRESH", "RESET",
];

struct Reader<'a> {
    parser: Parser<'a>,
    config: &'a ConfigOptions,
    catalogs: &'a Catalogs,
    /// The last name read began with the catalog's.
    is_explicit: bool,
}

pub(in crate::session) fn parse(
    sql: &str,
    config: &ConfigOptions,
    catalogs: &Catalogs,
) -> Result<Option<Statement>> {
    let parser =
        Parser::new(&GenericDialect).with_recursion_limit(config.sql_parser.recursion_limit.into());
    let Ok(parser) = parser.try_with_sql(sql) else {
        return Ok(None);
    };
    let mut reader = Reader {
        parser,
        config,
        catalogs,
        is_explicit: false,
    };
    let statement = match reader.word(VERBS) {
        Some("CREATE") => reader.create()?,
        Some("ALTER") => reader.alter()?,
        Some("DROP") => reader.drop()?,
        Some("SHOW") => reader.show()?,
        Some("REFRESH") => reader.refresh()?,
        Some("RESET") => reader.reset(),
        Some(_) => reader.describe()?,
        None => None,
    };
    while reader.parser.consume_token(&Token::SemiColon) {}
    match (statement, reader.parser.peek_token()) {
        (Some(_), next) if next != Token::EOF => {
            Ok(reader.parser.expected("the end of the statement", next)?)
        }
        (statement, _) => Ok(statement),
    }
}

impl Reader<'_> {
    /// Takes the next token if it is one of these words.
    fn word(&mut self, words: &[&'static str]) -> Option<&'static str> {
        let Token::Word(next) = self.parser.peek_token().token else {
            return None;
        };
        let found = words
            .iter()
            .find(|word| next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word))?;
        self.parser.next_token();
        Some(found)
    }

    fn words(&mut self, words: &[&'static str]) -> bool {
        words.iter().all(|word| self.word(&[word]).is_some())
    }

    fn parts(&mut self) -> Vec<String> {
        let folds = self.config.sql_parser.enable_ident_normalization;
        let spell = |part: &Ident| {
            if folds && part.quote_style.is_none() {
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
            .filter_map(|part| part.as_ident().map(spell))
            .collect()
    }

    /// The name that comes next, if it lies in our catalog.
    fn name(&mut self, is_table: bool) -> Result<Option<Name>> {
        let (mut parts, defaults) = (self.parts(), &self.config.catalog);
        let whole = if is_table { 3 } else { 2 };
        self.is_explicit = parts.len() == whole;
        if (1..whole).contains(&parts.len()) {
            let missing = [&defaults.default_catalog, &defaults.default_schema]
                .into_iter()
                .take(whole - parts.len());
            parts.splice(0..0, missing.cloned());
        }
        let [catalog, database, container @ ..] = parts.as_slice() else {
            return Ok(None);
        };
        if parts.len() != whole || self.catalogs.get(catalog).is_none() {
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

    /// The name that comes next, if it is that of a Cosmos catalog.
    fn catalog(&mut self) -> Option<String> {
        let [name] = <[String; 1]>::try_from(self.parts()).ok()?;
        self.catalogs.get(&name).is_some().then_some(name)
    }

    /// The session's default catalog if it is a Cosmos catalog, and otherwise the main one.
    fn default_catalog(&self) -> String {
        let default = &self.config.catalog.default_catalog;
        match self.catalogs.get(default) {
            Some(_) => default.clone(),
            None => self.catalogs.main.name.clone(),
        }
    }

    /// Whether `TABLE` comes next, as opposed to `DATABASE`.
    fn kind(&mut self) -> Option<bool> {
        self.word(&["TABLE"])
            .map(|_| true)
            .or_else(|| self.word(DATABASE).map(|_| false))
    }

    fn create(&mut self) -> Result<Option<Statement>> {
        let replaces = self.words(&["OR", "REPLACE"]);
        let Some(is_table) = self.kind() else {
            return Ok(None);
        };
        let if_not_exists = self.words(&["IF", "NOT", "EXISTS"]);
        let Some(name) = self.name(is_table)? else {
            return Ok(None);
        };
        if replaces {
            return Err(invalid!(
                "OR REPLACE would delete {}: DROP it first if you mean that",
                name.resource()
            )
            .into());
        }
        if is_table && self.parser.peek_token() == Token::LParen {
            self.parser.parse_columns()?;
            tracing::warn!(
                "a container stores no columns, so those given are not kept: declare them with CREATE EXTERNAL TABLE"
            );
        }
        if is_table
            && self.words(&["USING"])
            && !self.parts().join(".").eq_ignore_ascii_case("cosmos.oltp")
        {
            return Err(invalid!("a container can only be created USING cosmos.oltp").into());
        }
        if is_table && self.words(&["OPTIONS"]) {
            // Spark's examples repeat the database here.
            self.parser.expect_token(&Token::LParen)?;
            let is_database = self
                .parts()
                .join(".")
                .eq_ignore_ascii_case("spark.cosmos.database")
                && self.parser.consume_token(&Token::Eq);
            if !is_database || self.parser.parse_literal_string()? != name.database {
                return Err(invalid!("the OPTIONS of a new container can only repeat its database: give its settings in TBLPROPERTIES, and a table's in CREATE EXTERNAL TABLE").into());
            }
            self.parser.expect_token(&Token::RParen)?;
        }
        let has_properties =
            self.word(&["WITH"]).is_some() | self.word(&[properties_word(is_table)]).is_some();
        let properties = if has_properties {
            self.properties()?
        } else {
            Properties::default()
        };
        let mut query = (is_table && self.words(&["AS"]))
            .then(|| self.parser.parse_query())
            .transpose()?;
        json_operators::bind_all(&mut query);
        Ok(Some(Statement::Create {
            name,
            if_not_exists,
            properties,
            query,
        }))
    }

    fn alter(&mut self) -> Result<Option<Statement>> {
        let Some(is_table) = self.kind() else {
            return Ok(None);
        };
        let Some(name) = self.name(is_table)? else {
            return Ok(None);
        };
        let word = properties_word(is_table);
        if !self.words(&["SET", word]) {
            return Err(invalid!("{} can only be altered with SET {word} (...): it has no columns, and cannot be renamed", name.resource()).into());
        }
        Ok(Some(Statement::Alter {
            name,
            properties: self.properties()?,
        }))
    }

    fn drop(&mut self) -> Result<Option<Statement>> {
        let Some(is_table) = self.kind() else {
            return Ok(None);
        };
        let if_exists = self.words(&["IF", "EXISTS"]);
        let Some(name) = self.name(is_table)? else {
            return Ok(None);
        };
        if !self.is_explicit {
            return Err(invalid!(
                "to delete {}, write its whole name, beginning with {}",
                name.resource(),
                name.catalog
            )
            .into());
        }
        let cascades = self.word(&["CASCADE", "RESTRICT"]) == Some("CASCADE");
        Ok(Some(Statement::Drop {
            name,
            if_exists,
            cascades,
        }))
    }

    fn show(&mut self) -> Result<Option<Statement>> {
        Ok(
            match self.word(&[
                "DATABASES",
                "SCHEMAS",
                "NAMESPACES",
                "TABLES",
                "TBLPROPERTIES",
                "DBPROPERTIES",
            ]) {
                Some("TABLES") if self.word(&["IN", "FROM"]).is_some() => {
                    self.name(false)?.map(|name| Statement::ShowTables { name })
                }
                None | Some("TABLES") => None,
                Some(word @ ("TBLPROPERTIES" | "DBPROPERTIES")) => {
                    Some(Statement::ShowProperties {
                        name: self.required_name(word == "TBLPROPERTIES")?,
                    })
                }
                Some(_) => {
                    let catalog = match self.word(&["IN", "FROM"]) {
                        Some(_) => self.catalog(),
                        None => Some(self.default_catalog()),
                    };
                    catalog.map(|catalog| Statement::ShowDatabases { catalog })
                }
            },
        )
    }

    /// `DESCRIBE` of a table gives its columns, which DataFusion does.
    fn describe(&mut self) -> Result<Option<Statement>> {
        let is_table = self.kind().unwrap_or(true);
        let is_extended = self.words(&["EXTENDED"]);
        Ok(self
            .name(is_table)?
            .filter(|_| is_extended || !is_table)
            .map(|name| Statement::ShowProperties { name }))
    }

    fn refresh(&mut self) -> Result<Option<Statement>> {
        if let Some(is_table) = self.kind() {
            let name = self.required_name(is_table)?;
            return Ok(Some(Statement::Refresh { name }));
        }
        let main = self.default_catalog();
        let catalog = self.words(&["CATALOG"]).then(|| self.catalog()).flatten();
        let catalog = catalog.ok_or_else(|| {
            invalid!("write REFRESH CATALOG {main}, or REFRESH TABLE {main}.database.container")
        })?;
        Ok(Some(Statement::RefreshCatalog { catalog }))
    }

    fn reset(&mut self) -> Option<Statement> {
        let parts = self.parts();
        let (_, option) = parts
            .split_first()
            .filter(|(prefix, _)| *prefix == SessionSettings::PREFIX)?;
        Some(Statement::Reset {
            option: option.join("."),
        })
    }

    fn required_name(&mut self, is_table: bool) -> Result<Name> {
        let example = if is_table {
            "database.container"
        } else {
            "database"
        };
        let catalog = self.default_catalog();
        Ok(self
            .name(is_table)?
            .ok_or_else(|| invalid!("this statement takes a name such as {catalog}.{example}"))?)
    }

    /// `(name = 'value', ...)`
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

fn properties_word(is_table: bool) -> &'static str {
    if is_table {
        "TBLPROPERTIES"
    } else {
        "DBPROPERTIES"
    }
}
