//! Serves offers (provisioned throughput), including the autoscale and shared kinds that the SDK's
//! emulator lacks. Offers are only recorded: they do not throttle requests.

use std::sync::Mutex;

use azure_core::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::message::{Request, Response};
use crate::lock::lock;

/// The account's offers, as the JSON that the service returns.
#[derive(Default)]
pub(super) struct Offers(Mutex<Vec<Value>>);

impl Offers {
    /// Adds an offer if `creation`, a request to create a database or container, asks for
    /// throughput. `created` holds the new resource's properties.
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
        // "Invalid" is the service's offer type for throughput that a user has chosen.
        offers.push(json!({
            "id": id, "_rid": id, "offerVersion": "V2", "offerType": "Invalid", "content": content,
            "resource": created["_self"], "offerResourceId": created["_rid"],
        }));
    }

    /// Lists, queries, reads or replaces offers. A query's text is ignored: it returns the offer of
    /// the resource that its first parameter names.
    pub(super) fn serve(&self, request: &Request) -> Response {
        let (mut offers, body) = (lock(&self.0), request.json());
        let Some(id) = request.path.get(1) else {
            let resource = &body["parameters"][0]["value"];
            let is_match = |offer: &&Value| {
                resource.is_null()
                    || offer["offerResourceId"] == *resource
                    || offer["resource"] == *resource
            };
            let found: Vec<&Value> = offers.iter().filter(is_match).collect();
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
