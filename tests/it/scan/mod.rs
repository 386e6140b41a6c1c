//! Tests of the requests that a scan sends to the service.

mod execution;
mod pushdown;
mod routing;
