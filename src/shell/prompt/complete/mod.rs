//! Completes the word at the cursor. It uses only [`Names`], so it sends no request.

use clap::ValueEnum;
use rustyline::completion::{FilenameCompleter, Pair};

use super::command;
use super::input::{Step, last_step};
use super::scope::Scope;
use crate::CosmosOptions;
use crate::frontend::keywords::{self, is_keyword};
use crate::frontend::names::{Names, dotted, quoted};
use crate::frontend::references::table_positions;
use crate::frontend::tokens::{Kind, Token, code_tokens, is_word_character, tokens};
use crate::shell::output::Format;

const TABLE_FUNCTIONS: [&str; 2] = ["cosmos_query", "generate_series"];
/// The names in `TBLPROPERTIES` and `DBPROPERTIES`.
const PROPERTIES: [&str; 9] = [
    "analyticalStoreTtlInSeconds",
    "autoScaleMaxThroughput",
    "defaultTtlInSeconds",
    "indexingPolicy",
    "manualThroughput",
    "partitionKeyKind",
    "partitionKeyPath",
    "partitionKeyVersion",
    "vectorEmbeddingPolicy",
];

/// The number of bytes before the cursor to replace, and what they can be replaced with.
type Completion = (usize, Vec<Pair>);

/// Returns where the completed word starts, and the candidates for it.
pub(crate) fn complete(input: &str, cursor: usize, names: &Names) -> (usize, Vec<Pair>) {
    let (length, mut candidates) = match last_step(&input[..cursor]) {
        Step::Command { line, .. } => in_command(line, names),
        Step::End {
            unfinished: Some(typed),
        } => in_statement(&input[cursor - typed.len()..], typed, names),
        _ => (0, words("", keywords::VERBS.split_whitespace())),
    };
    // A stored name must not send commands to the terminal.
    candidates.retain(|candidate| !candidate.replacement.contains(char::is_control));
    candidates.sort_by(|a, b| a.replacement.cmp(&b.replacement));
    candidates.dedup_by(|a, b| a.replacement == b.replacement);
    (cursor - length, candidates)
}

fn in_command(line: &str, names: &Names) -> Completion {
    let Some((name, argument)) = line.split_once(' ') else {
        return (line.len(), matching(line, command::NAMES));
    };
    let argument = argument.trim_start();
    let choices = |choices: &[&str]| (argument.len(), matching(argument, choices));
    match command::own_name(name) {
        "\\d" => {
            let word = Word::at_end(argument, &code_tokens(argument));
            (word.length, tables(&word, names))
        }
        "\\i" | "\\o" => files(argument.trim_start_matches(['\'', '"'])),
        "\\x" => choices(&["on", "off"]),
        "\\rows" => choices(&["all"]),
        "\\format" => {
            let formats = Format::value_variants()
                .iter()
                .filter_map(Format::to_possible_value);
            let formats = formats.map(|format| format.get_name().to_owned());
            (argument.len(), matching(argument, formats))
        }
        _ => (0, Vec::new()),
    }
}

/// The name that is being typed.
struct Word {
    /// The parts before the last dot.
    qualifiers: Vec<String>,
    /// The part after it, without its quote.
    prefix: String,
    /// The length in bytes of that part, as typed.
    length: usize,
    /// The index of the token that the whole name starts with.
    first_token: usize,
}

impl Word {
    fn at_end(text: &str, tokens: &[Token]) -> Self {
        let last = tokens
            .last()
            .filter(|last| last.is_name() && last.end() == text.len());
        let mut at = tokens.len() - usize::from(last.is_some());
        let mut qualifiers = Vec::new();
        while at >= 2 && tokens[at - 1].is(".") {
            let mut name_at = at - 2;
            // The index in `items[1].name` is passed over.
            if tokens[name_at].is("]") {
                let opening = tokens[..name_at].iter().rposition(|token| token.is("["));
                name_at = opening.unwrap_or_default().saturating_sub(1);
            }
            qualifiers.insert(0, tokens[name_at].unquoted());
            at = name_at;
        }
        Self {
            qualifiers,
            prefix: last.map(Token::unquoted).unwrap_or_default(),
            length: last.map_or(0, |last| last.text.len()),
            first_token: at,
        }
    }

    /// Returns those of the names that continue the word, each as SQL and followed by `ending`.
    fn names(&self, names: Vec<String>, ending: &str) -> Vec<Pair> {
        let names = names.iter().filter(|name| starts_with(name, &self.prefix));
        names.map(|name| pair(quoted(name) + ending)).collect()
    }
}

