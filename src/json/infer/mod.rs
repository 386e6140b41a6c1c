//! Infers an Arrow schema from a sample of documents.

#[cfg(feature = "mirror")]
mod stored;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use indexmap::IndexMap;
use jiter::Peek;

use crate::error::{Error, Result};
use crate::json::cursor::{ARRAY, Cursor, OBJECT};
use crate::json::documents::Documents;
use crate::json::path::{ITEMS, Path};
use crate::json::text::{loses_digits, parse_float, parse_integer};

/// An object with more distinct names than this is probably used as a map, and is inferred as JSON
/// text instead of a struct.
const MAX_STRUCT_FIELDS: usize = 1_000;
/// Deeper values are inferred as JSON text, because Arrow and DataFusion recurse once for each
/// level of a type.
const MAX_TYPED_DEPTH: usize = 32;
/// The maximum number of columns in an inferred schema.
pub(crate) const MAX_COLUMNS: usize = 100_000;

/// The narrowest type that fits all the values seen so far at one path.
#[derive(Debug, Clone, Default)]
enum InferredType {
    /// No value other than null has been seen.
    #[default]
    Unknown,
    Boolean,
    Integer(Numbers),
    Number(Numbers),
    /// Strings, or values that have no other type in common. Some may be numbers.
    Text(Option<Numbers>),
    Array(Box<InferredType>),
    Object(Members),
}

/// What a sample shows of the numbers at one path, beyond the type of its column.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Numbers {
    /// The largest magnitude, which tells a count of days from one of seconds.
    pub(crate) largest: f64,
    /// Whether other kinds of value are there too, so that the column is text.
    pub(crate) is_mixed: bool,
    /// Whether one has more digits than a double keeps.
    pub(crate) is_long: bool,
    /// Whether they are all integers, which their column shows exactly.
    pub(crate) are_integers: bool,
}

impl Numbers {
    fn add(&mut self, token: &[u8]) {
        self.largest = self
            .largest
            .max(parse_float(token).map_or(f64::MAX, f64::abs));
        self.is_long = self.is_long || loses_digits(token);
    }

    fn merged(self, other: Self) -> Self {
        Self {
            largest: self.largest.max(other.largest),
            is_long: self.is_long || other.is_long,
            ..self
        }
    }
}

/// The numbers of a sample, at each path that has any.
pub(crate) type SampledNumbers = HashMap<Path, Numbers>;

/// For each property name, its type and the number of its non-null values.
type Members = IndexMap<String, (InferredType, usize)>;

/// Accumulates the types of the properties of sampled documents.
#[derive(Debug, Clone, Default)]
pub(crate) struct Inference {
    columns: Members,
    documents: usize,
}

impl Inference {
    /// The number of documents that have been added.
    pub(crate) fn documents(&self) -> usize {
        self.documents
    }

    /// Adds documents to the sample.
    pub(crate) fn add(&mut self, documents: &Documents) -> Result<()> {
        let mut name = Vec::new();
        let repaired = documents.repair_surrogates();
        repaired
            .as_ref()
            .unwrap_or(documents)
            .for_each(|json, peek| {
                if peek != Peek::Object {
                    return Err(Error::Data(
                    "the sample holds a value that is not an object: select properties, not a VALUE"
                        .to_owned(),
                ));
                }
                self.documents += 1;
                add_members(&mut self.columns, json, &mut name, 1)?;
                self.check_width()
            })
    }

    /// Adds a sample of the documents that follow this one's.
    pub(crate) fn merge(&mut self, later: Self) -> Result<()> {
        self.documents += later.documents;
        merge_members(&mut self.columns, later.columns);
        self.check_width()
    }

    fn check_width(&self) -> Result<()> {
        if self.columns.len() > MAX_COLUMNS {
            return Err(Error::Data(format!(
                "the sample has over {MAX_COLUMNS} distinct properties: declare the columns, or \
                 set read.inferSchema.enabled to false"
            )));
        }
        Ok(())
    }

    /// Adds a text column at `path`, unless the sample already has a property there.
    pub(crate) fn ensure_column(&mut self, path: &Path) {
        let mut members = &mut self.columns;
        let Some((last, parents)) = path.0.split_last() else {
            return;
        };
        for name in parents {
            let (inferred, _) = members.entry(name.clone()).or_default();
            if matches!(inferred, InferredType::Unknown) {
                *inferred = InferredType::Object(Members::new());
            }
            let InferredType::Object(inner) = inferred else {
                return;
            };
            members = inner;
        }
        members.entry(last.clone()).or_default();
    }

    /// Describes the numbers that the sample holds.
    pub(crate) fn numbers(&self) -> SampledNumbers {
        let mut found = SampledNumbers::new();
        for (name, (inferred, _)) in &self.columns {
            inferred.add_numbers(Path::top(name), &mut found);
        }
        found
    }

    /// The inferred columns: `id` first, then the others in order of appearance. A column that had
    /// a value in every document is NOT NULL.
    pub(crate) fn columns(&self) -> Vec<Field> {
        let mut columns: Vec<Field> = self
            .columns
            .iter()
            .map(|(name, (inferred, non_nulls))| {
                Field::new(
                    name,
                    inferred.data_type(),
                    *non_nulls < self.documents.max(1),
                )
            })
            .collect();
        columns.sort_by_key(|column| column.name() != "id");
        columns
    }
}

