//! The statements that this crate runs itself, such as those about databases and containers.
//!
//! DataFusion runs DDL without asking a planner, and drops a table by deregistering it. So these
//! statements are handled here instead, and only an explicit DROP can ever delete anything.
//!
//! Each command has one file, which parses it with the help of `parser`, `name` and `properties`,
//! and implements the trait in `command`. `node` holds it in a logical plan. To add one, write its
//! file and list its first keyword in [`COMMANDS`].

mod alter;
mod assert;
#[cfg(feature = "mirror")]
mod backup;
mod command;
mod create;
mod drop;
#[cfg(feature = "mirror")]
mod folder_name;
#[cfg(feature = "mirror")]
mod mirror;
mod name;
mod node;
mod parser;
mod properties;
mod refresh;
mod reset;
mod show;
mod show_create;
mod show_undo;
mod stored;
mod undo;
mod use_schema;

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

pub(super) use self::command::Command;
use self::command::Parsed;
pub(super) use self::node::CommandNode;
use self::parser::CommandParser;
use super::catalogs::Catalogs;

/// Parses what follows a command's first keyword.
type ParseRest = fn(&mut CommandParser<'_>) -> Parsed;

const COMMANDS: &[(&str, ParseRest)] = &[
    ("ALTER", alter::parse),
    ("ASSERT", assert::parse),
    #[cfg(feature = "mirror")]
    ("BACKUP", backup::parse_backup),
    ("CREATE", create::parse),
    ("DESC", show::parse_describe),
    ("DESCRIBE", show::parse_describe),
    ("DROP", drop::parse),
    ("REFRESH", refresh::parse),
    ("RESET", reset::parse),
    #[cfg(feature = "mirror")]
    ("RESTORE", backup::parse_restore),
    ("SHOW", show::parse),
    ("UNDO", undo::parse),
    ("USE", use_schema::parse),
];

/// Parses a command. Returns `None` for a statement that is left to DataFusion.
pub(super) fn parse(
    tokens: Vec<TokenWithSpan>,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Parsed {
    let sql = Parser::new(&GenericDialect)
        .with_recursion_limit(state.config_options().sql_parser.recursion_limit.into())
        .with_tokens_with_locations(tokens);
    let mut parser = CommandParser {
        sql,
        state,
        catalogs,
        is_fully_qualified: false,
    };
    let command = parse_command(&mut parser)?;
    while parser.sql.consume_token(&Token::SemiColon) {}
    match (command, parser.sql.peek_token()) {
        (Some(_), next) if next != Token::EOF => {
            Ok(parser.sql.expected("the end of the statement", next)?)
        }
        (command, _) => Ok(command),
    }
}

fn parse_command(parser: &mut CommandParser<'_>) -> Parsed {
    #[cfg(feature = "mirror")]
    if let Some(command) = mirror::parse(parser)? {
        return Ok(Some(command));
    }
    let found = (COMMANDS.iter()).find(|(keyword, _)| parser.take_keywords(&[*keyword]));
    found.map_or(Ok(None), |(_, parse_rest)| parse_rest(parser))
}
