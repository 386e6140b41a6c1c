//! Tests of BACKUP, RESTORE, `cosmos_diff`, and the statements that copy a definition.

mod back_up;
mod damage;
mod definitions;
mod diff;
mod helpers;
mod migration;
mod restore;
mod time_to_live;
