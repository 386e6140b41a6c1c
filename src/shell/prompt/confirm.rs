//! The prompt's question before a statement that could destroy data.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use indicatif::HumanCount;

use super::editor::Editor;
use crate::frontend::summary::counted;
use crate::shell::failure::Failure;
use crate::shell::runner::Planned;
use crate::{Effects, ProposedWrite};

/// A write with a condition is asked about from this many documents.
const LARGE_WRITE: u64 = 1000;

/// Asks now about a statement that needs no count, and fails unless the user agrees. A write to a
/// container asks when it has counted its documents.
pub(crate) fn with_question<'a>(
    mut planned: Planned<'a>,
    editor: &Editor,
) -> Result<Planned<'a>, Failure> {
    let (verb, effects) = (planned.plan.verb(), planned.plan.effects().clone());
    let (clock, confirm) = (planned.progress.clock.clone(), editor.confirm());
    let ask = move |question: String| clock.paused(&question, &confirm);
    if effects.writes_documents {
        let is_declined = Arc::clone(&planned.is_declined);
        planned.plan = planned.plan.with_confirmation(move |write| {
            let is_agreed = question_for_write(verb, &effects, &write).is_none_or(&ask);
            is_declined.store(!is_agreed, Ordering::Relaxed);
            ready(is_agreed)
        });
    } else if !question_for(verb, &effects).is_none_or(ask) {
        planned.progress.stop();
        return Err(Failure::Cancelled);
    }
    Ok(planned)
}

/// Says what a write to a container would change, if that is much or everything.
fn question_for_write(verb: &str, effects: &Effects, write: &ProposedWrite) -> Option<String> {
    let is_asked = effects.touches_every_row
        || write.is_whole_container
        || write.documents >= LARGE_WRITE
        || verb == "UNDO";
    let subject = match verb {
        "EXPLAIN" => "EXPLAIN ANALYZE runs its statement, which".to_owned(),
        verb => format!("This {verb}"),
    };
    let reason = if effects.touches_every_row && verb != "TRUNCATE" {
        " has no WHERE, and"
    } else {
        ""
    };
    let limit = if write.is_exact { "" } else { "up to " };
    let documents = counted(write.documents, "document");
    let name = effects.target.as_deref().unwrap_or("its container");
    let change = match write.deleted {
        0 => format!("changes {limit}{documents} in {name}"),
        all if all == write.documents => format!("deletes {limit}{documents} in {name}"),
        some => format!(
            "changes {limit}{documents} in {name}, and deletes {limit}{} of them",
            HumanCount(some)
        ),
    };
    let whole = match (write.is_whole_container, write.is_exact) {
        (true, true) => " No document is left as it is.",
        (true, false) => " That may be all of them.",
        (false, _) => "",
    };
    is_asked.then(|| format!("{subject}{reason} {change}.{whole}"))
}

/// Says what any other statement would destroy, if the user is to be asked first.
fn question_for(verb: &str, effects: &Effects) -> Option<String> {
    let name = (effects.target.as_ref()).filter(|_| effects.touches_every_row)?;
    Some(match (verb, effects.changes_definitions) {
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
