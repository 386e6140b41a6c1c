//! Reads input from the terminal: line editing, history, questions and the user's own editor.

use std::borrow::Cow;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustyline::completion::{Completer, Pair};
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::{Hint, Hinter};
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Behavior, CompletionType, Config, Context};

use super::complete::complete;
use super::highlight::highlight;
use super::input::{Step, last_step};
use crate::CosmosOptions;
use crate::frontend::lock::lock;
use crate::frontend::names::Names;
use crate::frontend::tokens::tokens;
use crate::shell::failure::Failure;
use crate::shell::terminal::{self, Paint};

const MAX_HISTORY_ENTRIES: usize = 10_000;

type Lines = rustyline::Editor<SqlHelper, FileHistory>;

pub(crate) struct Editor {
    /// It is shared with the statement that is running, which may have a question.
    lines: Arc<Mutex<Lines>>,
    names: Names,
    history_file: Option<PathBuf>,
}

impl Editor {
    pub(crate) fn new(names: &Names) -> Result<Self, Failure> {
        // `PreferTerm` writes the prompt to the terminal, which keeps it out of redirected results.
        let config = Config::builder()
            .max_history_size(MAX_HISTORY_ENTRIES)?
            .behavior(Behavior::PreferTerm)
            .completion_type(CompletionType::List)
            .build();
        let mut lines = rustyline::Editor::with_config(config)?;
        let history_file = std::env::home_dir().map(|home| home.join(".cosmos_sql_history"));
        // The history file does not exist on the first run.
        let _ = history_file.as_ref().map(|file| lines.load_history(file));
        Ok(Self {
            lines: Arc::new(Mutex::new(lines)),
            names: names.clone(),
            history_file,
        })
    }

    /// Reads lines, as a continuation of `begun`, until they end a statement or a command. Ctrl-C
    /// gives empty input, and Ctrl-D gives `None`.
    pub(crate) fn read(&mut self, prompt: &str, begun: &str) -> Result<Option<String>, Failure> {
        let mut lines = lock(&self.lines);
        lines.set_helper(Some(SqlHelper(self.names.clone())));
        let input = if terminal::is_dumb() {
            // Such a terminal cannot edit what was begun, so that is shown with the prompt.
            let rest = lines.readline(&format!("{prompt}{begun}"));
            rest.map(|rest| format!("{begun}{rest}"))
        } else {
            lines.readline_with_initial(prompt, (begun, ""))
        };
        match input {
            Ok(input) => Ok(Some(input)),
            Err(ReadlineError::Interrupted) => Ok(Some(String::new())),
            Err(ReadlineError::Eof) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns a function that asks whether to go on. Anything but `y` or `yes` is a no.
    pub(crate) fn confirm(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let lines = Arc::clone(&self.lines);
        move || {
            let mut lines = lock(&lines);
            lines.set_helper(None);
            (lines.readline("Run it? [y/N] "))
                .is_ok_and(|answer| ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
        }
    }

    /// Adds input to the history, unless it may hold a secret.
    pub(crate) fn remember(&mut self, input: &str) {
        let mut lines = lock(&self.lines);
        if !CosmosOptions::mentions_secret(input)
            && let Ok(true) = lines.add_history_entry(input.trim())
            && let Some(file) = &self.history_file
        {
            // The prompt keeps working if the home directory is not writable.
            let _ = lines.append_history(file);
        }
    }
}

/// Opens text in the user's editor, and returns it as it was saved. Returns `None` if it was not
/// saved.
pub(crate) fn edit_externally(text: &str) -> Result<Option<String>, Failure> {
    if CosmosOptions::mentions_secret(text) {
        return Err(
            "the statement may hold a secret, so it is not written to a file to edit".into(),
        );
    }
    let setting = |name| {
        std::env::var(name)
            .ok()
            .filter(|value| !value.trim().is_empty())
    };
    let default = || if cfg!(windows) { "notepad" } else { "vi" }.to_owned();
    let editor = setting("VISUAL")
        .or(setting("EDITOR"))
        .unwrap_or_else(default);

    let failed = |error| format!("cannot edit a temporary file with {editor}: {error}");
    let mut file = tempfile::Builder::new()
        .suffix(".sql")
        .tempfile()
        .map_err(failed)?;
    writeln!(file, "{text}").map_err(failed)?;
    // With so early a time, even a save that changes nothing can be told from none.
    let unsaved = std::time::UNIX_EPOCH;
    file.as_file().set_modified(unsaved).map_err(failed)?;
    let path = file.into_temp_path();
    let status = terminal::user_command(&editor, Some(&path))
        .status()
        .map_err(failed)?;
    if !status.success() {
        return Err(
            format!("the editor {editor} failed ({status}): EDITOR chooses another").into(),
        );
    }
    if path
        .metadata()
        .and_then(|file| file.modified())
        .map_err(failed)?
        == unsaved
    {
        return Ok(None);
    }
    Ok(Some(std::fs::read_to_string(&path).map_err(failed)?))
}

/// Connects rustyline to completion and colours, and tells it when the input is complete.
struct SqlHelper(Names);

impl rustyline::Helper for SqlHelper {}

impl Completer for SqlHelper {
    type Candidate = Pair;

    fn complete(
        &self,
        input: &str,
        cursor: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        Ok(complete(input, cursor, &self.0))
    }
}

impl Validator for SqlHelper {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(if is_unfinished(context.input()) {
            ValidationResult::Incomplete
        } else {
            ValidationResult::Valid(None)
        })
    }
}

impl Highlighter for SqlHelper {
    fn highlight<'l>(&self, input: &'l str, _: usize) -> Cow<'l, str> {
        highlight(input).into()
    }

    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        Paint::Faint.apply(hint).into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor && terminal::has_colours()
    }
}

/// Says on an empty further line what the prompt is waiting for. It is never inserted.
struct Waiting(&'static str);

impl Hint for Waiting {
    fn display(&self) -> &str {
        self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for SqlHelper {
    type Hint = Waiting;

    fn hint(&self, input: &str, cursor: usize, _: &Context) -> Option<Waiting> {
        let is_waiting = cursor == input.len() && input.ends_with('\n') && is_unfinished(input);
        is_waiting.then(|| match tokens(input).last() {
            Some(last) if last.is_open => Waiting("-- a quote or a comment is still open"),
            _ => Waiting("-- a semicolon ends the statement"),
        })
    }
}

fn is_unfinished(input: &str) -> bool {
    matches!(
        last_step(input),
        Step::End {
            unfinished: Some(_)
        }
    )
}
