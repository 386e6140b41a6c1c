//! Holds a batch of documents as unparsed bytes, and looks up properties in a document's text.

use bytes::Bytes;
use jiter::{Jiter, JiterError, JiterResult, Peek};

use super::cursor::{ARRAY, Cursor, OBJECT};
use super::path::Path;
use super::raw;
use super::repair::{BadBytes, is_utf8, repaired};
use super::text::{push_json, push_number, without_lone_surrogates};
use crate::error::{Error, Result};

/// A batch of JSON documents that have not been parsed.
#[derive(Debug, Clone)]
pub(crate) enum Documents {
    /// A response body: an object whose member `Documents` is the array of documents.
    Page(Bytes),
    /// Separate documents, each of which is one JSON value.
    Items(Vec<Bytes>),
}

impl From<JiterError> for Error {
    fn from(error: JiterError) -> Self {
        Self::Data(format!("the JSON cannot be read: {error}"))
    }
}

impl Documents {
    pub(crate) fn from_values<'a>(values: impl IntoIterator<Item = &'a serde_json::Value>) -> Self {
        Self::Items(
            values
                .into_iter()
                .map(|value| value.to_string().into())
                .collect(),
        )
    }

    /// The size of the JSON text in bytes.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Page(page) => page.len(),
            Self::Items(items) => items.iter().map(Bytes::len).sum(),
        }
    }

    /// Calls `visit` with a cursor at the start of each document. `visit` must consume the
    /// document.
    pub(super) fn for_each<'a, E: From<JiterError> + From<Error>>(
        &'a self,
        mut visit: impl FnMut(&mut Cursor<'a>, Peek) -> Result<(), E>,
    ) -> Result<(), E> {
        let page = match self {
            Self::Page(page) => page,
            Self::Items(items) => {
                return items.iter().try_for_each(|item| {
                    let mut json = Cursor::new(item);
                    let peek = json.peek()?;
                    visit(&mut json, peek)?;
                    Ok(json.finish()?)
                });
            }
        };
        let (mut json, mut has_documents) = (Cursor::new(page), false);
        let mut member = json.first_entry(OBJECT)?;
        while member.is_some() {
            let mut name = Vec::new();
            json.name(&mut name)?;
            if name == b"Documents" {
                has_documents = true;
                let mut next = json.first_entry(ARRAY)?;
                while let Some(peek) = next {
                    visit(&mut json, peek)?;
                    next = json.next_entry(ARRAY)?;
                }
            } else {
                json.parse(Jiter::next_skip)?;
            }
            member = json.next_entry(OBJECT)?;
        }
        json.finish()?;
        if has_documents {
            Ok(())
        } else {
            Err(missing_documents_error().into())
        }
    }

    /// Returns the text of each document. A page is validated, and its unpaired surrogates are
    /// replaced.
    pub(crate) fn split(&self) -> Result<Vec<Bytes>> {
        let repaired = self.repair_surrogates();
        let page = match repaired.as_ref().unwrap_or(self) {
            Self::Page(page) => page,
            Self::Items(items) => return Ok(items.clone()),
        };
        let mut items = Vec::new();
        repaired.as_ref().unwrap_or(self).for_each(|json, peek| {
            items.push(page.slice_ref(json.skip(peek)?));
            Ok::<_, Error>(())
        })?;
        Ok(items)
    }

    /// Returns the text of each document exactly as it was received, without validation or repair.
    pub(crate) fn split_raw(&self) -> Result<Vec<&[u8]>> {
        match self {
            Self::Items(items) => Ok(items.iter().map(|item| &item[..]).collect()),
            Self::Page(page) => {
                let array =
                    raw::text_from_member(page, "Documents").ok_or_else(missing_documents_error)?;
                raw::complete_items(array).ok_or_else(|| {
                    Error::Data("the service's reply ends inside its Documents".to_owned())
                })
            }
        }
    }

    pub(crate) fn parse(&self) -> Result<Vec<serde_json::Value>> {
        self.split()?.iter().map(|item| parse(item)).collect()
    }

    /// Returns a copy with each unpaired surrogate replaced by U+FFFD, or `None` if there are none.
    pub(crate) fn repair_surrogates(&self) -> Option<Self> {
        match self {
            Self::Page(page) => Some(Self::Page(without_lone_surrogates(page)?.into())),
            Self::Items(items) => {
                items
                    .iter()
                    .find_map(|item| without_lone_surrogates(item))?;
                let repair =
                    |item: &Bytes| without_lone_surrogates(item).map_or(item.clone(), Into::into);
                Some(Self::Items(items.iter().map(repair).collect()))
            }
        }
    }

    /// Returns a copy whose strings are valid JSON, or `None` if these are. Bytes that are not UTF-8
    /// become U+FFFD.
    pub(crate) fn repair_strings(&self) -> Option<Self> {
        let repair = |json: &Bytes| repaired(json, BadBytes::Replace).map(Bytes::from);
        match self {
            Self::Page(page) => repair(page).map(Self::Page),
            Self::Items(items) => {
                items.iter().find_map(repair)?;
                let repair = |item: &Bytes| repair(item).unwrap_or_else(|| item.clone());
                Some(Self::Items(items.iter().map(repair).collect()))
            }
        }
    }

    /// Names the first document with bytes that are not UTF-8, if there is one.
    pub(crate) fn first_with_bad_bytes(&self) -> Option<String> {
        let document = (self.split_raw().ok()?.into_iter()).find(|json| !is_utf8(json))?;
        let id = repaired(document, BadBytes::Replace).and_then(|json| id_of(&json));
        Some(id.map_or("a document".to_owned(), |id| format!("document '{id}'")))
    }

    /// The id of the document at index `row`, for error messages.
    pub(crate) fn id_at(&self, row: usize) -> Option<String> {
        id_of(self.split().ok()?.get(row)?)
    }
}

