//! What is registered with DataFusion: the table factories in `factory`, the file formats in
//! `files`, the function in `identity`, the SQL types in `types`, and the planners in
//! `element_at` and `json_operands`.

pub(super) mod element_at;
pub(super) mod factory;
pub(super) mod files;
pub(super) mod identity;
pub(super) mod json_operands;
pub(super) mod types;
