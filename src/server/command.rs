//! Parses the statements that belong to PostgreSQL's sessions, which the server runs itself.

use super::allowed::not_listed_error;
use super::copy::CopyWriter;
use super::error::{Result, SqlError, sql_error};
use crate::frontend::tokens::{Kind, Token, code_tokens};

const MAX_NAME_BYTES: usize = 255;

/// A setting's name, and its value or `None` for its default.
pub(super) type Assignment = (String, Option<String>);

/// What a statement is.
#[derive(Debug)]
pub(super) enum Statement {
    Command(Command),
    /// One for the session or the catalog, and where its rows go.
    Sql(String, Destination),
}

#[derive(Debug)]
pub(super) enum Destination {
    Client,
    Copy(CopyWriter),
    Cursor {
        name: String,
        is_binary: bool,
        is_held: bool,
    },
}

/// In each, a name of `None` means all.
#[derive(Debug, Clone)]
pub(super) enum Command {
    Empty,
    Begin(Vec<Assignment>),
    Commit,
    Rollback,
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    Set {
        assignments: Vec<Assignment>,
        is_local: bool,
    },
    Reset(Option<String>),
    Show(Option<String>),
    DiscardAll,
    Deallocate(Option<String>),
    Close(Option<String>),
    Fetch {
        name: String,
        count: Option<usize>,
        sends_rows: bool,
    },
    /// Connection pools send it. Nobody can have listened.
    Unlisten,
}

