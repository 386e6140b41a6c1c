//! Runs the `cosmos-sql` binary as a child process.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// Returns a `cosmos-sql` command with piped output. It inherits no environment variable, so it
/// cannot reach the developer's own account. Its process is killed when it is dropped.
pub fn shell_without_account() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cosmos-sql"));
    command
        .env_clear()
        .env("COSMOS_DISABLE_IMDS", "1")
        .kill_on_drop(true)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// The exit code and the output of a process that has ended.
pub struct ProcessOutput {
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command, and waits for it to exit.
pub async fn run_to_exit(command: &mut Command) -> ProcessOutput {
    let output = command.output().await.unwrap();
    ProcessOutput {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Sends a process the signal of Ctrl-C.
#[cfg(unix)]
pub fn interrupt(process: &Child) {
    send_signal(process, nix::sys::signal::SIGINT);
}

#[cfg(unix)]
pub fn send_signal(process: &Child, signal: nix::sys::signal::Signal) {
    let pid = nix::unistd::Pid::from_raw(process.id().unwrap() as i32);
    nix::sys::signal::kill(pid, signal).unwrap();
}

/// A running `cosmos-sql worker`, `serve` or `emulator`.
pub struct Server {
    /// The loopback address that it listens on.
    pub url: String,
    pub process: Child,
}

/// Starts such a command on a free port, and waits for it to print its URL.
pub async fn start_server(command: &mut Command) -> Server {
    let mut process = command.args(["--port", "0"]).spawn().unwrap();
    let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
    let first_line = lines.next_line().await.unwrap().unwrap();
    let url = first_line
        .split(' ')
        .find(|word| word.contains("127.0.0.1:"))
        .unwrap()
        .to_owned();
    Server { url, process }
}
