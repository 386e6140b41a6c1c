//! The properties that a container encrypts or masks. What this crate reads of them is not their
//! value.

use serde_json::Value;

use super::location::Location;
use crate::error::{Result, invalid};
use crate::json::path::Path;
use crate::options::{CosmosOptions, key};

/// The paths in a container's policies for client-side encryption and for data masking.
#[derive(Debug)]
pub(crate) struct Protection {
    location: Location,
    encrypted: Vec<Path>,
    /// It is empty if the options say that this identity sees through the masks.
    masked: Vec<Path>,
    /// The exceptions to `masked`.
    unmasked: Vec<Path>,
}

impl Protection {
    pub(super) fn new(location: &Location, definition: &Value, options: &CosmosOptions) -> Self {
        let paths = |list: &Value| -> Vec<Path> {
            let included = list.as_array().into_iter().flatten();
            let mut paths: Vec<Path> = included
                .filter_map(|item| item["path"].as_str().map(Path::from_definition))
                .collect();
            // The path `/` stands for every property.
            for path in &mut paths {
                path.0.retain(|name| !name.is_empty());
            }
            paths
        };
        let masking = &definition["dataMaskingPolicy"];
        let is_masked = masking["isPolicyEnabled"] != false && !options.read().is_unmasked;
        Self {
            location: location.clone(),
            unmasked: [paths(&masking["excludedPaths"]), vec![Path::top("id")]].concat(),
            encrypted: paths(&definition["clientEncryptionPolicy"]["includedPaths"]),
            masked: if is_masked {
                paths(&masking["includedPaths"])
            } else {
                Vec::new()
            },
        }
    }

    /// What is encrypted or masked and what follows from that, each with its cure.
    pub(crate) fn findings(&self) -> Vec<(String, String)> {
        let location = &self.location;
        let list = |paths: &[Path]| {
            let names = paths.iter().map(|path| format!("/{}", path.0.join("/")));
            names.collect::<Vec<_>>().join(", ")
        };
        let mut findings = Vec::new();
        if !self.encrypted.is_empty() {
            findings.push((
                format!(
                    "{location} encrypts {}, which read as ciphertext",
                    list(&self.encrypted)
                ),
                "Use an SDK with client-side encryption for them".to_owned(),
            ));
        }
        if !self.masked.is_empty() {
            findings.push((
                format!(
                    "{location} masks {}, which may read as XXXX, 0 or false",
                    list(&self.masked)
                ),
                format!(
                    "Give this identity the unmask permission, and then set {}",
                    key::UNMASKED.name
                ),
            ));
        }
        findings
    }

    /// Fails if one of `paths` is encrypted. Its ciphertext would equal nothing.
    pub(crate) fn check_filter(&self, paths: &[Path]) -> Result<()> {
        self.refuse_if(
            overlap(paths, &self.encrypted),
            "filter on an encrypted property",
        )
    }

    /// Fails if one of `paths`, whose values decide a change elsewhere, is encrypted or masked.
    pub(crate) fn check_read_for_change(&self, paths: &[Path]) -> Result<()> {
        let may_be_masked = |path: &&Path| !self.unmasked.iter().any(|it| path.starts_with(it));
        let at_risk: Vec<Path> = paths.iter().filter(may_be_masked).cloned().collect();
        let is_hidden = overlap(paths, &self.encrypted) || overlap(&at_risk, &self.masked);
        self.refuse_if(is_hidden, "change documents by values that cannot be read")
    }

    /// Fails if anything is encrypted or masked. A write would store plain values, or the masks.
    pub(crate) fn check_write(&self) -> Result<()> {
        self.refuse_if(true, "write")
    }

    fn refuse_if(&self, is_refused: bool, action: &str) -> Result<()> {
        match self.findings().first().filter(|_| is_refused) {
            Some((finding, cure)) => Err(invalid!("cannot {action}: {finding}. {cure}")),
            None => Ok(()),
        }
    }
}

/// Whether a path of one list is, holds or lies within one of the other.
fn overlap(a: &[Path], b: &[Path]) -> bool {
    (a.iter()).any(|a| b.iter().any(|b| a.starts_with(b) || b.starts_with(a)))
}
