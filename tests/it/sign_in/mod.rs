//! Tests of Entra ID and the management API. Every request to them goes to an injected transport.

mod certificate;
mod credentials;
mod management;
mod mock_azure;
