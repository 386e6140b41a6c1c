//! The statements about mirrors: `create` has CREATE and DROP, `refresh` REFRESH and VACUUM, and
//! `show` SHOW MIRRORS and DESCRIBE HISTORY.

mod create;
mod name;
mod refresh;
mod show;

use super::command::Parsed;
use super::parser::CommandParser;

/// Parses a statement about a mirror. For any other, it consumes nothing and returns `None`.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    if parser.take_keywords(&["CREATE", "MIRROR"]) {
        create::parse(parser)
    } else if parser.take_keywords(&["DROP", "MIRROR"]) {
        create::parse_drop(parser)
    } else if parser.take_keywords(&["REFRESH", "MIRROR"]) {
        refresh::parse(parser)
    } else if parser.take_keywords(&["VACUUM"]) {
        refresh::parse_vacuum(parser)
    } else {
        show::parse(parser)
    }
}
