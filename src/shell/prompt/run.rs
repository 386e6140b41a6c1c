//! The prompt's loop: reads input, and runs its statements and commands.

use std::time::Duration;

use super::command::{self, Command, HELP};
use super::confirm::with_question;
use super::describe::Describer;
use super::editor::{Editor, edit_externally};
use super::input::{Step, next_step};
use crate::frontend::escape::escape_controls;
use crate::frontend::names::dotted;
use crate::frontend::script_file;
use crate::frontend::statements::{self, Statement};
use crate::shell::failure::Failure;
use crate::shell::output::Destination;
use crate::shell::runner::{Extent, Planned, Rows, Shell};
use crate::shell::signals::{listen_during_input, until_interrupt};

const DEMO_HINT: &str = "\
This is a demo shop, in memory. Try \\d, or:
  SELECT shipTo.country, sum(total) FROM cosmos.shop.orders GROUP BY 1;";

/// How long the first prompt waits for the names of the containers. They may also arrive later.
const LISTING_WAIT: Duration = Duration::from_secs(1);

/// Reads and runs statements until the user quits. A failed statement is reported, and the prompt
/// continues. `account` is the name of the main account, or of its profile.
pub(crate) async fn run(
    shell: Shell<'_>,
    account: Option<String>,
    is_demo: bool,
) -> Result<(), Failure> {
    let console = shell.console;
    let mut prompt = Prompt {
        editor: Editor::new(&shell.names)?,
        shell,
        account,
        last: None,
        begun: String::new(),
        has_quit: false,
        describer: Describer::default(),
    };
    let mode = if prompt.shell.is_read_only {
        ", read-only"
    } else {
        ""
    };
    let version = env!("CARGO_PKG_VERSION");
    console.print_line(format_args!(
        "cosmos-sql {version}{mode}. Type \\? for help."
    ));
    if is_demo {
        console.print_line(DEMO_HINT);
    }
    // This lists the names for Tab, and reads no documents. If it fails, so will the first
    // statement that needs the account, which then says why.
    let catalog = prompt.shell.session.catalog().clone();
    let listing = tokio::spawn(async move { catalog.refresh().await });
    let _ = tokio::time::timeout(LISTING_WAIT, listing).await;

    while !prompt.has_quit {
        let begun = std::mem::take(&mut prompt.begun);
        let Some(input) = prompt.editor.read(&prompt.label(), &begun)? else {
            break;
        };
        listen_during_input();
        prompt.editor.remember(&input);
        match prompt.run_input(&input).await {
            Ok(()) => {}
            Err(Failure::Terminated) => return Err(Failure::Terminated),
            Err(failure) => console.report(&failure),
        }
    }
    Ok(())
}

struct Prompt<'a> {
    shell: Shell<'a>,
    account: Option<String>,
    editor: Editor,
    last: Option<Last>,
    /// An unfinished statement that a command has interrupted. The next input continues it.
    begun: String,
    has_quit: bool,
    describer: Describer,
}

/// The last statement that was typed.
struct Last {
    sql: String,
    /// Its whole result, if that was kept.
    rows: Option<Rows>,
}