/// The tokens that are left to parse.
struct Words<'a>(&'a [Token<'a>]);

pub(super) fn parse(sql: &str) -> Result<Statement> {
    let tokens = code_tokens(sql);
    let Some((first, rest)) = tokens.split_first() else {
        return Ok(Statement::Command(Command::Empty));
    };
    let mut words = Words(rest);
    let verb = first.text.to_uppercase();
    if matches!(
        &*verb,
        "BEGIN" | "START" | "COMMIT" | "END" | "ROLLBACK" | "ABORT"
    ) {
        words.skip(&["TRANSACTION", "WORK"]);
    }
    let command = match &*verb {
        "BEGIN" | "START" => Command::Begin(words.transaction_modes("")?),
        "COMMIT" | "END" => Command::Commit,
        "ROLLBACK" if words.take("TO") => Command::RollbackTo(words.name_after("SAVEPOINT")?),
        "ROLLBACK" | "ABORT" => Command::Rollback,
        "SAVEPOINT" => Command::Savepoint(words.name()?),
        "RELEASE" => Command::Release(words.name_after("SAVEPOINT")?),
        "SET" => words.set()?,
        "RESET" => Command::Reset(words.setting_or_all()?),
        // Errors advise this statement.
        "SHOW" if matches!(rest, [word] if word.is("TABLES")) => {
            let sql = "SELECT table_schema, table_name, table_type FROM information_schema.tables ORDER BY 1, 2";
            return Ok(Statement::Sql(sql.to_owned(), Destination::Client));
        }
        "SHOW" => Command::Show(words.setting_or_all()?),
        "DISCARD" if words.take("ALL") => Command::DiscardAll,
        "DEALLOCATE" => {
            words.take("PREPARE");
            Command::Deallocate(words.name_or_all()?)
        }
        "CLOSE" => Command::Close(words.name_or_all()?),
        "FETCH" | "MOVE" => words.fetch(verb == "FETCH")?,
        "UNLISTEN" if words.take("*") => Command::Unlisten,
        "DECLARE" => return words.declare(sql),
        "COPY" => return words.copy(sql),
        _ => return Ok(Statement::Sql(sql.to_owned(), Destination::Client)),
    };
    match words.0 {
        [] => Ok(Statement::Command(command)),
        _ => Err(words.unexpected()),
    }
}

impl Words<'_> {
    /// Takes these words, if they come next.
    fn take(&mut self, phrase: &str) -> bool {
        let mut rest = self.0.iter();
        let is_next = phrase
            .split(' ')
            .all(|word| rest.next().is_some_and(|it| it.is(word)));
        if is_next {
            self.0 = rest.as_slice();
        }
        is_next
    }

    fn skip(&mut self, phrases: &[&str]) {
        while phrases.iter().any(|phrase| self.take(phrase)) {}
    }

    fn unexpected(&self) -> SqlError {
        match self.0.first() {
            Some(token) if token.kind != Kind::Text => sql_error!(
                SYNTAX_ERROR,
                "the server does not take {} there",
                token.text
            ),
            _ => sql_error!(SYNTAX_ERROR, "the statement lacks a word or a name"),
        }
    }

    fn name(&mut self) -> Result<String> {
        let token = self
            .0
            .first()
            .filter(|it| it.is_name() && !it.is_open)
            .ok_or_else(|| self.unexpected())?;
        if token.text.len() > MAX_NAME_BYTES {
            return Err(sql_error!(
                PROGRAM_LIMIT_EXCEEDED,
                "a name may have {MAX_NAME_BYTES} bytes"
            ));
        }
        self.0 = &self.0[1..];
        Ok(if token.kind == Kind::Word {
            token.text.to_lowercase()
        } else {
            token.unquoted()
        })
    }

    fn name_after(&mut self, optional_word: &str) -> Result<String> {
        self.take(optional_word);
        self.name()
    }

    fn name_or_all(&mut self) -> Result<Option<String>> {
        (!self.take("ALL")).then(|| self.name()).transpose()
    }

    fn setting_or_all(&mut self) -> Result<Option<String>> {
        (!self.take("ALL")).then(|| self.setting()).transpose()
    }

    fn setting(&mut self) -> Result<String> {
        const PHRASES: [(&str, &str); 5] = [
            ("TIME ZONE", "timezone"),
            ("TRANSACTION ISOLATION LEVEL", "transaction_isolation"),
            ("SESSION AUTHORIZATION", "session_authorization"),
            ("SCHEMA", "search_path"),
            ("NAMES", "client_encoding"),
        ];
        if let Some((_, name)) = PHRASES.iter().find(|(phrase, _)| self.take(phrase)) {
            return Ok((*name).to_owned());
        }
        let mut name = self.name()?;
        while self.take(".") {
            name.push('.');
            name.push_str(&self.name()?);
        }
        Ok(name)
    }

    fn set(&mut self) -> Result<Command> {
        let (assignments, is_local);
        if self.take("SESSION CHARACTERISTICS AS TRANSACTION") {
            (assignments, is_local) = (self.transaction_modes("default_")?, false);
        } else if self.take("TRANSACTION") {
            (assignments, is_local) = (self.transaction_modes("")?, true);
        } else if self.take("SESSION AUTHORIZATION DEFAULT") {
            (assignments, is_local) = (Vec::new(), false);
        } else {
            self.take("SESSION");
            is_local = self.take("LOCAL");
            let name = self.setting()?;
            self.skip(&["TO", "="]);
            if self.0.is_empty() || self.0.iter().any(|it| it.is_open) {
                return Err(self.unexpected());
            }
            let is_default = self.take("DEFAULT") || self.take("LOCAL");
            let part = |token: &Token| {
                if token.is(",") {
                    ", ".to_owned()
                } else {
                    token.unquoted()
                }
            };
            let value =
                (!is_default).then(|| std::mem::take(&mut self.0).iter().map(part).collect());
            assignments = vec![(name, value)];
        }
        Ok(Command::Set {
            assignments,
            is_local,
        })
    }

    fn transaction_modes(&mut self, prefix: &str) -> Result<Vec<Assignment>> {
        const LEVELS: [&str; 4] = [
            "read committed",
            "read uncommitted",
            "repeatable read",
            "serializable",
        ];
        let mut assignments = Vec::new();
        loop {
            self.skip(&[",", "DEFERRABLE", "NOT DEFERRABLE"]);
            let (name, value) = if self.take("ISOLATION LEVEL") {
                let level = LEVELS.into_iter().find(|level| self.take(level));
                ("isolation", level.ok_or_else(|| self.unexpected())?)
            } else if self.take("READ ONLY") {
                ("read_only", "on")
            } else if self.take("READ WRITE") {
                ("read_only", "off")
            } else {
                return Ok(assignments);
            };
            assignments.push((
                format!("{prefix}transaction_{name}"),
                Some(value.to_owned()),
            ));
        }
    }

    fn fetch(&mut self, sends_rows: bool) -> Result<Command> {
        if matches!(self.0, [word, _, ..] if word.is_any(&["BACKWARD", "PRIOR", "FIRST", "LAST", "ABSOLUTE", "RELATIVE", "-", "0"]))
        {
            return Err(only_forward_error());
        }
        self.skip(&["FORWARD", "NEXT"]);
        let count = match self.0 {
            [all, rest @ ..] if all.is("ALL") => {
                self.0 = rest;
                None
            }
            [number, rest @ ..] if let Ok(count @ 1..) = number.text.parse() => {
                self.0 = rest;
                Some(count)
            }
            _ => Some(1),
        };
        self.skip(&["FROM", "IN"]);
        Ok(Command::Fetch {
            name: self.name()?,
            count,
            sends_rows,
        })
    }

    fn declare(&mut self, sql: &str) -> Result<Statement> {
        let name = self.name()?;
        let is_binary = self.take("BINARY");
        self.skip(&[
            "ASENSITIVE",
            "INSENSITIVE",
            "NO SCROLL",
            "CURSOR",
            "WITHOUT HOLD",
        ]);
        if self.take("SCROLL") {
            return Err(only_forward_error());
        }
        let is_held = self.take("WITH HOLD");
        match self.0 {
            [word, _, ..] if word.is("FOR") => Ok(Statement::Sql(
                sql[word.end()..].to_owned(),
                Destination::Cursor {
                    name,
                    is_binary,
                    is_held,
                },
            )),
            _ => Err(self.unexpected()),
        }
    }

    fn copy(&self, sql: &str) -> Result<Statement> {
        let is_target = |pair: &[Token]| pair[0].is("TO") && pair[1].is("STDOUT");
        let at = self
            .0
            .windows(2)
            .rposition(is_target)
            .ok_or_else(not_listed_error)?;
        let (source, options) = (&self.0[..at], &self.0[at + 2..]);
        let query = match (source, source.iter().position(|it| it.is("("))) {
            ([open, .., close], Some(0)) if close.is(")") => {
                sql[open.end()..close.start].to_owned()
            }
            ([first, .., close], Some(open @ 1..)) if close.is(")") => {
                let open = source[open];
                format!(
                    "SELECT {} FROM {}",
                    &sql[open.end()..close.start],
                    &sql[first.start..open.start]
                )
            }
            ([first, ..], None) => format!("SELECT * FROM {}", &sql[first.start..self.0[at].start]),
            _ => {
                return Err(sql_error!(
                    SYNTAX_ERROR,
                    "write COPY table TO STDOUT, or COPY (query) TO STDOUT"
                ));
            }
        };
        Ok(Statement::Sql(
            query,
            Destination::Copy(CopyWriter::new(options)?),
        ))
    }
}

fn only_forward_error() -> SqlError {
    sql_error!(
        FEATURE_NOT_SUPPORTED,
        "a cursor only moves forward: write FETCH with a number of rows"
    )
}
