//! The built shell, as a child process.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::{KEY, World};

/// With nothing of the caller's environment that could name an account.
pub fn bare_shell() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cosmos-sql"));
    command
        .env_clear()
        .env("COSMOS_DISABLE_IMDS", "1")
        .kill_on_drop(true);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub struct Finished {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

pub async fn finish(command: &mut Command) -> Finished {
    let output = command.output().await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished {
        code: output.status.code(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub struct Server {
    pub url: String,
    pub process: Child,
}

/// Starts a subcommand that prints its URL first.
pub async fn serve(command: &mut Command) -> Server {
    let mut process = command.args(["--port", "0"]).spawn().unwrap();
    let line = BufReader::new(process.stdout.take().unwrap())
        .lines()
        .next_line()
        .await
        .unwrap()
        .unwrap();
    Server {
        url: line
            .split(' ')
            .find(|word| word.starts_with("http://127.0.0.1:"))
            .unwrap()
            .to_owned(),
        process,
    }
}

impl World {
    pub fn shell(&self) -> Command {
        let mut command = bare_shell();
        command
            .env("COSMOS_ENDPOINT", &self.proxy.url)
            .env("COSMOS_KEY", KEY);
        command
    }

    pub async fn workers(&self, count: usize) -> Vec<Server> {
        futures::future::join_all(
            (0..count).map(|_| async { serve(self.shell().arg("worker")).await }),
        )
        .await
    }
}
