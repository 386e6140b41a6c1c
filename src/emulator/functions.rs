//! Replaces the functions that the SDK's emulator lacks with expressions that it can evaluate.
//!
//! `EXISTS` and `RegexMatch` have no equivalent. A query of their own finds the documents for
//! which they hold, and they become a test of the document's resource id.

use azure_core::http::StatusCode;
use regex::Regex;
use serde_json::Value;

use super::backend::Backend;
use super::message::{Request, Response};
use super::query::{constant, results, single_quoted, with_text};
use super::syntax::{Call, clause, document_name};
use crate::query::tokens::{Token, tokenize, tokens_to_text};

/// Returns the request with those functions replaced. The error is the response to send.
pub(super) async fn replace(backend: &Backend, request: &Request) -> Result<Request, Response> {
    let body = request.json();
    let text = body["query"].as_str().unwrap_or_default();
    let with_equivalents = replace_calls(text, equivalent);
    let Ok(tokens) = tokenize(&with_equivalents) else {
        return Ok(request.clone());
    };
    let mut evaluated = Vec::new();
    if let Some(document) = document_name(&tokens) {
        let query = Evaluator {
            backend,
            request,
            document,
        };
        for call in (0..tokens.len()).filter_map(|at| Call::starting(&tokens[at..])) {
            let replacement = match (call.name.as_str(), &call.arguments()[..]) {
                ("EXISTS", _) => query.exists(call.inner).await?,
                ("REGEXMATCH", [text, [pattern], flags @ ..]) => {
                    let flags = flags.concat();
                    let flags = flags.first().and_then(|flags| constant(flags, &body));
                    let pattern = constant(pattern, &body).unwrap_or_default();
                    let pattern = match flags.filter(|flags| !flags.is_empty()) {
                        Some(flags) => format!("(?{flags}){pattern}"),
                        None => pattern,
                    };
                    query.regex_match(&tokens_to_text(text), &pattern).await?
                }
                _ => continue,
            };
            evaluated.push((tokens_to_text(call.inner), replacement));
        }
    }
    let replaced = replace_calls(&with_equivalents, |call| {
        let inner = tokens_to_text(call.inner);
        let is_evaluated = ["EXISTS", "REGEXMATCH"].contains(&call.name.as_str());
        let found = evaluated
            .iter()
            .find(|(known, _)| is_evaluated && *known == inner);
        found.map(|(_, replacement)| replacement.clone())
    });
    Ok(with_text(request, &replaced))
}

/// Replaces each outermost call for which `replacement` returns a text.
fn replace_calls(text: &str, replacement: impl Fn(&Call<'_>) -> Option<String>) -> String {
    let tokens = tokenize(text).unwrap_or_default();
    let (mut replaced, mut copied, mut at) = (String::new(), 0, 0);
    while at < tokens.len() {
        let call = Call::starting(&tokens[at..]);
        match call.and_then(|call| Some((replacement(&call)?, call.token_count()))) {
            Some((new, length)) => {
                replaced.extend([&text[copied..tokens[at].span.start], &new]);
                at += length;
                copied = tokens[at - 1].span.end;
            }
            None => at += 1,
        }
    }
    replaced + &text[copied..]
}

/// An expression with the same meaning as a call of `IS_INTEGER` or `STRINGEQUALS`.
fn equivalent(call: &Call<'_>) -> Option<String> {
    if !["IS_INTEGER", "STRINGEQUALS"].contains(&call.name.as_str()) {
        return None;
    }
    let arguments: Vec<String> = call.arguments().into_iter().map(tokens_to_text).collect();
    match (call.name.as_str(), &arguments[..]) {
        ("IS_INTEGER", [x]) => Some(format!(
            "(IS_NUMBER({x}) AND ({x}) % 1 = 0 AND ABS(({x}) + 0.5) < 9223372036854775808.0)"
        )),
        ("STRINGEQUALS", [a, b, ..]) => Some(format!(
            "(IS_STRING({a}) ? (LENGTH({a}) = LENGTH({b}) AND STARTSWITH({})) : undefined)",
            arguments.join(", ")
        )),
        _ => None,
    }
}

/// Evaluates calls for all the documents in the scope of a request.
struct Evaluator<'a> {
    backend: &'a Backend,
    request: &'a Request,
    /// The name of a document in the query.
    document: &'a str,
}

impl Evaluator<'_> {
    async fn exists(&self, subquery: &[Token<'_>]) -> Result<String, Response> {
        let (source, condition) = (clause(subquery, "FROM"), clause(subquery, "WHERE"));
        if !source.get(1).is_some_and(|token| token.is("IN")) {
            let message = "the emulator has EXISTS only in the form FROM item IN array";
            return Err(Response::error(StatusCode::BadRequest, message));
        }
        let (document, source) = (self.document, tokens_to_text(source));
        let mut query = format!("SELECT VALUE {document}._rid FROM {document} JOIN {source}");
        if !condition.is_empty() {
            query += &format!(" WHERE {}", tokens_to_text(condition));
        }
        let mut rids = results(self.backend, self.request, &query).await?;
        rids.dedup();
        Ok(self.is_among(&rids))
    }

    async fn regex_match(&self, text: &str, pattern: &str) -> Result<String, Response> {
        // The service gives undefined for a pattern that is not valid.
        let Ok(pattern) = Regex::new(pattern) else {
            return Ok("undefined".to_owned());
        };
        let document = self.document;
        let query = format!(
            "SELECT VALUE [{document}._rid, {text}] FROM {document} WHERE IS_STRING({text})"
        );
        let (mut matching, mut others) = (Vec::new(), Vec::new());
        for row in results(self.backend, self.request, &query).await? {
            if pattern.is_match(row[1].as_str().unwrap_or_default()) {
                matching.push(row[0].clone());
            } else {
                others.push(row[0].clone());
            }
        }
        // The list is searched for each document, so the shorter one is used.
        let test = if matching.len() <= others.len() {
            self.is_among(&matching)
        } else {
            format!("(NOT {})", self.is_among(&others))
        };
        Ok(format!("(IS_STRING({text}) ? {test} : undefined)"))
    }

    /// A test that the document has one of these resource ids. They all have the same length.
    fn is_among(&self, rids: &[Value]) -> String {
        let rids: Vec<&str> = rids.iter().filter_map(Value::as_str).collect();
        format!(
            "CONTAINS({}, {}._rid)",
            single_quoted(&rids.join(" ")),
            self.document
        )
    }
}
