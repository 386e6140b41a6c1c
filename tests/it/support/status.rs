//! Names for the HTTP statuses and Cosmos DB sub-statuses that tests send and expect.

/// An HTTP status and its sub-status. A sub-status has a meaning only together with its status.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Status {
    /// The HTTP status code.
    pub code: u16,
    /// The value of the `x-ms-substatus` header, or 0 if there is none.
    pub sub_status: u32,
}

#[allow(dead_code, reason = "not every status is in use by a test")]
impl Status {
    /// The request succeeded.
    pub const OK: Self = Self::new(200, 0);
    /// The management API has started an operation, and the client must poll for its result.
    pub const ACCEPTED: Self = Self::new(202, 0);
    /// Some operations of a batch failed. The body has a status for each operation.
    pub const MULTI_STATUS: Self = Self::new(207, 0);
    /// The change feed has no more changes. An empty page with status 200 does not mean this.
    pub const NOT_MODIFIED: Self = Self::new(304, 0);
    /// The query, the document or the kind of request is invalid.
    pub const BAD_REQUEST: Self = Self::new(400, 0);
    /// The signature is wrong, or the token has expired.
    pub const UNAUTHORIZED: Self = Self::new(401, 0);
    /// The account has turned key authentication off, and takes only Entra ID tokens.
    pub const KEYS_DISABLED: Self = Self::new(401, 5202);
    /// A firewall or network rule blocks the request. From the management API, it means that the
    /// caller lacks a permission.
    pub const FORBIDDEN: Self = Self::new(403, 0);
    /// This region takes no writes. The client should read the account's regions again.
    pub const WRITE_FORBIDDEN: Self = Self::new(403, 3);
    /// A token cannot authorize this operation on the data plane.
    pub const NEEDS_MANAGEMENT_API: Self = Self::new(403, 5300);
    /// The Entra ID identity has no role that allows the action.
    pub const MISSING_ROLE: Self = Self::new(403, 5301);
    /// The document or resource does not exist.
    pub const NOT_FOUND: Self = Self::new(404, 0);
    /// The container has been created, but this region cannot serve it yet.
    pub const CONTAINER_BEING_CREATED: Self = Self::new(404, 1013);
    /// The replica is behind the session token. The document may exist, so the client must retry.
    pub const READ_SESSION_NOT_AVAILABLE: Self = Self::new(404, 1002);
    /// A document with the same id or unique key exists.
    pub const CONFLICT: Self = Self::new(409, 0);
    /// The range has been split or merged. The client should read the container's ranges again.
    pub const PARTITION_KEY_RANGE_GONE: Self = Self::new(410, 1002);
    /// The document's etag has changed, or the condition of a patch is false.
    pub const PRECONDITION_FAILED: Self = Self::new(412, 0);
    /// The provisioned RU/s are used up. The request was not applied, and can be sent again after
    /// `x-ms-retry-after-ms`.
    pub const THROTTLED: Self = Self::new(429, 3200);
    /// The service is unavailable for now. The client should retry, in another region if it can.
    pub const SERVICE_UNAVAILABLE: Self = Self::new(503, 0);

    const fn new(code: u16, sub_status: u32) -> Self {
        Self { code, sub_status }
    }
}