/// Completes the end of `typed`, which is the part of a statement before the cursor. `text` starts
/// with it, and may go on to name the statement's tables.
fn in_statement(text: &str, typed: &str, names: &Names) -> Completion {
    let before = code_tokens(typed);
    match tokens(typed).last() {
        Some(last) if last.kind == Kind::Text && last.is_open && last.text.starts_with('\'') => {
            return in_literal(&last.text[1..], &before[..before.len() - 1], names);
        }
        Some(last) if matches!(last.kind, Kind::Text | Kind::Comment | Kind::Number) => {
            return (0, Vec::new());
        }
        _ => {}
    }
    let word = Word::at_end(typed, &before);
    let context = &before[..word.first_token];
    let Some(previous) = context.last() else {
        return (
            word.length,
            words(&word.prefix, keywords::VERBS.split_whitespace()),
        );
    };
    let keywords = || {
        words(
            &word.prefix,
            keywords::all().filter(|_| word.qualifiers.is_empty()),
        )
    };
    if context.len() == 1 && previous.is_any(&["SET", "RESET", "SHOW"]) {
        let name = &typed[typed
            .trim_end_matches(|c| is_word_character(c) || c == '.')
            .len()..];
        let shown = [
            "ALL",
            "DATABASES",
            "DBPROPERTIES",
            "FUNCTIONS",
            "TABLES",
            "TBLPROPERTIES",
        ];
        let mut found = words(name, shown.into_iter().filter(|_| previous.is("SHOW")));
        found.extend(settings(name, names));
        return (name.len(), found);
    }
    let mut found = if starts_item_of(context, &["TBLPROPERTIES", "DBPROPERTIES"]) {
        matching(&word.prefix, PROPERTIES)
    } else if expects_database(context) {
        databases(&word, names, "")
    } else if table_positions(context).last() == Some(&true) {
        tables(&word, names)
    } else if ends_value(context) {
        keywords()
    } else {
        let mut statement = code_tokens(text);
        // An open quote at the cursor would swallow the rest of the statement.
        if before.last().is_some_and(|last| last.is_open) {
            statement = code_tokens(&text[typed.len()..]);
            statement.splice(0..0, context.iter().copied());
        }
        let end = statement.iter().position(|token| token.is(";"));
        let scope = Scope::of(&statement[..end.unwrap_or(statement.len())], names);
        let mut found = word.names(scope.names_after(&word.qualifiers, word.length > 0), "");
        if word.length > 0 && word.qualifiers.is_empty() {
            found.extend(keywords());
            found.extend(functions(&word.prefix, names));
        }
        found
    };
    if found.is_empty() && word.length > 0 {
        found = keywords();
    }
    (word.length, found)
}

/// Completes the text of a string literal, which follows the tokens in `context`.
fn in_literal(text: &str, context: &[Token], names: &Names) -> Completion {
    let follows = |word: &str| context.last().is_some_and(|last| last.is(word));
    let is_cosmos = context
        .iter()
        .any(|t| t.is_any(&["COSMOS", "COSMOS_CHANGE_FEED"]));
    let candidates = if starts_item_of(context, &["OPTIONS"]) {
        matching(text, CosmosOptions::names())
    } else if starts_item_of(context, &["TBLPROPERTIES", "DBPROPERTIES"]) {
        matching(text, PROPERTIES)
    } else if text.starts_with("cosmos:") {
        let locations = names.locations().into_iter();
        matching(
            text,
            locations.map(|location| format!("cosmos://{location}")),
        )
    } else if (follows("LOCATION") && is_cosmos)
        || (follows("(") && starts_item_of(context, &["cosmos_query"]))
    {
        matching(text, names.locations())
    } else if follows("LOCATION") || follows("TO") || table_positions(context).last() == Some(&true)
    {
        return files(text);
    } else {
        Vec::new()
    };
    (text.len(), candidates)
}

/// Whether the next token starts an item in the parentheses after one of these words.
fn starts_item_of(context: &[Token], words: &[&str]) -> bool {
    let opening = context.iter().rposition(|token| token.is_any(&["(", ")"]));
    context.last().is_some_and(|last| last.is_any(&["(", ","]))
        && opening.is_some_and(|at| at > 0 && context[at].is("(") && context[at - 1].is_any(words))
}

