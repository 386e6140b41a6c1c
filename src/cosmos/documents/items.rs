//! Requests for a single document through the driver: point reads and point writes.

use azure_data_cosmos_driver::models::{CosmosOperation, ItemReference, Precondition};
use azure_data_cosmos_driver::options::PatchStrategy;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::operation::{Address, Failure, Operation, OperationType, Outcome};
use super::page::Page;
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::PartitionKey;
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;
use crate::json::documents::Documents;

/// Whether an id can be used in a request's URL. Some ids can be stored but not addressed in this
/// way, so their documents need a query or a batch.
pub(crate) fn is_addressable(id: &str) -> bool {
    let is_unsafe_in_url = |c: char| "/\\?#%".contains(c) || c.is_control();
    id.len() <= 1023
        && !id.contains(is_unsafe_in_url)
        && !id.ends_with(' ')
        && !id.trim_matches('.').is_empty()
}

impl DocumentClient {
    /// Reads one document by its key and id, with retries. The page is empty if it does not exist.
    pub(crate) async fn read_document(&self, key: &PartitionKey, id: &str) -> Result<Page> {
        let container = &self.container;
        let item = ItemReference::from_name(&container.reference, key.value.clone(), id.to_owned());
        let (read, options) = self.prepare_driver_read(
            CosmosOperation::read_item(item),
            &key.hash_range,
            Freshness::Configured,
        );
        let mut retry = self.retry();
        let reply = loop {
            let request = Box::pin(
                container
                    .driver
                    .execute_singleton_operation(read.clone(), options.clone()),
            );
            let reply = self
                .send(self.gate.admit(RequestSize::Read(1)).await?, async {
                    request.await.into()
                })
                .await?;
            if !self.wait_for_retry(&mut retry, &reply).await {
                break reply;
            }
        };
        container.check_not_recreated().await?;
        let documents = Documents::Items(match reply.status {
            Status::NOT_FOUND => Vec::new(),
            status if status.is_success() => vec![reply.bytes()],
            _ => return Err(reply.error(&format!("read {}", container.location))),
        });
        self.record_page(&reply, documents, &key.hash_range).await
    }

    /// Sends one operation in a request of its own. The caller decides whether to retry it.
    pub(crate) async fn send_point_operation(
        &self,
        address: &Address,
        operation: &Operation,
    ) -> Result<Outcome> {
        self.check_may_send(operation)?;
        let container = &self.container;
        let item = ItemReference::from_name(
            &container.reference,
            address.key.value.clone(),
            address.id.clone(),
        );
        let mut request = match operation.operation_type {
            OperationType::Create => CosmosOperation::create_item(item),
            OperationType::Upsert => CosmosOperation::upsert_item(item),
            OperationType::Replace => CosmosOperation::replace_item(item),
            OperationType::Delete => CosmosOperation::delete_item(item),
            OperationType::Patch => CosmosOperation::patch_item(item),
            OperationType::Read => CosmosOperation::read_item(item),
        };
        if !operation.body.is_empty() {
            request = request.with_body(operation.body.to_vec());
        }
        if let Some(etag) = &operation.if_match {
            request = request.with_precondition(Precondition::if_match(etag.clone()));
        }
        let (request, options, request_size) = if operation.operation_type == OperationType::Read {
            let (read, options) =
                self.prepare_driver_read(request, &address.key.hash_range, Freshness::BeforeWrite);
            (read, options, RequestSize::Read(1))
        } else {
            let request_size = RequestSize::Write {
                items: 1,
                bytes: operation.body.len(),
            };
            let mut options = self.driver_write_options().await;
            // This crate sends only patches that have an etag or are safe to repeat. The driver
            // would guard some of them by adding a property to the document.
            options.patch_strategy = Some(PatchStrategy::ServerSide);
            (request, options, request_size)
        };
        let sending = Box::pin(
            container
                .driver
                .execute_singleton_operation(request, options),
        );
        let reply = self
            .send(self.gate.admit(request_size).await?, async {
                sending.await.into()
            })
            .await?;
        container.check_not_recreated().await?;
        self.record_session_token(&address.key.hash_range, &reply);
        Ok(self.request_outcome(&reply).await)
    }

    /// Converts the reply to a whole request. After a 401, it also drops the cached token, so that
    /// a retry gets a new one.
    pub(super) async fn request_outcome(&self, reply: &Reply) -> Outcome {
        if reply.status.code() == code::UNAUTHORIZED {
            self.container.account_client.clear_token_cache().await;
        }
        Outcome {
            status: reply.status,
            retry_after: reply.retry_after(),
            body: reply.bytes_for_replacing(),
            was_resent: reply.was_resent,
            failure: (!reply.status.is_success()).then(|| self.failure(reply)),
        }
    }

    pub(super) fn failure(&self, reply: &Reply) -> Box<Failure> {
        Box::new(Failure {
            error: reply.error(&format!("write to {}", self.container.location)),
            explanation: reply.explanation(),
        })
    }
}
