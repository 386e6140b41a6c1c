//! Lists and changes a container's stored procedures, triggers and user-defined functions.
//!
//! The SDK has no requests for them, so they go over REST. An Entra ID token cannot even list them
//! there, and needs the management API.

use bytes::Bytes;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::management::Management;
use super::resources::Admin;
use crate::cosmos::location::{Location, checked_name};
use crate::cosmos::status::code;
use crate::cosmos::transport::reply::Reply;
use crate::cosmos::transport::rest::{Access, HeaderList};
use crate::error::Result;
use crate::json::documents::parse;

/// The names of the variants are part of a backup's format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum ScriptKind {
    StoredProcedure,
    Trigger,
    UserDefinedFunction,
}

/// What the two APIs call the scripts of one kind.
struct ApiNames {
    in_path: &'static str,
    in_listing: &'static str,
    in_management: &'static str,
}

impl ScriptKind {
    const ALL: [Self; 3] = [
        Self::StoredProcedure,
        Self::Trigger,
        Self::UserDefinedFunction,
    ];

    fn names(self) -> ApiNames {
        let (in_path, in_listing, in_management) = match self {
            Self::StoredProcedure => ("sprocs", "StoredProcedures", "storedProcedures"),
            Self::Trigger => ("triggers", "Triggers", "triggers"),
            Self::UserDefinedFunction => ("udfs", "UserDefinedFunctions", "userDefinedFunctions"),
        };
        ApiNames {
            in_path,
            in_listing,
            in_management,
        }
    }
}

/// A stored procedure, a trigger or a user-defined function.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Script {
    kind: ScriptKind,
    id: String,
    /// Its body, and for a trigger, when it runs.
    #[serde(flatten)]
    members: Map<String, Value>,
}

/// What is done to a script.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum ScriptChange {
    Create,
    Replace,
    Delete,
}

impl Script {
    fn from_resource(kind: ScriptKind, resource: &Value) -> Self {
        let mut members = resource.as_object().cloned().unwrap_or_default();
        members.retain(|name, value| name != "id" && !name.starts_with('_') && !value.is_null());
        let id = resource["id"].as_str().unwrap_or_default().to_owned();
        Self { kind, id, members }
    }

    fn to_resource(&self) -> Value {
        let mut resource = Value::Object(self.members.clone());
        resource["id"] = self.id.as_str().into();
        resource
    }

    pub(crate) fn has_name_of(&self, other: &Self) -> bool {
        (self.kind, &self.id) == (other.kind, &other.id)
    }

    /// Names it in a message.
    pub(crate) fn name(&self) -> String {
        format!("{}/{}", self.kind.names().in_path, self.id)
    }
}

impl Admin<'_> {
    /// Returns all the scripts of a container, by kind and then by id.
    pub(crate) async fn scripts(self, location: &Location) -> Result<Vec<Script>> {
        let action = format!("list the stored procedures, triggers and UDFs of {location}");
        let (management, mut scripts) = (Management::if_needed(self.client)?, Vec::new());
        for kind in ScriptKind::ALL {
            let resources = match &management {
                Some(management) => {
                    management
                        .list_under(location.into(), kind.names().in_management, &action)
                        .await?
                }
                None => self.list_scripts(location, kind, &action).await?,
            };
            let first = scripts.len();
            scripts.extend(resources.iter().map(|it| Script::from_resource(kind, it)));
            scripts[first..].sort_by(|a, b| a.id.cmp(&b.id));
        }
        Ok(scripts)
    }

    async fn list_scripts(
        self,
        location: &Location,
        kind: ScriptKind,
        action: &str,
    ) -> Result<Vec<Value>> {
        let (names, mut headers, mut resources) = (kind.names(), Vec::new(), Vec::new());
        loop {
            let path = [names.in_path];
            let reply = self
                .send(Method::GET, location, &path, headers, Bytes::new())
                .await;
            let reply = reply.or_error(|| action.to_owned())?;
            let mut page: Map<String, Value> = parse(&reply.bytes())?;
            let listed = page.remove(names.in_listing).unwrap_or_default();
            resources.extend(parse::<Vec<Value>>(listed.to_string().as_bytes())?);
            match reply.headers.continuation.filter(|token| !token.is_empty()) {
                Some(token) => headers = vec![("x-ms-continuation", token)],
                None => return Ok(resources),
            }
        }
    }

    pub(crate) async fn change_script(
        self,
        location: &Location,
        script: &Script,
        change: ScriptChange,
    ) -> Result<()> {
        self.check_may_change()?;
        let (names, id) = (script.kind.names(), checked_name(&script.id)?);
        let action = format!("restore {} of {location}", script.name());
        let resource = (change != ScriptChange::Delete).then(|| script.to_resource());
        if let Some(management) = Management::if_needed(self.client)? {
            return management
                .set_under(
                    location.into(),
                    &[names.in_management, id],
                    resource,
                    &action,
                )
                .await;
        }
        let (method, path, status_if_applied) = match change {
            ScriptChange::Create => (Method::POST, vec![names.in_path], Some(code::CONFLICT)),
            ScriptChange::Replace => (Method::PUT, vec![names.in_path, id], None),
            ScriptChange::Delete => (
                Method::DELETE,
                vec![names.in_path, id],
                Some(code::NOT_FOUND),
            ),
        };
        let headers = vec![("content-type", "application/json".to_owned())];
        let body = resource.map(|it| it.to_string().into()).unwrap_or_default();
        let reply = self.send(method, location, &path, headers, body).await;
        if reply.was_resent && Some(reply.status.code()) == status_if_applied {
            return Ok(());
        }
        reply.or_error(|| action).map(drop)
    }

    /// Sends a request for what lies under a container, with retries.
    async fn send(
        self,
        method: Method,
        location: &Location,
        path: &[&str],
        headers: HeaderList,
        body: Bytes,
    ) -> Reply {
        let access = if method == Method::GET {
            Access::Read
        } else {
            Access::Write
        };
        let attempt = || async {
            let (method, headers, body) = (method.clone(), headers.clone(), body.clone());
            let reply = self
                .client
                .rest
                .send_to_container(method, location, path, access, headers, body)
                .await;
            if reply.status.is_success() {
                Ok(reply)
            } else {
                Err(reply)
            }
        };
        (self.client.with_retries(attempt).await).unwrap_or_else(|reply| reply)
    }
}