fn missing_documents_error() -> Error {
    Error::Data("the service's reply has no Documents".to_owned())
}

/// Deserializes JSON text, and reports a failure as a data error.
pub(crate) fn parse<T: serde::de::DeserializeOwned>(json: &[u8]) -> Result<T> {
    serde_json::from_slice(json)
        .map_err(|error| Error::Data(format!("the JSON cannot be read: {error}")))
}

/// Consumes the value that `peek` begins, and returns its text.
fn skip<'a>(json: &mut Jiter<'a>, peek: Peek) -> JiterResult<&'a [u8]> {
    let start = json.current_index();
    json.known_skip(peek)?;
    Ok(json.slice_to_current(start))
}

/// Calls `visit` with the name and the text of each member of an object.
pub(crate) fn members<'a>(
    object: &'a [u8],
    mut visit: impl FnMut(&str, &'a [u8]),
) -> JiterResult<()> {
    let mut json = Jiter::new(object);
    let mut name = String::new();
    let mut next = json.next_object()?;
    while let Some(found) = next {
        found.clone_into(&mut name);
        let peek = json.peek()?;
        visit(&name, skip(&mut json, peek)?);
        next = json.next_key()?;
    }
    json.finish()
}

/// The JSON text of the value at a path.
pub(crate) fn find<'a>(document: &'a [u8], names: &[String]) -> Option<&'a [u8]> {
    names
        .iter()
        .try_fold(document, |object, name| member(object, name))
}

/// The JSON text of one member of an object.
pub(crate) fn member<'a>(object: &'a [u8], name: &str) -> Option<&'a [u8]> {
    raw::members(object)
        .find(|member| member.is_named(name))
        .map(|member| member.value)
}

/// The value of one member of an object, if it is a string.
pub(crate) fn text_member(object: &[u8], name: &str) -> Option<String> {
    serde_json::from_slice(member(object, name)?).ok()
}

pub(crate) fn id_of(document: &[u8]) -> Option<String> {
    text_member(document, "id")
}

/// Appends the JSON array of a document's id, etag and partition key.
pub(crate) fn push_address(document: &[u8], key_paths: &[Path], out: &mut Vec<u8>) {
    out.push(b'[');
    for name in ["id", "_etag"] {
        out.extend_from_slice(member(document, name).unwrap_or(b"null"));
        out.push(b',');
    }
    push_key(document, key_paths, out);
    out.push(b']');
}

/// Takes a JSON array of an id and the levels of a partition key. Returns the id's JSON, and an array
/// of the levels.
#[cfg(feature = "mirror")]
pub(crate) fn split_id_and_key(array: &[u8]) -> (&[u8], String) {
    let mut items = raw::items(array);
    let id = items.next().unwrap_or_default();
    let levels: Vec<_> = items.map(String::from_utf8_lossy).collect();
    (id, format!("[{}]", levels.join(",")))
}

/// Appends a document's partition key in the service's format: an array with one value for each
/// level, and `{}` for a level that is missing or is an object or array.
pub(crate) fn push_key(document: &[u8], key_paths: &[Path], out: &mut Vec<u8>) {
    out.push(b'[');
    for (level, path) in key_paths.iter().enumerate() {
        if level > 0 {
            out.push(b',');
        }
        match find(document, &path.0) {
            None | Some([b'{' | b'[', ..]) => out.extend_from_slice(b"{}"),
            Some(number @ [b'-' | b'0'..=b'9', ..]) => push_number(number, out),
            // Writers differ in what they escape, and equal keys must give equal text.
            Some(text) if text.contains(&b'\\') => match parse::<String>(text) {
                Ok(text) => push_json(&text, out),
                Err(_) => out.extend_from_slice(text),
            },
            Some(value) => out.extend_from_slice(value),
        }
    }
    out.push(b']');
}
