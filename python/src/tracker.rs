//! Collects the cost and the warnings of one result, apart from those of other threads' results.

use std::time::Duration;

use datafusion_cosmosdb::{Usage, UsageMeter, frontend};
use pyo3::prelude::*;
use pyo3::types::PyDict;

/// The cost and the waiting warnings of the tasks that it tracks.
#[pyclass(frozen, skip_from_py_object, module = "datafusion_cosmosdb._native")]
#[derive(Default)]
pub struct Tracker {
    pub meter: UsageMeter,
}

#[pymethods]
impl Tracker {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn usage<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        usage_fields(py, self.meter.usage())
    }

    fn take_warnings(&self) -> Vec<String> {
        self.meter.take_warnings()
    }

    fn progress_line(&self, rows: usize, elapsed: Duration) -> String {
        frontend::progress_line(rows, elapsed, self.meter.usage())
    }
}

/// Returns the fields of Python's `Usage`.
pub fn usage_fields(py: Python<'_>, usage: Usage) -> PyResult<Bound<'_, PyDict>> {
    let fields = PyDict::new(py);
    fields.set_item("request_charge", usage.request_charge)?;
    fields.set_item("estimated_write_charge", usage.estimated_write_charge)?;
    fields.set_item("throttled", usage.throttled)?;
    for (name, count) in [
        ("requests", usage.requests),
        ("documents_read", usage.documents_read),
        ("documents_loaded", usage.documents_loaded),
        ("bytes_read", usage.bytes_read),
        ("documents_written", usage.documents_written),
        ("documents_created", usage.documents_created),
        ("documents_replaced", usage.documents_replaced),
        ("documents_updated", usage.documents_updated),
        ("documents_deleted", usage.documents_deleted),
        ("documents_unconfirmed", usage.documents_unconfirmed),
    ] {
        fields.set_item(name, count)?;
    }
    Ok(fields)
}
