//! Generates Cosmos SQL. Values are always sent as parameters, never in the query text.

use std::fmt;

use indexmap::IndexMap;
use serde_json::json;

use super::index::OrderedPath;
use super::predicate::{Anchor, Comparison, Kind, Predicate, TemplatePart, Test};
use super::value::Value;
use super::value_list::{ValueList, ValueTuple};
use crate::error::excerpt;
use crate::json::path::Path;

/// A longer projection is replaced by `*`, to keep the query under the service's limit of 512 KB.
const MAX_PROJECTION_BYTES: usize = 64 * 1024;
/// Properties below this depth are fetched whole, because query parsers limit the nesting of
/// objects.
const MAX_PRUNED_DEPTH: usize = 16;

/// Only this many leading parameters are searched for reuse, so that a long list takes linear time.
const MAX_SHARED_PARAMETERS: usize = 16;

/// The name of a document in a query.
const DOCUMENT: &str = "c";
/// The name of an array's item in an `EXISTS`.
const ITEM: &str = "item";

/// The reserved words, which must be quoted when they are property names.
const KEYWORDS: &str = "all and array as asc between by case cast convert cross desc distinct else \
    end escape exists false for from group having in infinity inner insert into is join left let \
    like limit nan not null offset on or order outer over rank right select set then top true udf \
    undefined update value when where with";

/// The text of a query, with the values of its parameters `@p0`, `@p1` and so on.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Query {
    pub(crate) text: String,
    parameters: Vec<Value>,
}

/// Whether a query can refer to a path without escape sequences, which not every implementation of
/// the service supports.
pub(crate) fn can_quote(path: &Path) -> bool {
    path.0.iter().all(|name| can_quote_name(name))
}

fn can_quote_name(name: &str) -> bool {
    !name.is_empty() && !name.contains(|c: char| c == '\'' || c == '\\' || c.is_control())
}

/// The SQL for a property, such as `c.address['post code']`.
pub(crate) fn property(path: &Path) -> String {
    property_of(DOCUMENT, path)
}

/// The SQL for a property of the value that `variable` names.
fn property_of(variable: &str, path: &Path) -> String {
    let step = |name: &String| {
        let is_plain = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && !KEYWORDS
                .split(' ')
                .any(|keyword| keyword.eq_ignore_ascii_case(name));
        if is_plain {
            format!(".{name}")
        } else {
            format!("['{name}']")
        }
    };
    format!("{variable}{}", path.0.iter().map(step).collect::<String>())
}

/// A SELECT list that returns each document with only these paths, nested as they are stored.
pub(crate) fn projection(paths: &[Path]) -> String {
    if paths.is_empty() {
        return "VALUE 1".to_owned();
    }
    let below: Vec<&[String]> = paths.iter().map(|path| path.0.as_slice()).collect();
    match pruned_object(&Path::default(), &below) {
        object if object.starts_with('{') && object.len() <= MAX_PROJECTION_BYTES => {
            format!("VALUE {object}")
        }
        _ => "*".to_owned(),
    }
}

/// An object literal with only the paths `below` the property `parent`, or the property itself if
/// it must be fetched whole.
fn pruned_object(parent: &Path, below: &[&[String]]) -> String {
    let mut children: IndexMap<&String, Vec<&[String]>> = IndexMap::new();
    for path in below {
        match path.split_first() {
            Some((name, rest)) if can_quote_name(name) && parent.0.len() < MAX_PRUNED_DEPTH => {
                children.entry(name).or_default().push(rest)
            }
            _ => return property(parent),
        }
    }
    let member = |(name, below): (&&String, &Vec<&[String]>)| {
        format!("'{name}': {}", pruned_object(&parent.child(name), below))
    };
    format!(
        "{{{}}}",
        children.iter().map(member).collect::<Vec<_>>().join(", ")
    )
}

/// The clause that sorts by these paths.
pub(crate) fn order_by<'a>(keys: impl IntoIterator<Item = &'a OrderedPath>) -> String {
    let item = |key: &OrderedPath| {
        let direction = if key.is_descending { "DESC" } else { "ASC" };
        format!("{} {direction}", property(&key.path))
    };
    let items: Vec<String> = keys.into_iter().map(item).collect();
    format!("ORDER BY {}", items.join(", "))
}

impl Query {
    /// A query with the given text and no parameters.
    pub(crate) fn verbatim(text: impl Into<String>) -> Self {
        Self {
            text: text.into(),
            parameters: Vec::new(),
        }
    }

    /// The query `SELECT list FROM c WHERE filter`.
    pub(crate) fn select(list: &str, filter: &Predicate) -> Self {
        Self::default().complete_select(list, filter)
    }

