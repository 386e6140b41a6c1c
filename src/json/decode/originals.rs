//! Builds the columns of original JSON. Values are copied without parsing, so they keep their exact
//! text.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryBuilder, StringArray};

use super::layout::{Output, Source};
use super::scalar::cast_if_needed;
use crate::error::Result;
use crate::json::documents::{find, push_address};
use crate::json::encode::close_bracket;
use crate::json::names::{FEED_PREFIX, is_metadata_property};
use crate::json::path::Path;
use crate::json::raw;

/// Builds an array for each output that is original JSON, in the order of `outputs`.
pub(super) fn arrays(
    outputs: &[Output],
    documents: &[&[u8]],
    key_paths: &[Path],
) -> Result<Vec<ArrayRef>> {
    let outputs: Vec<&Output> = outputs
        .iter()
        .filter(|output| output.source.is_original())
        .collect();
    let sources: Vec<&Source> = outputs.iter().map(|output| &output.source).collect();
    // Each requested top-level property gets a slot, so that one scan of a document finds them all.
    let mut slots: HashMap<&str, usize> = HashMap::new();
    let mut slot_of = |name| {
        let next = slots.len();
        *slots.entry(name).or_insert(next)
    };
    let source_slots: Vec<Option<usize>> = sources
        .iter()
        .map(|source| Some(slot_of(source.stored_path()?.0.first()?.as_str())))
        .collect();

    let all_bytes: usize = documents.iter().map(|document| document.len()).sum();
    let builder = |slot: &Option<usize>| {
        BinaryBuilder::with_capacity(documents.len(), if slot.is_none() { all_bytes } else { 0 })
    };
    let mut columns: Vec<BinaryBuilder> = source_slots.iter().map(builder).collect();
    let (mut found, mut buffer) = (vec![None; slots.len()], Vec::new());
    for document in documents {
        found.fill(None);
        for member in raw::members(if slots.is_empty() { b"" } else { document }) {
            if let Some(slot) = slots.get(member.name().as_ref()) {
                found[*slot] = Some(member.value);
            }
        }
        for ((source, slot), column) in sources.iter().zip(&source_slots).zip(&mut columns) {
            match source {
                Source::Original(path) => {
                    let top = slot.and_then(|slot| found[slot]);
                    column.append_option(top.and_then(|top| find(top, &path.0[1..])));
                }
                Source::RawBody => column.append_value(document),
                Source::AddressAndDocument => {
                    buffer.clear();
                    push_address(document, key_paths, &mut buffer);
                    buffer.push(b'\n');
                    buffer.extend_from_slice(document);
                    column.append_value(&buffer);
                }
                _ => {
                    buffer.clear();
                    push_own_properties(document, &mut buffer);
                    column.append_value(&buffer);
                }
            }
        }
    }
    let finish = |(mut column, output): (BinaryBuilder, &Output)| {
        cast_if_needed(
            Arc::new(StringArray::try_from_binary(column.finish())?),
            output.field.data_type(),
        )
    };
    columns.into_iter().zip(outputs).map(finish).collect()
}

/// Appends a document without the metadata that the service and this crate have added to it.
fn push_own_properties(document: &[u8], out: &mut Vec<u8>) {
    out.push(b'{');
    let is_added = |name: &str| is_metadata_property(name) || name.starts_with(FEED_PREFIX);
    for member in raw::members(document) {
        if !(member.may_be_reserved() && is_added(&member.name())) {
            member.copy_to(out);
        }
    }
    close_bracket(out, b'}');
}
