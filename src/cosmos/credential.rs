//! The ways to sign in.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use azure_core::cloud::{CloudConfiguration, CustomConfiguration};
use azure_core::credentials::{AccessToken, Secret, TokenCredential, TokenRequestOptions};
use azure_core::http::{ClientOptions, Transport};
use azure_core::time::{Duration, OffsetDateTime};
use azure_identity::{
    AzureCliCredential, AzureCliCredentialOptions, ClientAssertionCredentialOptions,
    ClientSecretCredential, ClientSecretCredentialOptions, ManagedIdentityCredential,
    ManagedIdentityCredentialOptions, UserAssignedId, WorkloadIdentityCredential,
    WorkloadIdentityCredentialOptions,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tokio::sync::Mutex;
use url::Url;

use crate::error::{Result, invalid, with_causes};
use crate::options::endpoint::parse_url;
use crate::options::{CosmosOptions, key};

pub(super) const DATA_SCOPE: &str = "https://cosmos.azure.com/.default";

#[derive(Debug, Clone)]
pub(super) enum Credential {
    AccountKey(Secret),
    Token(Arc<Tokens>),
}

impl Credential {
    pub(super) fn new(options: &CosmosOptions, endpoint: &Url) -> Result<Self> {
        let source = match (&options.credential, options.choice(key::AUTH_TYPE)) {
            (Some(credential), _) => Arc::clone(credential),
            (None, "MasterKey") => return Self::key(options, endpoint),
            (None, kind) => token_source(options, kind)?,
        };
        // The other clouds do not know the public scope, but every account knows its own.
        let data_scope = match (options.choice(key::ENVIRONMENT), endpoint.host_str()) {
            ("Azure", _) | (_, None) => DATA_SCOPE.to_owned(),
            (_, Some(host)) => format!("https://{host}/.default"),
        };
        Ok(Self::Token(Arc::new(Tokens {
            source,
            data_scope,
            by_scope: Mutex::default(),
        })))
    }

    fn key(options: &CosmosOptions, endpoint: &Url) -> Result<Self> {
        let Some(secret) = options.text(key::ACCOUNT_KEY) else {
            return Err(invalid!(
                "no credentials for {endpoint}. Give accountKey, connectionString or auth.type \
                 beside the endpoint: as options, or as COSMOS_KEY, COSMOS_CONNECTION_STRING or \
                 COSMOS_AUTH_TYPE. Credentials given for one endpoint never go to another"
            ));
        };
        let secret = secret.trim_matches(['"', '\'']);
        match STANDARD.decode(secret) {
            Ok(_) => Ok(Self::AccountKey(Secret::new(secret.to_owned()))),
            Err(_) => Err(invalid!(
                "the account key is not base64: copy the whole key again"
            )),
        }
    }
}

/// The Entra ID and management URLs of the chosen cloud.
pub(super) fn cloud(options: &CosmosOptions) -> Result<(Url, Url)> {
    let environment = options.choice(key::ENVIRONMENT);
    let (authority, management) = match environment {
        "AzureChina" => ("login.chinacloudapi.cn", "management.chinacloudapi.cn"),
        "AzureUsGovernment" => ("login.microsoftonline.us", "management.usgovcloudapi.net"),
        "AzureGermany" => ("login.microsoftonline.de", "management.microsoftazure.de"),
        "Custom" => (
            options.required(key::AUTHORITY_URL, "a Custom cloud")?,
            options.required(key::MANAGEMENT_URL, "a Custom cloud")?,
        ),
        _ => ("login.microsoftonline.com", "management.azure.com"),
    };
    if environment != "Custom"
        && (options.is_set(key::AUTHORITY_URL) || options.is_set(key::MANAGEMENT_URL))
    {
        return Err(invalid!(
            "a cloud's own URLs need account.azureEnvironment set to Custom"
        ));
    }
    Ok((
        parse_url(key::AUTHORITY_URL.name, authority)?,
        parse_url(key::MANAGEMENT_URL.name, management)?,
    ))
}

fn token_source(options: &CosmosOptions, kind: &str) -> Result<Arc<dyn TokenCredential>> {
    let purpose = format!("auth.type {kind}");
    let required = |key| options.required(key, &purpose).map(str::to_owned);
    let optional = |key| options.text(key).map(str::to_owned);
    let mut custom = CustomConfiguration::default();
    custom.authority_host = cloud(options)?.0.into();
    let client_options = ClientOptions {
        cloud: Some(Arc::new(CloudConfiguration::Custom(custom))),
        transport: options.transport.clone().map(Transport::new),
        ..ClientOptions::default()
    };
    let source: azure_core::Result<Arc<dyn TokenCredential>> = match kind {
        "ServicePrincipal" => ClientSecretCredential::new(
            &required(key::TENANT_ID)?,
            required(key::CLIENT_ID)?,
            Secret::new(required(key::CLIENT_SECRET)?),
            Some(ClientSecretCredentialOptions { client_options }),
        )
        .map(|credential| credential as _),
        "ManagedIdentity" => {
            let user_assigned_id = (optional(key::CLIENT_ID).map(UserAssignedId::ClientId))
                .or(optional(key::RESOURCE_ID).map(UserAssignedId::ResourceId));
            let options = ManagedIdentityCredentialOptions {
                user_assigned_id,
                client_options,
            };
            ManagedIdentityCredential::new(Some(options)).map(|credential| credential as _)
        }
        "WorkloadIdentity" => {
            WorkloadIdentityCredential::new(Some(WorkloadIdentityCredentialOptions {
                credential_options: ClientAssertionCredentialOptions { client_options },
                client_id: optional(key::CLIENT_ID),
                tenant_id: optional(key::TENANT_ID),
                token_file_path: optional(key::TOKEN_FILE).map(Into::into),
            }))
            .map(|credential| credential as _)
        }
        "AzureCli" => AzureCliCredential::new(Some(AzureCliCredentialOptions {
            tenant_id: optional(key::TENANT_ID),
            ..AzureCliCredentialOptions::default()
        }))
        .map(|credential| credential as _),
        _ => Ok(Arc::new(FixedToken(Secret::new(required(
            key::ACCESS_TOKEN,
        )?)))),
    };
    source.map_err(|error| invalid!("{purpose} cannot be set up: {}", with_causes(&error)))
}

#[derive(Debug)]
struct FixedToken(Secret);

#[async_trait]
impl TokenCredential for FixedToken {
    async fn get_token(
        &self,
        _: &[&str],
        _: Option<TokenRequestOptions<'_>>,
    ) -> azure_core::Result<AccessToken> {
        // Its true expiry is the service's to enforce.
        Ok(AccessToken::new(
            self.0.clone(),
            OffsetDateTime::now_utc() + Duration::hours(1),
        ))
    }
}

/// Keeps tokens until they near their expiry. The SDK asks for one on every request, and the
/// Azure CLI's credential would start a process each time.
pub(super) struct Tokens {
    source: Arc<dyn TokenCredential>,
    /// What is asked for in place of `DATA_SCOPE`, which is the only one that the SDK uses.
    data_scope: String,
    by_scope: Mutex<HashMap<String, (AccessToken, OffsetDateTime)>>,
}

impl Tokens {
    /// For when the service has refused a token.
    pub(super) async fn forget(&self) {
        self.by_scope.lock().await.clear();
    }
}

#[async_trait]
impl TokenCredential for Tokens {
    async fn get_token(
        &self,
        scopes: &[&str],
        options: Option<TokenRequestOptions<'_>>,
    ) -> azure_core::Result<AccessToken> {
        let own = [self.data_scope.as_str()];
        let scopes = if scopes == [DATA_SCOPE] { &own } else { scopes };
        let mut by_scope = self.by_scope.lock().await;
        let (scope, now) = (scopes.join(" "), OffsetDateTime::now_utc());
        let kept = by_scope
            .get(&scope)
            .filter(|(token, _)| token.expires_on > now)
            .cloned();
        let token = match kept {
            Some((token, renew_at)) if renew_at > now => return Ok(token),
            Some((token, _)) => self
                .source
                .get_token(scopes, options)
                .await
                .unwrap_or(token),
            None => self.source.get_token(scopes, options).await?,
        };
        let margin = Duration::minutes(5).min((token.expires_on - now) / 2);
        by_scope.insert(scope, (token.clone(), token.expires_on - margin));
        Ok(token)
    }
}

impl std::fmt::Debug for Tokens {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tokens").finish_non_exhaustive()
    }
}
