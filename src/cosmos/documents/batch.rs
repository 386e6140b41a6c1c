//! Sends several operations in one request, in bulk or as a transaction. The caller decides whether
//! to retry them.

use std::time::Duration;

use azure_data_cosmos_driver::models::CosmosOperation;
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::client::DocumentClient;
use super::operation::{Address, BatchOutcome, Operation, OperationType, Outcome};
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::{PartitionKey, PartitionKeyRange};
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::reply::{Reply, reason_from_body};
use crate::cosmos::transport::rest::Access;
use crate::error::Result;
use crate::json::text::push_json;

/// The result of one operation in the reply to a batch.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct BatchResult<'a> {
    status_code: u16,
    #[serde(default)]
    sub_status_code: u16,
    retry_after_milliseconds: Option<f64>,
    #[serde(borrow)]
    resource_body: Option<&'a RawValue>,
    message: Option<String>,
}

/// The two kinds of batch request.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BatchKind {
    /// The operations may have different partition keys, so each one names its own.
    Bulk,
    /// The operations share one partition key, which is sent in a header.
    Transaction,
}

/// Writes the JSON array of operations that is the body of a batch request.
fn batch_body(operations: &[(&Address, &Operation)], kind: BatchKind) -> Vec<u8> {
    let mut body = Vec::with_capacity(
        operations
            .iter()
            .map(|(address, operation)| operation.size(address))
            .sum(),
    );
    for (position, (address, operation)) in operations.iter().enumerate() {
        body.extend_from_slice(if position == 0 { b"[" } else { b"," });
        body.extend_from_slice(br#"{"operationType":""#);
        body.extend_from_slice(match operation.operation_type {
            OperationType::Create => b"Create\"",
            OperationType::Upsert => b"Upsert\"",
            OperationType::Replace => b"Replace\"",
            OperationType::Delete => b"Delete\"",
            OperationType::Patch => b"Patch\"",
            OperationType::Read => b"Read\"",
        });
        let includes_id = !matches!(
            operation.operation_type,
            OperationType::Create | OperationType::Upsert
        );
        let texts = [
            (
                r#","partitionKey":"#,
                (kind == BatchKind::Bulk).then_some(&address.key_json),
            ),
            (r#","id":"#, includes_id.then_some(&address.id)),
            (r#","ifMatch":"#, operation.if_match.as_ref()),
        ];
        for (name, text) in texts
            .into_iter()
            .filter_map(|(name, text)| Some((name, text?)))
        {
            body.extend_from_slice(name.as_bytes());
            push_json(text, &mut body);
        }
        if !operation.body.is_empty() {
            body.extend_from_slice(br#","minimalReturnPreference":true,"resourceBody":"#);
            body.extend_from_slice(&operation.body);
        }
        body.push(b'}');
    }
    body.push(b']');
    body
}

impl DocumentClient {
    /// Sends operations to one range in one request. Each succeeds or fails independently.
    pub(crate) async fn send_bulk(
        &self,
        range: &PartitionKeyRange,
        operations: &[(&Address, &Operation)],
    ) -> Result<BatchOutcome> {
        (operations.iter()).try_for_each(|(_, operation)| self.check_may_send(operation))?;
        let body = batch_body(operations, BatchKind::Bulk);
        let request_size = RequestSize::Write {
            items: operations.len(),
            bytes: body.len(),
        };
        let mut headers = self.common_headers();
        headers.extend([
            ("content-type", "application/json".to_owned()),
            ("x-ms-cosmos-is-batch-request", "true".to_owned()),
            ("x-ms-cosmos-batch-atomic", "false".to_owned()),
            ("x-ms-cosmos-batch-continue-on-error", "true".to_owned()),
        ]);
        let reply = self
            .send(
                self.gate.admit(request_size).await?,
                self.post(Access::Write, range, headers, body.into()),
            )
            .await?;
        // Sent again through the driver, the operations would go to the new container.
        if [Status::COLLECTION_RID_MISMATCH, Status::NAME_CACHE_STALE].contains(&reply.status) {
            self.container.confirm_not_recreated().await?;
        }
        self.record_session_token(&range.hash_range, &reply);
        Ok(self.batch_outcomes(&reply, operations.len()).await)
    }

    /// Sends operations on one partition key as a transactional batch. They all succeed or all
    /// fail.
    pub(crate) async fn send_transaction(
        &self,
        key: &PartitionKey,
        operations: &[(&Address, &Operation)],
    ) -> Result<BatchOutcome> {
        (operations.iter()).try_for_each(|(_, operation)| self.check_may_send(operation))?;
        let body = batch_body(operations, BatchKind::Transaction);
        let request_size = RequestSize::Write {
            items: operations.len(),
            bytes: body.len(),
        };
        let request = CosmosOperation::batch(self.container.reference.clone(), key.value.clone())
            .with_body(body);
        let mut options = self.driver_write_options().await;
        // The status of each operation is in the body of the reply.
        options.content_response_on_write = Some(true.into());
        let sending = Box::pin(
            self.container
                .driver
                .execute_singleton_operation(request, options),
        );
        let reply = self
            .send(self.gate.admit(request_size).await?, async {
                sending.await.into()
            })
            .await?;
        self.container.check_not_recreated().await?;
        self.record_session_token(&key.hash_range, &reply);
        Ok(self.batch_outcomes(&reply, operations.len()).await)
    }

    /// Reads the outcomes of `expected` operations from the reply to a batch.
    async fn batch_outcomes(&self, reply: &Reply, expected: usize) -> BatchOutcome {
        let body = reply.bytes_for_replacing();
        match serde_json::from_slice::<Vec<BatchResult<'_>>>(&body) {
            Ok(results) if results.len() == expected => BatchOutcome::PerOperation(
                results
                    .into_iter()
                    .map(|result| self.operation_outcome(result, &body, reply))
                    .collect(),
            ),
            _ if reply.status.is_success() => {
                // Results are matched to operations by position, so none of them can be used.
                let failure =
                    format!("the reply does not hold a result for each of {expected} operations");
                BatchOutcome::RequestFailed(
                    self.request_outcome(&Reply::failed(Status::MALFORMED_REPLY, failure))
                        .await,
                )
            }
            _ => BatchOutcome::RequestFailed(self.request_outcome(reply).await),
        }
    }

    /// Converts one result of a batch. `reply_body` is the buffer that `result` borrows from.
    fn operation_outcome(
        &self,
        result: BatchResult<'_>,
        reply_body: &Bytes,
        batch_reply: &Reply,
    ) -> Outcome {
        let status = Status(result.status_code, result.sub_status_code);
        let body = result.resource_body.map_or(Bytes::new(), |raw| {
            reply_body.slice_ref(raw.get().as_bytes())
        });
        let failure = (!status.is_success()).then(|| {
            // A result usually has a status and no message.
            let reason = result.message.unwrap_or_else(|| match status.code() {
                _ if !body.is_empty() => reason_from_body(&body),
                code::BAD_REQUEST => "the document or the patch is not valid".to_owned(),
                code::NOT_FOUND => "the document does not exist".to_owned(),
                code::CONFLICT => "its id or one of its unique keys is taken".to_owned(),
                code::PAYLOAD_TOO_LARGE => "the document is over the limit of 2 MB".to_owned(),
                _ => "the service refused it".to_owned(),
            });
            let mut failed = Reply::failed(status, reason);
            failed
                .headers
                .activity_id
                .clone_from(&batch_reply.headers.activity_id);
            self.failure(&failed)
        });
        let retry_after = result
            .retry_after_milliseconds
            .and_then(|ms| Duration::try_from_secs_f64(ms / 1000.0).ok());
        Outcome {
            status,
            retry_after,
            body,
            failure,
            was_resent: batch_reply.was_resent,
        }
    }
}
