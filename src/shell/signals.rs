//! Ctrl-C and SIGTERM. Either drops the running statement, which then cleans up after itself.

use std::io;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture, Shared};
use tokio::sync::watch;

use super::failure::Failure;
use crate::frontend::lock::lock;

/// How long a statement has to end. A write waits 3 seconds for its replies, and no statement can end
/// while its output is stalled.
const GRACE: Duration = Duration::from_secs(4);

/// The signal that ends the program, once it has come. Each running statement is a receiver.
static ENDING: LazyLock<watch::Sender<Option<Signal>>> = LazyLock::new(Default::default);

/// At the prompt, the Ctrl-C that ends the current input. It is false if none can be received.
static INTERRUPT: Mutex<Option<Shared<BoxFuture<'static, bool>>>> = Mutex::new(None);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Signal {
    Interrupt,
    #[cfg_attr(not(unix), expect(dead_code))]
    Terminate,
}

impl From<Signal> for Failure {
    fn from(signal: Signal) -> Self {
        match signal {
            Signal::Interrupt => Self::Cancelled,
            Signal::Terminate => Self::Terminated,
        }
    }
}

/// Makes SIGTERM end the program in good order. In a script Ctrl-C does so too, where at the prompt
/// it ends only a statement.
pub(crate) fn listen(is_script: bool) -> io::Result<()> {
    let first = first_signal(is_script)?;
    tokio::spawn(async move {
        let signal = first.await;
        let is_idle = !is_script && ENDING.receiver_count() == 0;
        ENDING.send_replace(Some(signal));
        if !is_idle {
            tokio::time::sleep(GRACE).await;
        }
        std::process::exit(Failure::from(signal).exit_code().into());
    });
    Ok(())
}

/// Starts to listen, and returns the wait for SIGTERM, or for Ctrl-C if it `takes_interrupt`.
#[cfg(unix)]
pub(crate) fn first_signal(takes_interrupt: bool) -> io::Result<impl Future<Output = Signal>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    // The prompt's editor would replace a handler that is set before it starts.
    let mut interrupt = takes_interrupt
        .then(|| signal(SignalKind::interrupt()))
        .transpose()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => Signal::Terminate,
            Some(()) = async { interrupt.as_mut()?.recv().await } => Signal::Interrupt,
        }
    })
}

#[cfg(not(unix))]
pub(crate) fn first_signal(takes_interrupt: bool) -> io::Result<impl Future<Output = Signal>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        while interrupt.recv().await.is_some() && !takes_interrupt {}
        Signal::Interrupt
    })
}

/// Listens for Ctrl-C until the prompt's next input. One listener serves all the steps of an input,
/// so that a Ctrl-C between two of them is not lost.
pub(crate) fn listen_during_input() {
    let interrupt = tokio::signal::ctrl_c()
        .map(|it| it.is_ok())
        .boxed()
        .shared();
    // It starts to listen when it is first polled.
    let _ = interrupt.clone().now_or_never();
    *lock(&INTERRUPT) = Some(interrupt);
}

/// Awaits `work`, unless Ctrl-C or SIGTERM comes first.
pub(crate) async fn until_interrupt<T>(
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut receiver = ENDING.subscribe();
    let ending = async { *receiver.wait_for(Option::is_some).await.ok()? };
    let interrupt = lock(&INTERRUPT).clone();
    tokio::select! {
        biased;
        Some(signal) = ending => Err(signal.into()),
        Some(true) = OptionFuture::from(interrupt) => Err(Failure::Cancelled),
        outcome = work => outcome,
    }
}
