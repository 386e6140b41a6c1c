//! What is registered with DataFusion: the table factories in `factory`, the file formats in
//! `files`, the function in `identity`, and the SQL types in `types`.

pub(super) mod factory;
pub(super) mod files;
pub(super) mod identity;
pub(super) mod types;
