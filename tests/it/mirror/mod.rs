//! Mirrors. Other Delta readers judge their tables in `python/tests/test_mirrors.py`.

mod costs;
mod helpers;
mod own_name;
mod property;
mod reading;
mod service;
#[cfg(unix)]
mod shell;
mod storage;
