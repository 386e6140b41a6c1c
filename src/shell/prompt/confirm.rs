//! Decides which statements the prompt asks about before it runs them.

use crate::PlannedStatement;

/// Returns a sentence on what a statement would destroy, if the user is to be asked first.
pub(crate) fn question_for(statement: &PlannedStatement) -> Option<String> {
    let effects = statement.effects();
    let name = (effects.target.as_ref()).filter(|_| effects.touches_every_row)?;
    Some(match (statement.verb(), effects.changes_definitions) {
        ("TRUNCATE", _) => format!("This deletes everything in {name}."),
        ("DELETE", _) => format!("This DELETE has no WHERE: it can delete everything in {name}."),
        ("UPDATE", _) => format!("This UPDATE has no WHERE: it can change everything in {name}."),
        ("EXPLAIN", _) => format!(
            "EXPLAIN ANALYZE runs its statement, which has no WHERE: it can change everything in \
             {name}."
        ),
        ("DROP TABLE", true) => format!("This deletes the container {name} and all its documents."),
        (_, true) => format!("This deletes the database {name} and everything in it."),
        (_, false) => format!("This drops {name} from the session. The account is not changed."),
    })
}
