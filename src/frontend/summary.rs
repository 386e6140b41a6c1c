//! The text of a statement's progress line and of its closing line.

use std::time::Duration;

use indicatif::{HumanCount, HumanDuration};

use crate::Usage;

/// Returns a count with its noun, such as `1 row` or `1,200 rows`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", HumanCount(count))
}

/// Describes a statement that is still running.
pub fn running(rows: usize, elapsed: Duration, usage: Usage) -> String {
    let changes = changes(usage).map_or(String::new(), |changes| format!(", {changes}"));
    format!(
        "{} s, {}, {} read{changes}, {}{}",
        elapsed.as_secs(),
        counted(rows as u64, "row"),
        counted(usage.documents_read, "document"),
        cost(usage),
        time_left(elapsed, usage).unwrap_or_default()
    )
}

/// Says how far a statement is, if it has said how many documents it expects.
fn time_left(elapsed: Duration, usage: Usage) -> Option<String> {
    let done = usage.documents_read + usage.documents_written;
    let left = (usage.documents_expected.checked_sub(done)).filter(|left| *left > 0 && done > 0)?;
    let time =
        Duration::try_from_secs_f64(elapsed.as_secs_f64() * left as f64 / done as f64).ok()?;
    let percent = 100 * done / usage.documents_expected;
    Some(format!(", {percent}%, about {} left", HumanDuration(time)))
}

/// Describes a statement that has succeeded. If it changed documents, that replaces `outcome`.
pub(crate) fn finished(outcome: &str, elapsed: Duration, usage: Usage) -> String {
    format!(
        "{} in {:.2} s, {}",
        changes(usage).as_deref().unwrap_or(outcome),
        elapsed.as_secs_f64(),
        cost(usage)
    )
}

/// Describes a statement that has failed or was cancelled.
pub(crate) fn stopped(elapsed: Duration, usage: Usage) -> String {
    let mut changes = changes(usage).map_or(String::new(), |changes| format!(", {changes}"));
    if usage.documents_unconfirmed > 0 {
        let documents = counted(usage.documents_unconfirmed, "document");
        changes += &format!(", and no reply for {documents} that may have been changed");
    }
    format!(
        "stopped after {:.2} s, {}{changes}",
        elapsed.as_secs_f64(),
        cost(usage)
    )
}

/// Says what was done to documents, such as `2 documents inserted, 1 deleted`, if anything was.
fn changes(usage: Usage) -> Option<String> {
    let known = [
        (usage.documents_created, "inserted"),
        (usage.documents_replaced, "replaced"),
        (usage.documents_updated, "updated"),
        (usage.documents_deleted, "deleted"),
    ];
    // After a lost reply, a retry cannot tell whether the document was there before.
    let unknown = (usage.documents_written).saturating_sub(known.iter().map(|(n, _)| n).sum());
    let mut counts = (known.into_iter())
        .chain([(unknown, "inserted or replaced")])
        .filter(|(count, _)| *count > 0);
    let (count, verb) = counts.next()?;
    let first = format!("{} {verb}", counted(count, "document"));
    Some(counts.fold(first, |text, (count, verb)| {
        format!("{text}, {} {verb}", HumanCount(count))
    }))
}

/// Formats the request charge, and the time spent throttled if there was any.
fn cost(usage: Usage) -> String {
    let mut text = format!("{:.1} RU", usage.request_charge);
    if !usage.throttled.is_zero() {
        text += &format!(", throttled for {:.1} s", usage.throttled.as_secs_f64());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_left_follows_from_the_documents_expected() {
        let (mut usage, elapsed) = (Usage::default(), Duration::from_secs(60));
        usage.documents_read = 250;
        assert_eq!(time_left(elapsed, usage), None);
        usage.documents_expected = 1000;
        assert_eq!(
            time_left(elapsed, usage).unwrap(),
            ", 25%, about 3 minutes left"
        );
        usage.documents_written = 900;
        assert_eq!(time_left(elapsed, usage), None);
    }

    #[test]
    fn each_kind_of_change_is_named() {
        let mut usage = Usage::default();
        assert_eq!(changes(usage), None);
        usage.documents_written = 1205;
        usage.documents_created = 1;
        usage.documents_updated = 1200;
        usage.documents_deleted = 3;
        assert_eq!(
            changes(usage).unwrap(),
            "1 document inserted, 1,200 updated, 3 deleted, 1 inserted or replaced"
        );
    }
}
