//! Serves offers (provisioned throughput), including the autoscale and shared kinds that the SDK's
//! emulator lacks. Offers are only recorded: they do not throttle requests.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use azure_core::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::message::{Request, Response};
use crate::lock::lock;

/// The account's offers.
#[derive(Default)]
pub(super) struct Offers {
    offers: Mutex<Vec<Offer>>,
    next_id: AtomicUsize,
}

struct Offer {
    /// The path of its database or container, such as `["dbs", "shop"]`.
    resource: Vec<String>,
    /// What the service returns for it.
    json: Value,
}

impl Offers {
    /// Removes the offers of a deleted database or container, as the service does.
    pub(super) fn remove_under(&self, path: &[String]) {
        lock(&self.offers).retain(|offer| !offer.resource.starts_with(path));
    }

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
        let id = format!("o{:03}", self.next_id.fetch_add(1, Ordering::Relaxed));
        // "Invalid" is the service's offer type for throughput that a user has chosen.
        let json = json!({
            "id": id, "_rid": id, "offerVersion": "V2", "offerType": "Invalid", "content": content,
            "resource": created["_self"], "offerResourceId": created["_rid"],
        });
        let mut resource = creation.path.clone();
        resource.extend(created["id"].as_str().map(str::to_owned));
        lock(&self.offers).push(Offer { resource, json });
    }

    /// Lists, queries, reads or replaces offers. A query's text is ignored: it returns the offer of
    /// the resource that its first parameter names.
    pub(super) fn serve(&self, request: &Request) -> Response {
        let (mut stored, body) = (lock(&self.offers), request.json());
        let mut offers = stored.iter_mut().map(|offer| &mut offer.json);
        let Some(id) = request.path.get(1) else {
            let resource = &body["parameters"][0]["value"];
            let is_match = |offer: &&Value| {
                resource.is_null()
                    || offer["offerResourceId"] == *resource
                    || offer["resource"] == *resource
            };
            let found: Vec<&Value> = offers.map(|offer| &*offer).filter(is_match).collect();
            return Response::new(
                StatusCode::Ok,
                &json!({ "_rid": "", "Offers": found, "_count": found.len() }),
            );
        };
        let Some(offer) = offers.find(|offer| offer["id"] == id.as_str()) else {
            return Response::error(StatusCode::NotFound, "no such offer");
        };
        if request.method == Method::Put {
            offer["content"] = body["content"].clone();
        }
        Response::new(StatusCode::Ok, offer)
    }
}