impl Prompt<'_> {
    /// Returns the text of the prompt, which names the main account, and the database that `USE` has
    /// chosen.
    fn label(&self) -> String {
        let (defaults, main) = (self.shell.names.defaults(), "cosmos");
        let is_in_database = self.shell.names.is_cosmos_catalog(&defaults[0]);
        let place = if is_in_database {
            dotted(&defaults)
        } else {
            main.to_owned()
        };
        // Any other catalog has the name of its profile.
        let account = (self.account.as_ref()).filter(|_| !is_in_database || defaults[0] == main);
        let account = account.map_or(String::new(), |name| format!("[{name}] "));
        escape_controls(&format!("{account}{place}> "))
    }

    /// Runs statements and commands until one fails.
    async fn run_input(&mut self, mut input: &str) -> Result<(), Failure> {
        while !self.has_quit {
            let step;
            (step, input) = next_step(input);
            match step {
                Step::Statement(sql)
                | Step::End {
                    unfinished: Some(sql),
                } => {
                    self.run_typed(sql).await?;
                }
                Step::End { unfinished: None } => break,
                Step::Command { line, unfinished } => {
                    let command = command::parse(line);
                    if let Some(sql) = unfinished {
                        if let Ok(Command::Edit | Command::Watch { .. }) = command {
                            self.set_last(sql);
                        } else {
                            self.begun = [sql, std::mem::take(&mut input)].concat();
                        }
                    }
                    self.run_command(command?).await?;
                }
            }
        }
        Ok(())
    }

    fn set_last(&mut self, sql: &str) {
        let sql = sql.trim_end().to_owned();
        self.last = Some(Last { sql, rows: None });
    }

    /// Runs a statement that the user has typed, after asking if it could destroy data.
    async fn run_typed(&mut self, sql: &str) -> Result<(), Failure> {
        self.set_last(sql);
        let planned = self.shell.plan(Statement::alone(sql)).await?;
        let planned = with_question(planned, &self.editor)?;
        let rows = self.run_planned(planned, Extent::FirstRows).await?;
        if let Some(last) = &mut self.last {
            last.rows = rows;
        }
        Ok(())
    }

    async fn run_planned(
        &mut self,
        planned: Planned<'_>,
        extent: Extent,
    ) -> Result<Option<Rows>, Failure> {
        let plan = planned.plan.logical_plan().clone();
        let rows = self.shell.run(planned, extent).await?;
        self.describer.after_running(&plan, &self.shell.names);
        Ok(rows)
    }

    /// Runs statements as a script does: with no questions, and with whole results.
    async fn run_script(&mut self, text: &str) -> Result<(), Failure> {
        self.shell.check_scripts(&[text]).await?;
        for statement in statements::of_script(text) {
            let planned = self.shell.plan(statement).await?;
            self.run_planned(planned, Extent::Whole).await?;
        }
        Ok(())
    }

    async fn run_command(&mut self, command: Command<'_>) -> Result<(), Failure> {
        let (console, shell) = (self.shell.console, &mut self.shell);
        match command {
            Command::Help => console.print_line(HELP),
            Command::Quit => self.has_quit = true,
            Command::Databases => self.run_script("SHOW DATABASES").await?,
            Command::Tables => self.run_script("SHOW TABLES").await?,
            Command::Describe(name) => self.describer.describe(name, shell).await?,
            Command::All => self.show_all().await?,
            Command::Rows(rows) => shell.max_rows = rows,
            Command::Documents(setting) => {
                shell.shows_documents = setting.unwrap_or(!shell.shows_documents);
                let state = if shell.shows_documents { "on" } else { "off" };
                console.print_line(format_args!("Indented JSON is {state}."));
            }
            Command::Format(format) => (shell.format, shell.shows_documents) = (format, false),
            Command::Output(None) => shell.destination = Destination::default(),
            Command::Output(Some(path)) => {
                shell.destination = Destination::file(&path)?;
                console.print_line(format_args!("Results go to {}, until \\o.", path.display()));
            }
            Command::Edit => self.edit().await?,
            Command::Include(path) => self.run_script(&script_file::read(&path)?).await?,
            Command::Watch { interval, times } => self.watch(interval, times).await?,
        }
        Ok(())
    }

    /// Opens the last statement in the user's editor, and runs what is saved.
    async fn edit(&mut self) -> Result<(), Failure> {
        let text = self.last.as_ref().map(|last| {
            // A semicolon at the end of a comment would not count.
            let is_commented = last
                .sql
                .lines()
                .last()
                .is_some_and(|line| line.contains("--"));
            format!("{}{};", last.sql, if is_commented { "\n" } else { "" })
        });
        let Some(edited) = edit_externally(&text.unwrap_or_default())? else {
            self.shell
                .console
                .print_line("Nothing was saved, so nothing is run.");
            return Ok(());
        };
        self.editor.remember(&edited);
        for statement in statements::split(&edited) {
            self.run_typed(statement).await?;
        }
        Ok(())
    }

    /// Plans the last statement again for `command`. It fails unless that is a query.
    async fn plan_again<'s>(&self, sql: &'s str, command: &str) -> Result<Planned<'s>, Failure> {
        let planned = self.shell.plan(Statement::alone(sql)).await?;
        if !planned.plan.effects().only_reads() {
            planned.progress.stop();
            return Err(format!(
                "{command} repeats only a query, and the last statement is not one"
            )
            .into());
        }
        Ok(planned)
    }

    fn last_sql(&self, command: &str) -> Result<String, Failure> {
        let sql = self.last.as_ref().map(|last| last.sql.clone());
        Ok(sql.ok_or_else(|| format!("{command} repeats the last query: run one first"))?)
    }

    /// Shows the whole of the last result: from memory if it was kept, and in a pager on a
    /// terminal.
    async fn show_all(&mut self) -> Result<(), Failure> {
        if !self.shell.destination.is_terminal() {
            return self.print_all().await;
        }
        let screen = std::mem::replace(&mut self.shell.destination, Destination::pager());
        let outcome = self.print_all().await;
        std::mem::replace(&mut self.shell.destination, screen).close(self.shell.console)?;
        outcome
    }

    async fn print_all(&mut self) -> Result<(), Failure> {
        if let Some(rows) = self.last.as_ref().and_then(|last| last.rows.as_ref()) {
            return self.shell.print(rows);
        }
        let sql = self.last_sql("\\all")?;
        let planned = self.plan_again(&sql, "\\all").await?;
        self.shell.run(planned, Extent::Whole).await.map(drop)
    }

    /// Repeats the last query until Ctrl-C, an error or the last of `times` runs.
    async fn watch(&mut self, interval: Duration, times: Option<u64>) -> Result<(), Failure> {
        let sql = self.last_sql("\\watch")?;
        let usage_before = self.shell.session.usage();
        self.set_last(&sql);
        for run in 1..=times.unwrap_or(u64::MAX) {
            if run > 1 {
                let pause = async {
                    tokio::time::sleep(interval).await;
                    Ok(())
                };
                until_interrupt(pause).await?;
            }
            let planned = self.plan_again(&sql, "\\watch").await?;
            let rows = self.shell.run(planned, Extent::FirstRows).await?;
            let sql = sql.clone();
            self.last = Some(Last { sql, rows });
            self.shell.console.print_line(format_args!(
                "Run {run} at {}, {:.1} RU in all. Every {} s, until {}.",
                chrono::Local::now().format("%H:%M:%S"),
                self.shell
                    .session
                    .usage()
                    .since(usage_before)
                    .request_charge,
                interval.as_secs_f64(),
                times.map_or("Ctrl-C".to_owned(), |times| format!("run {times}"))
            ));
        }
        Ok(())
    }
}
