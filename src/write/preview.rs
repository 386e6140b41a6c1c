//! Turns the writes of a dry run into the rows of a `PREVIEW`.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;

use super::dry_run::UnsentWrite;
use crate::cosmos::OperationType;
use crate::json::encode::close_bracket;
use crate::json::text::push_compact;
use crate::json::{PATCH_TRACKING, SYSTEM_PROPERTIES, raw};

/// The columns of a preview. The last three hold JSON.
pub(crate) static COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
    let text = |name, is_nullable| Field::new(name, DataType::Utf8, is_nullable);
    Arc::new(Schema::new(vec![
        text("action", false),
        text("id", false),
        text("partition_key", false),
        text("before", true),
        text("after", true),
    ]))
});

pub(super) fn to_batch(writes: &[UnsentWrite]) -> Result<RecordBatch> {
    let column = |text: fn(&UnsentWrite) -> Option<String>| -> ArrayRef {
        Arc::new(writes.iter().map(text).collect::<StringArray>())
    };
    let columns = vec![
        column(|write| Some(action(write).to_owned())),
        column(|write| Some(write.job.address.id.clone())),
        column(|write| Some(write.job.address.key_json.clone())),
        column(|write| write.job.before().map(|document| shown(document))),
        column(|write| write.after.as_deref().map(shown)),
    ];
    Ok(RecordBatch::try_new(Arc::clone(&COLUMNS), columns)?)
}

fn action(UnsentWrite { job, .. }: &UnsentWrite) -> &'static str {
    match job.operation.operation_type {
        OperationType::Create => "insert",
        OperationType::Delete => "delete",
        _ if job.overwrites() => "replace",
        _ => "update",
    }
}

/// Returns a document on one line, without what the service and the retries of a patch add to it.
fn shown(document: &[u8]) -> String {
    let mut own = vec![b'{'];
    for member in raw::members(document) {
        let name = member.name();
        if name != PATCH_TRACKING && !SYSTEM_PROPERTIES.contains(&name.as_ref()) {
            member.copy_to(&mut own);
        }
    }
    close_bracket(&mut own, b'}');
    let mut compact = Vec::with_capacity(own.len());
    push_compact(&own, &mut compact);
    String::from_utf8_lossy(&compact).into_owned()
}
