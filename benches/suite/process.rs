//! Starts this program as a child process in a given role, and measures its time and memory.

use std::process::Stdio;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::error::Result;
use crate::role::Role;

/// The rows, time and memory of one run of a job.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Measurement {
    pub rows: usize,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub peak_megabytes: f64,
}

impl std::fmt::Display for Measurement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            rows,
            seconds,
            cpu_seconds,
            peak_megabytes,
        } = self;
        write!(
            f,
            "{rows:>9} rows {seconds:>7.3} s {cpu_seconds:>7.3} s CPU {peak_megabytes:>5.0} MB"
        )
    }
}

/// Runs a job that returns its number of rows, and prints its `Measurement` as JSON for the parent
/// process.
pub async fn measure(job: impl Future<Output = Result<usize>>) -> Result {
    let started = Instant::now();
    let rows = Box::pin(job).await?;
    let seconds = started.elapsed().as_secs_f64();
    let (cpu_seconds, peak_megabytes) = cpu_and_memory()?;
    println!(
        "{}",
        serde_json::to_string(&Measurement {
            rows,
            seconds,
            cpu_seconds,
            peak_megabytes
        })?
    );
    Ok(())
}

/// Returns this process's seconds of CPU, and its peak memory in megabytes.
#[cfg(unix)]
fn cpu_and_memory() -> Result<(f64, f64)> {
    use nix::sys::resource::{UsageWho, getrusage};
    use nix::sys::time::TimeValLike;
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    let cpu_seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
    // On Linux, `max_rss` starts at the parent's peak, so it is only the fallback for macOS, where
    // its unit is bytes.
    Ok((
        cpu_seconds,
        peak_resident_bytes(std::process::id()).unwrap_or(usage.max_rss() as f64) / 1e6,
    ))
}

#[cfg(not(unix))]
fn cpu_and_memory() -> Result<(f64, f64)> {
    Err("the benchmarks measure CPU and memory only on Unix".into())
}

/// Returns a process's peak resident memory from `/proc`, or `None` where there is none.
pub fn peak_resident_bytes(process_id: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process_id}/status")).ok()?;
    let kilobytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(kilobytes.parse::<f64>().ok()? * 1024.0)
}

/// Starts a child process and waits for its first line of output. Returns the process, which is
/// killed when it is dropped, and that line.
pub async fn start(role: &Role) -> Result<(Child, String)> {
    let mut command = Command::new(std::env::current_exe()?);
    let mut child = command
        .arg("--as")
        .arg(serde_json::to_string(role)?)
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()?;
    let mut lines = BufReader::new(child.stdout.take().ok_or("no output")?).lines();
    Ok((
        child,
        lines
            .next_line()
            .await?
            .ok_or_else(|| format!("{role:?} failed"))?,
    ))
}

/// Runs a job `runs` times, and prints and returns the run with the median time. It fails unless
/// every run reports `rows` rows.
pub async fn median(label: &str, role: &Role, rows: usize, runs: usize) -> Result<Measurement> {
    let mut measurements: Vec<Measurement> = Vec::new();
    for _ in 0..runs {
        measurements.push(serde_json::from_str(&start(role).await?.1)?);
    }
    if let Some(wrong) = measurements
        .iter()
        .find(|measurement| measurement.rows != rows)
    {
        return Err(format!("{label} gave {} rows, not {rows}", wrong.rows).into());
    }
    measurements.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    println!("{label:<56}{}", measurements[runs / 2]);
    Ok(measurements[runs / 2])
}
