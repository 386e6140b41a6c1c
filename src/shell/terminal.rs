//! What the user's terminal can do, and how to start the user's editor or pager on it.

use std::io::IsTerminal;
use std::path::Path;
use std::process::Command;

use ::console::{Style, Term};

/// The width of a terminal that does not report its own.
const DEFAULT_WIDTH: usize = 80;

/// Returns the width of standard output, if it is a terminal.
pub(crate) fn width() -> Option<usize> {
    let size = || Term::stdout().size_checked();
    std::io::stdout()
        .is_terminal()
        .then(|| size().map_or(DEFAULT_WIDTH, |(_, columns)| columns.into()))
}

/// Whether the terminal takes no escape sequences. rustyline edits no lines on these terminals.
pub(crate) fn is_dumb() -> bool {
    let name = std::env::var("TERM").unwrap_or_default().to_lowercase();
    ["dumb", "cons25", "emacs"].contains(&name.as_str())
}

/// Whether text for the terminal may have colours.
pub(crate) fn has_colours() -> bool {
    !is_dumb() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// What a piece of text is, which decides its colour.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Paint {
    Keyword,
    Text,
    Number,
    Heading,
    /// Comments, hints, types and NULL.
    Faint,
}

impl Paint {
    /// Colours text that goes to the terminal, if it has colours.
    pub(crate) fn apply(self, text: &str) -> String {
        let style = Style::new().force_styling(has_colours());
        let style = match self {
            Self::Keyword => style.green().bold(),
            Self::Text => style.yellow(),
            Self::Number => style.cyan(),
            Self::Heading => style.bold(),
            Self::Faint => style.dim(),
        };
        style.apply_to(text).to_string()
    }
}

/// Returns the command for a setting such as `EDITOR`, which may hold arguments, as in `code -w`.
#[cfg(not(windows))]
pub(crate) fn user_command(setting: &str, file: Option<&Path>) -> Command {
    let mut command = Command::new("/bin/sh");
    command
        .args(["-c", &format!("{setting} \"$@\""), "sh"])
        .args(file);
    command
}

/// Returns the command for a setting such as `EDITOR`, which may hold a quoted path and arguments.
#[cfg(windows)]
pub(crate) fn user_command(setting: &str, file: Option<&Path>) -> Command {
    use std::os::windows::process::CommandExt;
    let file = file.map_or(String::new(), |file| format!(" \"{}\"", file.display()));
    let mut command = Command::new("cmd");
    // With /S, it takes off the outer quotes and no others.
    command.raw_arg(format!("/S /C \"{setting}{file}\""));
    command
}
