//! Runs the `cosmos-sql` prompt on a pseudo-terminal.
//!
//! Nothing here is timed. Each step waits for the text that shows that the shell is ready for the
//! next, and the time limit only ends a test that would otherwise hang.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use nix::pty::{Winsize, openpty};
use tokio::process::{Child, Command};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::folder::TempFolder;

const TIME_LIMIT: Duration = Duration::from_secs(60);
/// The line editor turns bracketed paste on when it starts to read, and off when it has read.
const STARTS_READING: &str = "\x1b[?2004h";
const STOPS_READING: &str = "\x1b[?2004l";

/// A running shell, and the other end of its terminal.
pub struct Terminal {
    pub process: Child,
    /// The shell's home and working folder.
    pub home: TempFolder,
    keyboard: File,
    screen: UnboundedReceiver<Vec<u8>>,
    unread: Vec<u8>,
}

impl Terminal {
    pub const WIDTH: usize = 80;

    /// Starts a shell, and waits for its first prompt.
    pub async fn open(command: &mut Command) -> Self {
        let mut terminal = Self::start(command);
        terminal.read_until(STARTS_READING).await;
        terminal
    }

    /// Starts a shell with its input and both its outputs on a new terminal.
    pub fn start(command: &mut Command) -> Self {
        let size = Winsize {
            ws_row: 24,
            ws_col: Self::WIDTH as u16,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        let (pty, home) = (openpty(&size, None).unwrap(), TempFolder::new());
        // Unlike the originals, these copies are not inherited by the processes of other tests.
        let copy = |end: &OwnedFd| File::from(end.try_clone().unwrap());
        let (keyboard, mut output, device) =
            (copy(&pty.master), copy(&pty.master), copy(&pty.slave));
        drop(pty);
        command
            .env("HOME", home.path(""))
            .current_dir(home.path(""))
            .stdin(device.try_clone().unwrap())
            .stdout(device.try_clone().unwrap())
            .stderr(device);
        // The shell must get this terminal as its own, or it would use that of the test runner.
        // SAFETY: both calls are safe between fork and exec.
        unsafe {
            command.pre_exec(|| {
                nix::unistd::setsid()?;
                nix::errno::Errno::result(nix::libc::ioctl(0, nix::libc::TIOCSCTTY as _, 0))?;
                Ok(())
            });
        }
        let (sender, screen) = unbounded_channel();
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut buffer)
                && sender.send(buffer[..length].to_vec()).is_ok()
            {}
        });
        Self {
            process: command.spawn().unwrap(),
            home,
            keyboard,
            screen,
            unread: Vec::new(),
        }
    }

    pub fn press(&mut self, keys: &str) {
        self.keyboard.write_all(keys.as_bytes()).unwrap();
    }

    /// Types keys and Enter. Returns what the shell prints, without escape sequences, until it
    /// reads again.
    pub async fn enter(&mut self, keys: &str) -> String {
        self.press(&format!("{keys}\r"));
        self.read_until(STOPS_READING).await;
        self.read_to_prompt().await
    }

    /// Returns what the shell prints, without escape sequences, until it reads again.
    pub async fn read_to_prompt(&mut self) -> String {
        let text = self.read_until(STARTS_READING).await;
        console::strip_ansi_codes(&text).trim_start().to_owned()
    }

    /// Returns the output up to and including `end`, with its escape sequences.
    pub async fn read_until(&mut self, end: &str) -> String {
        let deadline = tokio::time::Instant::now() + TIME_LIMIT;
        loop {
            let mut windows = self.unread.windows(end.len());
            if let Some(at) = windows.position(|window| window == end.as_bytes()) {
                let read: Vec<u8> = self.unread.drain(..at + end.len()).collect();
                return String::from_utf8(read).unwrap().replace("\r\n", "\n");
            }
            match tokio::time::timeout_at(deadline, self.screen.recv()).await {
                Ok(Some(bytes)) if deadline.elapsed().is_zero() => self.unread.extend(bytes),
                _ => {
                    let last = &self.unread[self.unread.len().saturating_sub(2000)..];
                    panic!("no {end:?} in {:?}", String::from_utf8_lossy(last));
                }
            }
        }
    }

    /// Returns the entries of the history file, in which a line break is written as `\n`.
    pub fn history(&self) -> Vec<String> {
        let file = self.home.read(".cosmos_sql_history");
        file.lines().skip(1).map(str::to_owned).collect()
    }
}
