//! An enum for each option that takes one of a list of names.

use std::fmt;

use super::definition::Kind;
use super::value::OptionValue;

/// Defines an enum with the option value that names each variant. Aliases follow a name after `/`.
macro_rules! choice {
    ($(#[$meta:meta])* $visibility:vis enum $enum:ident {
        $($(#[$variant_meta:meta])* $variant:ident = $names:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
        $visibility enum $enum {
            $($(#[$variant_meta])* $variant,)*
        }

        impl $enum {
            /// The name of each variant, with its aliases.
            pub(super) const NAMES: &[&str] = &[$($names),*];

            /// The name that the option takes for this value.
            pub(crate) fn name(self) -> &'static str {
                let names = match self {
                    $(Self::$variant => $names,)*
                };
                names.split('/').next().unwrap_or(names)
            }
        }

        impl OptionValue for $enum {
            fn parse(text: &str, _: Kind) -> Option<Self> {
                [$(Self::$variant),*].into_iter().find(|choice| choice.name() == text)
            }
        }

        impl fmt::Display for $enum {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }
    };
}

choice! {
    /// What a written row does to its document: the option `write.strategy`.
    #[non_exhaustive]
    pub enum WriteStrategy {
        /// Creates the document, or replaces it.
        #[default]
        ItemOverwrite = "ItemOverwrite",
        /// Creates the document, and skips the row if it exists.
        ItemAppend = "ItemAppend",
        /// Replaces the document if it still has the row's `_etag`. A row without one creates it.
        ItemOverwriteIfNotModified = "ItemOverwriteIfNotModified",
        /// Deletes the document.
        ItemDelete = "ItemDelete",
        /// Deletes the document if it still has the row's `_etag`.
        ItemDeleteIfNotModified = "ItemDeleteIfNotModified",
        /// Changes the row's properties in the document, which must exist.
        ItemPatch = "ItemPatch",
        /// Changes the row's properties in the document, and skips the row if there is none.
        ItemPatchIfExists = "ItemPatchIfExists",
        /// Sets the row's properties in the document, and creates it if there is none.
        ItemBulkUpdate = "ItemBulkUpdate",
    }
}

choice! {
    /// How a value that does not fit its column is read: the option `read.schemaConversionMode`.
    #[non_exhaustive]
    pub enum SchemaConversionMode {
        /// It reads as NULL, with a warning.
        #[default]
        Relaxed = "Relaxed",
        /// It fails the statement.
        Strict = "Strict",
    }
}

choice! {
    /// Which changes a change feed gives: the option `changeFeed.mode`.
    #[non_exhaustive]
    pub enum ChangeFeedMode {
        /// The last version of each created or changed document.
        #[default]
        LatestVersion = "LatestVersion/Incremental",
        /// Every change, including deletes.
        AllVersionsAndDeletes = "AllVersionsAndDeletes/FullFidelity",
    }
}

choice! {
    /// How to sign in: the option `auth.type`.
    pub(crate) enum AuthType {
        #[default]
        MasterKey = "MasterKey",
        ServicePrincipal = "ServicePrincipal",
        ManagedIdentity = "ManagedIdentity",
        AccessToken = "AccessToken",
        AzureCli = "AzureCli",
        WorkloadIdentity = "WorkloadIdentity",
    }
}

choice! {
    /// Which Azure cloud the account is in: the option `account.azureEnvironment`.
    pub(crate) enum AzureEnvironment {
        #[default]
        Public = "Azure",
        China = "AzureChina",
        UsGovernment = "AzureUsGovernment",
        Germany = "AzureGermany",
        Custom = "Custom",
    }
}

choice! {
    /// How much is logged about requests: the option `diagnostics`.
    pub(crate) enum Diagnostics {
        #[default]
        Simple = "simple",
        Feed = "feed",
        FeedDetails = "feed_details",
        Sampled = "sampled",
    }
}

choice! {
    /// How fresh the results of a read are: the option `read.consistencyStrategy`.
    pub(crate) enum ConsistencyStrategy {
        #[default]
        Default = "Default",
        Eventual = "Eventual",
        Session = "Session",
        LatestCommitted = "LatestCommitted",
        GlobalStrong = "GlobalStrong",
    }
}

choice! {
    /// How ranges become plan partitions: the option `read.partitioning.strategy`.
    pub(crate) enum PartitioningStrategy {
        #[default]
        Default = "Default",
        Restrictive = "Restrictive",
        Aggressive = "Aggressive",
        Custom = "Custom",
    }
}

choice! {
    /// Whether a join looks up its keys instead of scanning: the option `directJoinSetting`.
    pub(crate) enum DirectJoinSetting {
        #[default]
        Auto = "auto",
        On = "on",
        Off = "off",
    }
}

choice! {
    /// Whether a row that cannot be written stops the statement: the option `write.onBadRow`.
    pub(crate) enum OnBadRow {
        #[default]
        Fail = "Fail",
        Continue = "Continue",
    }
}

choice! {
    /// How a mirror stores objects and arrays: the option `mirror.nested`.
    pub(crate) enum NestedColumns {
        #[default]
        Typed = "Typed",
        Json = "Json",
    }
}

choice! {
    /// How a column is patched: the option `write.patch.defaultOperationType`.
    pub(crate) enum PatchOperation {
        None = "None",
        Add = "Add",
        Set = "Set",
        #[default]
        Replace = "Replace",
        Remove = "Remove",
        Increment = "Increment",
    }
}

choice! {
    /// Which properties are written: the option `serialization.inclusionMode`. Each mode leaves out
    /// more than the one before it.
    #[derive(PartialOrd, Ord)]
    pub(crate) enum InclusionMode {
        #[default]
        Always = "Always",
        NonNull = "NonNull",
        NonEmpty = "NonEmpty",
        NonDefault = "NonDefault",
    }
}

choice! {
    /// How dates and timestamps are stored: the option `serialization.dateTimeConversionMode`.
    pub(crate) enum DateTimeMode {
        #[default]
        Default = "Default",
        EpochMilliseconds = "AlwaysEpochMilliseconds",
        LocalEpochMilliseconds = "AlwaysEpochMillisecondsWithSystemDefaultTimezone",
        Iso8601 = "Iso8601",
    }
}

choice! {
    /// Which requests the service throttles first: the option `throughputControl.priorityLevel`.
    pub(crate) enum Priority {
        #[default]
        High = "High",
        Low = "Low",
    }
}