    /// Like [`Self::select`], but keeps the parameters that [`Self::condition`] added for `list`.
    pub(crate) fn complete_select(mut self, list: &str, filter: &Predicate) -> Self {
        self.text = match filter {
            Predicate::Constant(true) => format!("SELECT {list} FROM c"),
            _ => {
                let condition = self.condition(&filter.with_index_conditions());
                format!("SELECT {list} FROM c WHERE {condition}")
            }
        };
        self
    }

    /// Appends a clause, such as ORDER BY.
    pub(crate) fn followed_by(mut self, clause: &str) -> Self {
        self.text = format!("{} {clause}", self.text);
        self
    }

    /// The JSON body of the query request.
    pub(crate) fn body(&self) -> Vec<u8> {
        let parameter =
            |(at, value): (usize, &Value)| json!({ "name": format!("@p{at}"), "value": value });
        let parameters: Vec<_> = self.parameters.iter().enumerate().map(parameter).collect();
        json!({ "query": self.text, "parameters": parameters })
            .to_string()
            .into_bytes()
    }

    /// Adds a parameter, and returns its name.
    pub(crate) fn parameter(&mut self, value: &Value) -> String {
        // Type guards repeat the same bounds, so an equal parameter is reused.
        let known = self
            .parameters
            .iter()
            .take(MAX_SHARED_PARAMETERS)
            .position(|known| known == value);
        let at = known.unwrap_or_else(|| {
            self.parameters.push(value.clone());
            self.parameters.len() - 1
        });
        format!("@p{at}")
    }

    /// Returns the SQL for a predicate, and adds its values as parameters.
    pub(crate) fn condition(&mut self, predicate: &Predicate) -> String {
        self.condition_on(DOCUMENT, predicate)
    }

    /// Like [`Self::condition`], for a predicate whose paths start at `variable`.
    fn condition_on(&mut self, variable: &str, predicate: &Predicate) -> String {
        let property = |path: &Path| property_of(variable, path);
        match predicate {
            Predicate::Constant(flag) => flag.to_string(),
            Predicate::And(parts) => self.joined(variable, parts, " AND "),
            Predicate::Or(parts) => self.joined(variable, parts, " OR "),
            Predicate::OneOf(value_list) => self.value_list(variable, value_list),
            Predicate::Test {
                path,
                test,
                is_negated,
            } => self.test(&property(path), test, *is_negated),
            Predicate::Exists { path, condition } => self.exists(&property(path), condition),
            Predicate::Template(pieces) => {
                let render = |piece: &TemplatePart| match piece {
                    TemplatePart::Sql(sql) => sql.clone(),
                    TemplatePart::Property(path) => property(path),
                    TemplatePart::Value(value) => self.parameter(value),
                };
                format!("({})", pieces.iter().map(render).collect::<String>())
            }
        }
    }

    /// Returns the test that an item of `array` meets a condition. A test of an array within the
    /// item becomes a JOIN.
    fn exists(&mut self, array: &str, condition: &Predicate) -> String {
        let (mut sources, mut conditions) = (Vec::new(), Vec::new());
        let mut next = Some((array.to_owned(), condition));
        while let Some((array, condition)) = next.take() {
            let item = match sources.len() {
                0 => ITEM.to_owned(),
                level => format!("{ITEM}{level}"),
            };
            let mut own = Vec::new();
            for part in condition.conjuncts() {
                match part {
                    Predicate::Exists { path, condition } => {
                        next = Some((property_of(&item, path), &**condition));
                    }
                    test => own.push(test.clone()),
                }
            }
            let is_alone = sources.is_empty() && next.is_none();
            if is_alone {
                conditions.push(self.condition_on(&item, condition));
            } else if !own.is_empty() {
                conditions.push(self.joined(&item, &own, " AND "));
            }
            sources.push(format!("{item} IN {array}"));
        }
        format!(
            "EXISTS(SELECT VALUE 1 FROM {} WHERE {})",
            sources.join(" JOIN "),
            conditions.join(" AND ")
        )
    }

    fn joined(&mut self, variable: &str, parts: &[Predicate], operator: &str) -> String {
        let bracketed = |part: &Predicate| {
            let condition = self.condition_on(variable, part);
            match part {
                Predicate::And(_) | Predicate::Or(_) => format!("({condition})"),
                _ => condition,
            }
        };
        parts
            .iter()
            .map(bracketed)
            .collect::<Vec<_>>()
            .join(operator)
    }

