//! Stores a container's stored procedures, triggers and user-defined functions. It runs none.

use std::collections::BTreeMap;
use std::sync::Mutex;

use azure_core::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::message::{Request, Response};
use crate::lock::lock;

/// The length of the path `dbs/{database}/colls/{container}/{kind}`.
const KIND_PATH_LENGTH: usize = 5;

/// The account's scripts, by their paths.
#[derive(Default)]
pub(super) struct Scripts(Mutex<BTreeMap<Vec<String>, Value>>);

impl Scripts {
    /// Removes the scripts of a deleted database or container.
    pub(super) fn remove_under(&self, path: &[String]) {
        lock(&self.0).retain(|script, _| !script.starts_with(path));
    }

    /// Lists, creates, reads, replaces or deletes the scripts of a container that exists.
    pub(super) fn serve(&self, request: &Request) -> Response {
        let (mut scripts, mut path, mut script) =
            (lock(&self.0), request.path.clone(), request.json());
        if script.is_object() {
            script["_etag"] = format!("\"{}\"", uuid::Uuid::new_v4()).into();
        }
        match (request.method, path.len() == KIND_PATH_LENGTH) {
            (Method::Get, true) => {
                let found: Vec<&Value> = (scripts.iter())
                    .filter_map(|(own, script)| own.starts_with(&path).then_some(script))
                    .collect();
                let name = match path[KIND_PATH_LENGTH - 1].as_str() {
                    "sprocs" => "StoredProcedures",
                    "triggers" => "Triggers",
                    _ => "UserDefinedFunctions",
                };
                Response::new(
                    StatusCode::Ok,
                    &json!({ name: found, "_count": found.len() }),
                )
            }
            (Method::Post, true) if let Some(id) = script["id"].as_str() => {
                path.push(id.to_owned());
                if scripts.contains_key(&path) {
                    return Response::error(StatusCode::Conflict, "a script has this id");
                }
                Response::new(StatusCode::Created, scripts.entry(path).or_insert(script))
            }
            (_, false) if !scripts.contains_key(&path) => {
                Response::error(StatusCode::NotFound, "no such script")
            }
            (Method::Get, false) => Response::new(StatusCode::Ok, &scripts[&path]),
            (Method::Put, false) => {
                scripts.insert(path, script.clone());
                Response::new(StatusCode::Ok, &script)
            }
            (Method::Delete, false) => {
                scripts.remove(&path);
                Response {
                    body: bytes::Bytes::new(),
                    ..Response::new(StatusCode::NoContent, &Value::Null)
                }
            }
            _ => Response::error(StatusCode::BadRequest, "the emulator only stores scripts"),
        }
    }
}
