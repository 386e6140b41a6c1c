//! The lines of an undo file: one for each write, and some that list writes which were not applied.

use bytes::Bytes;

use crate::json::documents::{id_of, member, parse, text_member};
use crate::json::encode::close_bracket;
use crate::json::raw;
use crate::json::text::push_json;
use crate::write::job::Job;
use crate::write::patch::{Change, PatchAction};
use crate::write::versions::{Effect, patched, push_without_system_properties};

/// The names of the operations that a patch request can have. They are part of the format.
const ACTIONS: [(&str, PatchAction); 4] = [
    ("add", PatchAction::Add),
    ("set", PatchAction::Set),
    ("replace", PatchAction::Replace),
    ("remove", PatchAction::Remove),
];

/// One line of an undo file.
pub(in crate::write) enum Line {
    Write(Record),
    /// The numbers of earlier records whose writes are known not to have been applied.
    NotApplied(Vec<u64>),
}

/// A write, with its document before and after. `None` means that there is none.
pub(in crate::write) struct Record {
    pub(in crate::write) number: u64,
    pub(in crate::write) id: String,
    pub(in crate::write) key_json: String,
    pub(in crate::write) before: Option<Bytes>,
    pub(in crate::write) after: Option<Bytes>,
}

/// Appends the line for a job's current step. A patch is saved in place of its result, which is
/// smaller and quicker.
pub(super) fn push_write(number: u64, job: &Job, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(br#"{"number":"#);
    push_json(&number, out);
    out.extend_from_slice(br#","id":"#);
    push_json(&job.address.id, out);
    out.extend_from_slice(br#","key":"#);
    out.extend_from_slice(job.address.key_json.as_bytes());
    out.extend_from_slice(br#","before":"#);
    match job.before() {
        Some(document) => push_without_system_properties(document, out),
        None => out.extend_from_slice(b"null"),
    }
    match job.effect() {
        Effect::Deletes => out.extend_from_slice(br#","after":null"#),
        Effect::Stores(document) => {
            out.extend_from_slice(br#","after":"#);
            out.extend_from_slice(document);
        }
        Effect::Patches(_) => {
            out.extend_from_slice(br#","patch":"#);
            out.extend_from_slice(&job.operation.body);
        }
    }
    // In JSON, a line break can only be white space.
    let line = &mut out[start..];
    if memchr::memchr2(b'\n', b'\r', line).is_some() {
        for byte in line.iter_mut().filter(|byte| b"\n\r".contains(byte)) {
            *byte = b' ';
        }
    }
    out.extend_from_slice(b"}\n");
}

pub(super) fn push_not_applied(numbers: &[u64], out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"notApplied":"#);
    push_json(numbers, out);
    close_bracket(out, b'}');
    out.push(b'\n');
}

/// Parses a line of `file`, or returns `None` if it is damaged.
pub(in crate::write) fn parse_line(file: &Bytes, line: &[u8]) -> Option<Line> {
    let members: Vec<_> = raw::members(line).collect();
    let member = |name| Some(members.iter().find(|it| it.is_named(name))?.value);
    if let Some(numbers) = member("notApplied") {
        return parse(numbers).ok().map(Line::NotApplied);
    }
    let id: String = parse(member("id")?).ok()?;
    let document = |json: &[u8]| match json {
        b"null" => Some(None),
        json => (id_of(json)? == id).then(|| Some(file.slice_ref(json))),
    };
    let before = document(member("before")?)?;
    let after = match member("patch") {
        Some(patch) => Some(patched(before.as_ref()?, &parse_patch(file, patch)?).ok()?),
        None => document(member("after")?)?,
    };
    Some(Line::Write(Record {
        number: parse(member("number")?).ok()?,
        key_json: std::str::from_utf8(member("key")?).ok()?.to_owned(),
        id,
        before,
        after,
    }))
}

/// Parses the body of a patch request.
fn parse_patch(file: &Bytes, body: &[u8]) -> Option<Vec<Change>> {
    let change = |operation| {
        let name = text_member(operation, "op")?;
        Some(Change {
            action: ACTIONS.iter().find(|(known, _)| *known == name)?.1,
            path: text_member(operation, "path")?,
            value: file.slice_ref(member(operation, "value").unwrap_or_default()),
        })
    };
    raw::items(member(body, "operations")?)
        .map(change)
        .collect()
}
