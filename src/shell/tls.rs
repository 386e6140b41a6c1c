//! Reads the files of `--tls-cert`, `--tls-key` and `--tls-ca`.

use std::path::Path;

use super::arguments::TlsArguments;
use super::failure::Failure;
use crate::distributed::TlsOptions;
use crate::frontend::script_file;

/// Returns `None` if no certificate is given.
pub(crate) fn for_serving(
    arguments: &TlsArguments,
    authority: Option<&Path>,
) -> Result<Option<TlsOptions>, Failure> {
    let (Some(chain), Some(key)) = (&arguments.tls_cert, &arguments.tls_key) else {
        return Ok(None);
    };
    Ok(Some(trusting(authority)?.with_certificate(
        script_file::read(chain)?,
        script_file::read(key)?,
    )?))
}

pub(crate) fn trusting(authority: Option<&Path>) -> Result<TlsOptions, Failure> {
    Ok(match authority {
        Some(path) => TlsOptions::new().with_authority(script_file::read(path)?)?,
        None => TlsOptions::new(),
    })
}
