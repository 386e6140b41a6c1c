//! Serves a page of a query on documents, with the size limit, the metrics and the modelled charge.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::backend::Backend;
use super::functions;
use super::index_model::{IndexModel, Loads};
use super::message::{Request, Response};
use super::query::{results, rewrite, with_text};
use super::syntax::{clause, document_name};
use super::usage::UsageCache;
use crate::json::path::Path;
use crate::query::cost::{CostModel, MAX_PAGE_BYTES};
use crate::query::index::IndexingPolicy;
use crate::query::tokens::{Token, tokenize, tokens_to_text};

/// Serves one page. If the request asks for metrics, the page's charge is the cost model's.
pub(super) async fn serve(backend: &Backend, usage: &UsageCache, request: &Request) -> Response {
    let page = match functions::replace(backend, request).await {
        Ok(runnable) => within_size_limit(backend, rewrite(runnable)).await,
        Err(response) => return response,
    };
    if !page.is_success() || !request.header_is("x-ms-documentdb-populatequerymetrics", "true") {
        return page;
    }
    with_metrics(backend, usage, request, page)
        .await
        .unwrap_or_else(|response| response)
}

/// Sends a query, and again with a smaller page size until its page is within the service's limit.
async fn within_size_limit(backend: &Backend, mut request: Request) -> Response {
    loop {
        let page = backend.send(&request).await;
        let count: usize = page.parse_header("x-ms-item-count").unwrap_or(0);
        if page.body.len() <= MAX_PAGE_BYTES || count <= 1 {
            return page;
        }
        // Aiming a little lower makes a third try rare.
        let fitting = count * (MAX_PAGE_BYTES / 100 * 99) / page.body.len();
        request = request.with_header("x-ms-max-item-count", fitting.max(1).to_string());
    }
}

/// Adds the metrics and the charge to a page. The error is the response to send instead.
async fn with_metrics(
    backend: &Backend,
    usage: &UsageCache,
    request: &Request,
    mut page: Response,
) -> Result<Response, Response> {
    let body = request.json();
    let tokens = tokenize(body["query"].as_str().unwrap_or_default()).unwrap_or_default();
    let container = &request.path[..request.path.len() - 1];
    let names: Vec<&str> = container.iter().map(String::as_str).collect();
    let read = Request::new(azure_core::http::Method::Get, &names);
    let policy: IndexingPolicy =
        serde_json::from_value(backend.send(&read).await.json()["indexingPolicy"].take())
            .unwrap_or_default();

    let returned: usize = page.parse_header("x-ms-item-count").unwrap_or(0);
    let mut loaded = returned;
    // The model has no rules for a JOIN or a subquery in FROM.
    if let Some(document) = document_name(&tokens) {
        let mut model = IndexModel::new(&policy, document);
        let loads = model.loads(&tokens);
        loaded = count_loaded(backend, request, &tokens, loads, returned).await?;
        if request.header_is("x-ms-cosmos-populateindexmetrics", "true") {
            page = page.with_header(
                "x-ms-cosmos-index-utilization",
                index_metrics(&model.unindexed),
            );
        }
    }
    let size = usage.size(backend, container).await;
    let charge = CostModel::new(Some(size.documents), Some(size.bytes)).charge(1, loaded);
    let metrics = format!("retrievedDocumentCount={loaded};outputDocumentCount={returned}");
    Ok(page
        .with_header("x-ms-documentdb-query-metrics", metrics)
        .with_header("x-ms-request-charge", format!("{charge:.2}")))
}

/// Counts the documents that are loaded for a page which has `returned` results.
async fn count_loaded(
    backend: &Backend,
    request: &Request,
    query: &[Token<'_>],
    loads: Loads,
    returned: usize,
) -> Result<usize, Response> {
    let is_first_page = request.header("x-ms-continuation").is_none();
    let count = async |condition: &str| {
        let source = tokens_to_text(clause(query, "FROM"));
        let text = format!("SELECT VALUE COUNT(1) FROM {source} WHERE {condition}");
        let counting = functions::replace(backend, &with_text(request, &text)).await?;
        let text = counting.json()["query"].take();
        let rows = results(backend, request, text.as_str().unwrap_or_default()).await?;
        Ok::<_, Response>(rows.first().and_then(Value::as_f64).unwrap_or(0.0) as usize)
    };
    let skipped = (clause(query, "OFFSET").first())
        .filter(|_| is_first_page)
        .and_then(|offset| offset.text.parse().ok());
    let passed = returned + skipped.unwrap_or(0);
    Ok(match loads {
        Loads::Results => passed,
        Loads::Aggregated(condition) if is_first_page => count(&condition).await?,
        Loads::Nothing | Loads::Aggregated(_) => 0,
        // The matches are taken to be spread evenly among the candidates.
        Loads::Candidates(condition) => {
            let candidates = count(&condition).await?;
            let matches = count(&tokens_to_text(clause(query, "WHERE"))).await?;
            (candidates * passed)
                .checked_div(matches)
                .unwrap_or(candidates)
        }
    })
}

/// The header that suggests an index on each of these paths.
fn index_metrics(unindexed: &[Path]) -> String {
    let suggest = |path: &Path| json!({ "IndexSpec": format!("{}/?", path.pointer()) });
    let suggested: Vec<Value> = unindexed.iter().map(suggest).collect();
    STANDARD.encode(json!({ "PotentialSingleIndexes": suggested }).to_string())
}