    fn test(&mut self, subject: &str, test: &Test, is_negated: bool) -> String {
        let not = if is_negated { "NOT " } else { "" };
        match test {
            Test::Is(kind) => {
                let name = match kind {
                    Kind::Defined => "DEFINED",
                    Kind::Null => "NULL",
                    Kind::Boolean => "BOOL",
                    Kind::Number => "NUMBER",
                    Kind::Integer => "INTEGER",
                    Kind::String => "STRING",
                    Kind::Array => "ARRAY",
                    Kind::Object => "OBJECT",
                };
                format!("{not}IS_{name}({subject})")
            }
            Test::IsWhole => format!("{subject} % 1 {} 0", if is_negated { "!=" } else { "=" }),
            Test::In(values) if is_negated => self.not_in_list(subject, values),
            Test::In(values) => self.in_list(subject, values),
            Test::Compare(order, value) => {
                let operator = match if is_negated { order.opposite() } else { *order } {
                    Comparison::Less => "<",
                    Comparison::AtMost => "<=",
                    Comparison::Greater => ">",
                    Comparison::AtLeast => ">=",
                };
                format!("{subject} {operator} {}", self.parameter(value))
            }
            Test::Matches(anchor, text) | Test::MatchesIgnoringCase(anchor, text) => {
                let function = match anchor {
                    Anchor::Whole => "STRINGEQUALS",
                    Anchor::Start => "STARTSWITH",
                    Anchor::End => "ENDSWITH",
                    Anchor::Anywhere => "CONTAINS",
                };
                let text = self.parameter(&Value::Text(text.clone()));
                match test {
                    Test::Matches(..) => format!("{not}{function}({subject}, {text})"),
                    _ => format!("{not}{function}({subject}, {text}, true)"),
                }
            }
            Test::MatchesRegex(pattern) => {
                let pattern = self.parameter(&Value::Text(pattern.clone()));
                format!("{not}RegexMatch({subject}, {pattern})")
            }
            Test::ArrayContains(value) => {
                format!("{not}ARRAY_CONTAINS({subject}, {})", self.parameter(value))
            }
        }
    }

    fn in_list<'a>(
        &mut self,
        subject: &str,
        values: impl IntoIterator<Item = &'a Value>,
    ) -> String {
        match &self.parameter_names(values)[..] {
            [name] => format!("{subject} = {name}"),
            names => format!("{subject} IN ({})", names.join(", ")),
        }
    }

    fn not_in_list(&mut self, subject: &str, values: &[Value]) -> String {
        match &self.parameter_names(values)[..] {
            [name] => format!("{subject} != {name}"),
            names => format!("{subject} NOT IN ({})", names.join(", ")),
        }
    }

    fn parameter_names<'a>(&mut self, values: impl IntoIterator<Item = &'a Value>) -> Vec<String> {
        values
            .into_iter()
            .map(|value| self.parameter(value))
            .collect()
    }

    /// The SQL for a list: an equality for each constant column, and an IN or a chain of ORs for
    /// the others.
    fn value_list(&mut self, variable: &str, value_list: &ValueList) -> String {
        let paths = value_list.paths().iter();
        let subjects: Vec<String> = paths.map(|path| property_of(variable, path)).collect();
        let varying = value_list.varying_columns();
        let Some(first) = value_list.rows().first() else {
            return "false".to_owned();
        };
        let mut terms: Vec<String> = (0..subjects.len())
            .filter(|at| !varying.contains(at))
            .map(|at| self.in_list(&subjects[at], [&first[at]]))
            .collect();
        match varying[..] {
            [] => {}
            [at] => terms
                .push(self.in_list(&subjects[at], value_list.rows().iter().map(|row| &row[at]))),
            _ => {
                let alternative = |row: &ValueTuple| {
                    let equal = |at: &usize| self.in_list(&subjects[*at], [&row[*at]]);
                    format!(
                        "({})",
                        varying.iter().map(equal).collect::<Vec<_>>().join(" AND ")
                    )
                };
                let alternatives: Vec<String> = value_list.rows().iter().map(alternative).collect();
                terms.push(format!("({})", alternatives.join(" OR ")));
            }
        }
        terms.join(" AND ")
    }
}

/// Formats the query for EXPLAIN, with long lists truncated.
impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_PARAMETERS: usize = 20;
        match self.text.find(&format!("@p{SHOWN_PARAMETERS}")) {
            Some(end) if self.parameters.len() > 2 * SHOWN_PARAMETERS => {
                write!(f, "{}...", &self.text[..end])?
            }
            _ => f.write_str(&self.text)?,
        }
        let render =
            |(at, value): (usize, &Value)| format!("@p{at}={}", excerpt(&json!(value).to_string()));
        let shown: Vec<String> = self
            .parameters
            .iter()
            .enumerate()
            .take(SHOWN_PARAMETERS)
            .map(render)
            .collect();
        match self.parameters.len() - shown.len() {
            _ if shown.is_empty() => Ok(()),
            0 => write!(f, " [{}]", shown.join(", ")),
            more => write!(f, " [{}, and {more} more]", shown.join(", ")),
        }
    }
}
