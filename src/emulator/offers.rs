//! Provisioned throughput, with the autoscale and shared kinds that the emulator lacks. It is
//! only recorded: nothing is throttled by it.

use std::sync::Mutex;

use azure_core::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::message::{Request, Response};
use crate::lock::lock;

#[derive(Default)]
pub(super) struct Offers(Mutex<Vec<Value>>);

impl Offers {
    /// Makes the offer that the creation of a database or container asks for.
    pub(super) fn record(&self, creation: &Request, created: &Value) {
        let header = |name: &str| serde_json::from_str::<Value>(creation.header(name)?).ok();
        let content = match (
            header("x-ms-offer-throughput"),
            header("x-ms-cosmos-offer-autopilot-settings"),
        ) {
            (Some(rate), _) => json!({ "offerThroughput": rate }),
            (_, Some(settings)) => json!({ "offerAutopilotSettings": settings }),
            _ => return,
        };
        let mut offers = lock(&self.0);
        let id = format!("o{:03}", offers.len());
        offers.push(json!({
            "id": id, "_rid": id, "offerVersion": "V2", "content": content,
            "resource": created["_self"], "offerResourceId": created["_rid"],
        }));
    }

    /// A query is taken to ask for the offer of the resource that its first parameter names.
    pub(super) fn answer(&self, request: &Request) -> Response {
        let (mut offers, body) = (lock(&self.0), request.json());
        let Some(id) = request.path.get(1) else {
            let wanted = &body["parameters"][0]["value"];
            let is_wanted = |offer: &&Value| {
                wanted.is_null()
                    || offer["offerResourceId"] == *wanted
                    || offer["resource"] == *wanted
            };
            let found: Vec<&Value> = offers.iter().filter(is_wanted).collect();
            return Response::new(
                StatusCode::Ok,
                &json!({ "_rid": "", "Offers": found, "_count": found.len() }),
            );
        };
        let Some(offer) = offers.iter_mut().find(|offer| offer["id"] == id.as_str()) else {
            return Response::error(StatusCode::NotFound, "no such offer");
        };
        if request.method == Method::Put {
            offer["content"] = body["content"].clone();
        }
        Response::new(StatusCode::Ok, offer)
    }
}
