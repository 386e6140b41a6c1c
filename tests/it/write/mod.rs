//! Tests of `INSERT` and `COPY` into a container.

mod batches;
mod cost_cap;
mod helpers;
mod input;
mod retries;
mod statements;
