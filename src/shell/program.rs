//! The shell from start to end: its threads, its subcommands and its exit status.

use std::ffi::OsString;
use std::io::{IsTerminal, Write};

use clap::CommandFactory;

use super::arguments::{Arguments, Command, accounts};
use super::check;
use super::console::Console;
use super::failure::Failure;
use super::mirror;
use super::prompt;
use super::runner::Shell;
use super::signals;
use super::worker;
use crate::emulator::Emulator;
use crate::frontend::{STACK_BYTES, check_params_are_used, demo, init_session, script_file};

/// Runs the shell with this command line, and returns its exit status. A process can do so once.
/// The caller must have set `COSMOS_DISABLE_IMDS`.
pub fn run_program(command_line: Vec<OsString>) -> u8 {
    let console = Console::start();
    let result = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new()
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, || {
                let runtime = tokio::runtime::Builder::new_multi_thread()
                    .thread_stack_size(STACK_BYTES / 8)
                    .enable_all()
                    .build()?;
                let result = runtime.block_on(run(command_line, &console));
                runtime.shutdown_background();
                result
            });
        thread?
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    // Nothing else flushes it when Python is the program. A closed output has been reported.
    let _ = std::io::stdout().flush();
    match result {
        Ok(()) => 0,
        Err(failure) => {
            console.report(&failure);
            failure.exit_code()
        }
    }
}

/// Runs the subcommand, the scripts or the interactive prompt, as the command line asks.
async fn run(command_line: Vec<OsString>, console: &Console) -> Result<(), Failure> {
    let (arguments, matches) = Arguments::parse_or_exit(command_line);
    match &arguments.command {
        Some(Command::Check(own)) => return check::run(&arguments, own).await,
        Some(Command::Mirror(own)) => return mirror::run(own, console).await,
        Some(Command::Emulator {
            port,
            partitions,
            no_all_versions_feed,
        }) => {
            let emulator = Emulator::start(*port, *partitions).await;
            let emulator = emulator
                .map_err(|error| format!("cannot start the emulator on port {port}: {error}"))?;
            emulator.set_all_versions_feed(!no_all_versions_feed);
            println!(
                "Cosmos DB emulator at {} (it takes any base64 key)",
                emulator.url()
            );
            return Ok(tokio::signal::ctrl_c().await?);
        }
        Some(Command::Worker(own)) => return worker::serve(own).await,
        #[cfg(feature = "server")]
        Some(Command::Serve(own)) => return super::serve::run(own, console).await,
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "cosmos-sql", &mut script);
            return Ok(std::io::stdout().write_all(&script)?);
        }
        None => {}
    }

    let mut scripts = arguments.read_scripts(&matches)?;
    if scripts.is_empty() && !std::io::stdin().is_terminal() {
        scripts.push(script_file::read("-".as_ref())?);
    }
    let emulator = if arguments.demo {
        Some(demo::start().await?)
    } else {
        None
    };
    let accounts = accounts(&[&arguments.account], emulator.as_ref())?;
    let mut shell = Shell::new(&arguments, &accounts, console)?;
    signals::listen(!scripts.is_empty())?;
    let scripts: Vec<&str> = scripts.iter().map(String::as_str).collect();
    if !scripts.is_empty() {
        check_params_are_used(&scripts, shell.params.as_ref())?;
        shell.check_scripts(&scripts).await?;
    }
    let init = init_session(&shell.session, &accounts, &arguments.init);
    if scripts.is_empty() {
        // A handler for Ctrl-C must not be set before the prompt's editor has started.
        init.await?;
        let name = accounts.name().filter(|_| !arguments.demo);
        return prompt::run(shell, name, arguments.demo).await;
    }
    signals::until_interrupt(async { Ok(init.await?) }).await?;
    for text in scripts {
        shell.run_script(text).await?;
    }
    Ok(())
}