fn expects_database(context: &[Token]) -> bool {
    match context {
        [only] => only.is("USE"),
        [.., tables, word] if tables.is("TABLES") => word.is_any(&["IN", "FROM"]),
        [.., kind, _, exists] if exists.is("EXISTS") => kind.is("DATABASE"),
        [.., last] => last.is_any(&["DATABASE", "SCHEMA", "DBPROPERTIES"]),
        [] => false,
    }
}

/// Whether the tokens end in a name or a value, after which only a keyword can come.
fn ends_value(context: &[Token]) -> bool {
    match context {
        [.., before, star] if star.is("*") => before.is_any(&["SELECT", ",", "."]),
        [.., dot, name] if dot.is(".") && name.is_name() => true,
        [.., last] if last.kind == Kind::Symbol => last.is_any(&[")", "]"]),
        [.., last] => !is_keyword(last),
        [] => false,
    }
}

/// Completes a catalog or a database. A database is followed by `ending`.
fn databases(word: &Word, names: &Names, ending: &str) -> Vec<Pair> {
    match &word.qualifiers[..] {
        [] => {
            let [default, _] = names.defaults();
            // DataFusion's own catalog and schema are offered only once they have been begun.
            let is_offered = |catalog: &String| word.length > 0 || names.is_cosmos_catalog(catalog);
            let mut found = word.names(
                names.catalogs().into_iter().filter(is_offered).collect(),
                ".",
            );
            if is_offered(&default) {
                found.extend(word.names(names.schemas(&default), ending));
            }
            found
        }
        [catalog] => word.names(names.schemas(catalog), ending),
        _ => Vec::new(),
    }
}

fn tables(word: &Word, names: &Names) -> Vec<Pair> {
    let parts = [&word.qualifiers[..], &[String::new()]].concat();
    let mut found = databases(word, names, ".");
    if let Some([catalog, schema, _]) = names.resolve(&parts) {
        found.extend(word.names(names.tables(&catalog, &schema), ""));
    }
    if word.qualifiers.is_empty() {
        found.extend(word.names(names.own_tables(), ""));
    }
    if found.is_empty() && word.qualifiers.is_empty() {
        // The start of a container's own name is completed to its full name.
        let tables = names.all_tables().into_iter();
        let tables = tables.filter(|table| starts_with(&table[2], &word.prefix));
        found.extend(tables.map(|table| pair(dotted(&table))));
        found.extend(matching(
            &word.prefix,
            TABLE_FUNCTIONS.map(|name| format!("{name}(")),
        ));
    }
    found
}

fn functions(prefix: &str, names: &Names) -> Vec<Pair> {
    matching(
        prefix,
        names.functions().iter().map(|name| format!("{name}(")),
    )
}

/// Completes the name of a setting. The start of an option's own name gets its prefix too.
fn settings(prefix: &str, names: &Names) -> Vec<Pair> {
    // A secret cannot be SET.
    let options = || CosmosOptions::names().filter(|name| !CosmosOptions::mentions_secret(name));
    let all = options().map(|name| format!("cosmos.{name}"));
    let found = matching(prefix, all.chain(names.datafusion_settings()));
    if !found.is_empty() {
        return found;
    }
    let options = options().filter(|name| starts_with(name, prefix));
    options.map(|name| pair(format!("cosmos.{name}"))).collect()
}

fn files(path: &str) -> Completion {
    // After a single quote, rustyline neither expects escapes nor adds any.
    let line = format!("'{path}");
    match FilenameCompleter::new().complete_path(&line, line.len()) {
        Ok((1, candidates)) => (path.len(), candidates),
        _ => (0, Vec::new()),
    }
}

/// Returns the keywords that start with `prefix`, in lower case if it is.
fn words<'a>(prefix: &str, keywords: impl Iterator<Item = &'a str>) -> Vec<Pair> {
    let is_lower_case = prefix.starts_with(char::is_lowercase) && prefix == prefix.to_lowercase();
    let cased = |word: &str| {
        if is_lower_case {
            word.to_lowercase()
        } else {
            word.to_owned()
        }
    };
    matching(prefix, keywords.map(cased))
}

fn matching(prefix: &str, all: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Pair> {
    let found = all
        .into_iter()
        .filter(|text| starts_with(text.as_ref(), prefix));
    found.map(|text| pair(text.as_ref().to_owned())).collect()
}

fn starts_with(text: &str, prefix: &str) -> bool {
    text.to_lowercase().starts_with(&prefix.to_lowercase())
}

fn pair(text: String) -> Pair {
    Pair {
        display: text.clone(),
        replacement: text,
    }
}

#[cfg(test)]
mod tests;
