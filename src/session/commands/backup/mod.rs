//! `BACKUP` and `RESTORE`, each in its file. `clauses` has what they share.

mod back_up;
mod clauses;
mod restore;

pub(super) use self::back_up::parse as parse_backup;
pub(super) use self::restore::parse as parse_restore;