/// Consumes one object, and merges its members' types into `members`. `name` is a scratch buffer
/// that saves an allocation for each object.
fn add_members(
    members: &mut Members,
    json: &mut Cursor<'_>,
    name: &mut Vec<u8>,
    depth: usize,
) -> Result<()> {
    let (mut next, mut at) = (json.first_entry(OBJECT)?, 0);
    while next.is_some() {
        name.clear();
        json.name(name)?;
        // Documents tend to list their properties in the same order, which saves a lookup.
        if members
            .get_index(at)
            .is_none_or(|(expected, _)| expected.as_bytes() != name)
        {
            let name = String::from_utf8_lossy(name);
            at = members
                .get_index_of(name.as_ref())
                .unwrap_or_else(|| members.insert_full(name.into_owned(), Default::default()).0);
        }
        let (inferred, non_nulls) = &mut members[at];
        let peek = json.peek()?;
        *non_nulls += usize::from(peek != Peek::Null);
        inferred.add(json, peek, name, depth)?;
        (next, at) = (json.next_entry(OBJECT)?, at + 1);
    }
    Ok(())
}

fn merge_members(members: &mut Members, later: Members) {
    for (name, (inferred, non_nulls)) in later {
        let known = members.entry(name).or_default();
        *known = (
            std::mem::take(&mut known.0).merged(inferred),
            known.1 + non_nulls,
        );
    }
}

impl InferredType {
    /// Returns the type that fits the values of both.
    fn merged(self, later: Self) -> Self {
        let numbers = [self.numbers(), later.numbers()].into_iter().flatten();
        let numbers = numbers.reduce(Numbers::merged);
        match (self, later, numbers) {
            (Self::Unknown, only, _) | (only, Self::Unknown, _) => only,
            (Self::Boolean, Self::Boolean, _) => Self::Boolean,
            (Self::Integer(_), Self::Integer(_), Some(numbers)) => Self::Integer(numbers),
            (
                Self::Integer(_) | Self::Number(_),
                Self::Integer(_) | Self::Number(_),
                Some(numbers),
            ) => Self::Number(numbers),
            (Self::Array(items), Self::Array(later), _) => {
                Self::Array(Box::new(items.merged(*later)))
            }
            (Self::Object(mut members), Self::Object(later), _) => {
                merge_members(&mut members, later);
                if members.len() > MAX_STRUCT_FIELDS {
                    return Self::Text(None);
                }
                Self::Object(members)
            }
            _ => Self::Text(numbers),
        }
    }

    /// Consumes one value, and widens this type to fit it.
    fn add(
        &mut self,
        json: &mut Cursor<'_>,
        peek: Peek,
        name: &mut Vec<u8>,
        depth: usize,
    ) -> Result<()> {
        if matches!(self, Self::Unknown) && depth <= MAX_TYPED_DEPTH {
            match peek {
                Peek::True | Peek::False => *self = Self::Boolean,
                Peek::Array => *self = Self::Array(Box::default()),
                Peek::Object => *self = Self::Object(Members::new()),
                _ if peek.is_num() => *self = Self::Integer(Numbers::default()),
                _ => {}
            }
        }
        match (&mut *self, peek) {
            (_, Peek::Null) | (Self::Boolean, Peek::True | Peek::False) => drop(json.skip(peek)?),
            (Self::Integer(numbers) | Self::Number(numbers), _) if peek.is_num() => {
                let token = json.number(peek)?;
                numbers.add(token);
                if !is_integer(token) {
                    *self = Self::Number(*numbers);
                }
            }
            (Self::Array(items), Peek::Array) => {
                let mut next = json.first_entry(ARRAY)?;
                while let Some(peek) = next {
                    items.add(json, peek, name, depth + 1)?;
                    next = json.next_entry(ARRAY)?;
                }
            }
            (Self::Object(members), Peek::Object) => {
                add_members(members, json, name, depth + 1)?;
                if members.len() > MAX_STRUCT_FIELDS {
                    *self = Self::Text(None);
                }
            }
            _ => {
                let mut numbers = self.numbers();
                if peek.is_num() {
                    numbers.get_or_insert_default().add(json.number(peek)?);
                } else {
                    json.skip(peek)?;
                }
                *self = Self::Text(numbers);
            }
        }
        Ok(())
    }

    fn numbers(&self) -> Option<Numbers> {
        match self {
            Self::Integer(numbers) | Self::Number(numbers) => Some(*numbers),
            Self::Text(numbers) => *numbers,
            _ => None,
        }
    }

    /// Adds the numbers at `path`, which has this type, and below it.
    fn add_numbers(&self, path: Path, found: &mut SampledNumbers) {
        match self {
            Self::Array(items) => items.add_numbers(path.child(ITEMS), found),
            Self::Object(members) => {
                for (name, (inferred, _)) in members {
                    inferred.add_numbers(path.child(name), found);
                }
            }
            _ => {
                let numbers = self.numbers().map(|numbers| Numbers {
                    is_mixed: matches!(self, Self::Text(_)),
                    are_integers: matches!(self, Self::Integer(_)),
                    ..numbers
                });
                found.extend(numbers.map(|numbers| (path, numbers)));
            }
        }
    }

    fn data_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::Number(_) => DataType::Float64,
            Self::Array(items) => {
                DataType::List(Arc::new(Field::new_list_field(items.data_type(), true)))
            }
            Self::Object(members) if !members.is_empty() => DataType::Struct(
                members
                    .iter()
                    .map(|(name, (inferred, _))| Field::new(name, inferred.data_type(), true))
                    .collect::<Fields>(),
            ),
            Self::Unknown | Self::Text(_) | Self::Object(_) => DataType::Utf8,
        }
    }
}

/// Whether a number is written as an integer that fits an `i64`. A fraction or an exponent, even in
/// `1.0`, suggests that the writer uses doubles.
fn is_integer(token: &[u8]) -> bool {
    let is_plain = !token.iter().any(|byte| matches!(byte, b'.' | b'e' | b'E'));
    is_plain && parse_integer(token).is_some_and(|number| i64::try_from(number).is_ok())
}
