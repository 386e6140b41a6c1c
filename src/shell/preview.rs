//! Shows the result of a `PREVIEW`: its counts, and on a terminal only the properties that change.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use indicatif::HumanCount;
use serde_json::value::RawValue;

use crate::frontend::names::quoted;
use crate::frontend::summary::counted;

const ACTIONS: [&str; 4] = ["insert", "replace", "update", "delete"];
/// The positions of a preview's columns. Those before `BEFORE` name the document.
const ACTION: usize = 0;
const BEFORE: usize = 3;
const AFTER: usize = 4;
/// Stands for a property that a version of the document does not have.
const ABSENT: &str = "(absent)";

/// The rows of one preview so far.
pub(crate) struct Preview {
    counts: [u64; ACTIONS.len()],
    /// Whether one column of changes takes the place of `before` and `after`.
    shows_changes: bool,
}

impl Preview {
    pub(crate) fn new(shows_changes: bool) -> Self {
        Self {
            counts: Default::default(),
            shows_changes,
        }
    }

    /// Returns the columns that are shown.
    pub(crate) fn schema(&self, columns: &SchemaRef) -> SchemaRef {
        if !self.shows_changes {
            return Arc::clone(columns);
        }
        let changes = Arc::new(Field::new("changes", DataType::Utf8, true));
        Arc::new(Schema::new(
            [&columns.fields()[..BEFORE], &[changes]].concat(),
        ))
    }

    /// Counts the rows of a batch, and returns them as they are shown.
    pub(crate) fn take(&mut self, batch: RecordBatch) -> Result<RecordBatch, ArrowError> {
        let texts = |at: usize| batch.column(at).as_string::<i32>().iter();
        for (count, action) in self.counts.iter_mut().zip(ACTIONS) {
            *count += texts(ACTION).filter(|it| *it == Some(action)).count() as u64;
        }
        if !self.shows_changes {
            return Ok(batch);
        }
        let changes = (texts(BEFORE).zip(texts(AFTER))).map(|versions| match versions {
            (Some(before), Some(after)) => Some(changes(before, after)),
            (before, after) => before.or(after).map(str::to_owned),
        });
        let changes: ArrayRef = Arc::new(changes.collect::<StringArray>());
        let columns = [&batch.columns()[..BEFORE], &[changes]].concat();
        RecordBatch::try_new(self.schema(batch.schema_ref()), columns)
    }

    /// Says what the statement would do, such as `would update 2 documents, delete 1`.
    pub(crate) fn outcome(&self, write_charge: f64) -> String {
        let mut counts = (ACTIONS.iter().zip(self.counts)).filter(|(_, count)| *count > 0);
        let Some((action, count)) = counts.next() else {
            return "would change no documents; previewed".to_owned();
        };
        let others: String = counts
            .map(|(action, count)| format!(", {action} {}", HumanCount(count)))
            .collect();
        format!(
            "would {action} {}{others}, for about {write_charge:.0} RU; previewed",
            counted(count, "document")
        )
    }
}

/// Lists the properties in which two versions of a document differ.
fn changes(before: &str, after: &str) -> String {
    let mut found = Vec::new();
    add_changes("", before, after, &mut found);
    if found.is_empty() {
        return "(none)".to_owned();
    }
    found.join(", ")
}

fn add_changes(path: &str, before: &str, after: &str, found: &mut Vec<String>) {
    if before == after {
        return;
    }
    let members = |json| serde_json::from_str::<BTreeMap<String, &RawValue>>(json).ok();
    let Some((old, new)) = members(before).zip(members(after)) else {
        return found.push(format!("{path}: {before} -> {after}"));
    };
    let added = new.keys().filter(|name| !old.contains_key(*name));
    for name in old.keys().chain(added) {
        let separator = if path.is_empty() { "" } else { "." };
        let [before, after] = [&old, &new].map(|it| it.get(name).map_or(ABSENT, |json| json.get()));
        let path = format!("{path}{separator}{}", quoted(name));
        add_changes(&path, before, after, found);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_properties_that_differ_are_listed() {
        let before = r#"{"id":"1","a":{"b":1,"c":[1]},"gone":null,"n":"2"}"#;
        let after = r#"{"n":2,"id":"1","a":{"b":1,"c":[2]},"new one":true}"#;
        assert_eq!(
            changes(before, after),
            r#"a.c: [1] -> [2], gone: null -> (absent), n: "2" -> 2, "new one": (absent) -> true"#
        );
        assert_eq!(changes(before, before), "(none)");
    }
}
