//! Where results go: standard output, a file or a pager.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::shell::console::Console;
use crate::shell::failure::Failure;
use crate::shell::terminal;

#[derive(Default)]
pub(crate) struct Destination {
    target: Target,
    has_written: bool,
}

#[derive(Default)]
enum Target {
    #[default]
    StandardOutput,
    File(PathBuf, File),
    /// The pager starts with the first text, so that progress is shown until then.
    PagerToStart,
    Pager(Child),
}

impl Destination {
    /// Creates or empties a file.
    pub(crate) fn file(path: &Path) -> Result<Self, Failure> {
        let file = File::create(path).map_err(|error| unwritable(path, &error))?;
        Ok(Self {
            target: Target::File(path.to_owned(), file),
            has_written: false,
        })
    }

    /// The program that `PAGER` names, or else `less`, or else standard output. Call
    /// [`Self::close`] after the last text.
    pub(crate) fn pager() -> Self {
        Self {
            target: Target::PagerToStart,
            has_written: false,
        }
    }

    /// Whether the text ends up on a terminal.
    pub(crate) fn is_terminal(&self) -> bool {
        !matches!(self.target, Target::File(..)) && io::stdout().is_terminal()
    }

    /// Whether the user may never see text that was written without an error.
    pub(crate) fn is_pager(&self) -> bool {
        matches!(self.target, Target::PagerToStart | Target::Pager(_))
    }

    /// Returns the width that a table must fit, if there is one.
    pub(crate) fn width(&self) -> Option<usize> {
        terminal::width().filter(|_| matches!(self.target, Target::StandardOutput))
    }

    pub(crate) fn has_written(&self) -> bool {
        self.has_written
    }

    /// Writes text, and does not buffer it.
    pub(crate) fn write(&mut self, text: &[u8], console: &Console) -> Result<(), Failure> {
        if text.is_empty() {
            return Ok(());
        }
        self.has_written = true;
        console.hide_progress();
        if matches!(self.target, Target::PagerToStart) {
            self.target = start_pager().map_or(Target::StandardOutput, |pager| {
                console.hold_messages();
                Target::Pager(pager)
            });
        }
        match &mut self.target {
            Target::File(path, file) => file.write_all(text).map_err(|e| unwritable(path, &e)),
            Target::Pager(Child {
                stdin: Some(input), ..
            }) => Ok(input.write_all(text)?),
            _ => {
                let mut out = io::stdout().lock();
                out.write_all(text)?;
                Ok(out.flush()?)
            }
        }
    }

    /// Waits until the user has left the pager, if there is one.
    pub(crate) fn close(self, console: &Console) -> Result<(), Failure> {
        let Target::Pager(mut pager) = self.target else {
            return Ok(());
        };
        let status = pager.wait();
        console.release_messages();
        // These are the codes with which `sh` says that it could not start a program.
        match status?.code() {
            Some(126 | 127) => Err("cannot start the pager: correct or unset PAGER".into()),
            _ => Ok(()),
        }
    }
}

fn start_pager() -> Option<Child> {
    let mut command = match std::env::var("PAGER") {
        Ok(pager) if !pager.trim().is_empty() => terminal::user_command(&pager, None),
        Err(_) if !terminal::is_dumb() => Command::new("less"),
        _ => return None,
    };
    // With these, `less` scrolls sideways, and quits by itself if the text fits the screen.
    if std::env::var_os("LESS").is_none() {
        command.env("LESS", "FSX");
    }
    command.stdin(Stdio::piped()).spawn().ok()
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    format!("cannot write {}: {error}", path.display()).into()
}
