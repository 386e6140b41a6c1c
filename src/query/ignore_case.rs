//! Translates tests of text that ignore its case, to a superset that DataFusion tests again.
//!
//! The service's case rules are not documented beyond ASCII, so only ASCII text is sent.

use datafusion::logical_expr::Expr;

use super::predicate::{Anchor, Predicate, Test, Translation};
use super::property::{Property, Shape};
use super::text_column;

/// Every character beyond ASCII that one of the [`Folding`]s turns into text with an ASCII letter.
/// A stored string with one of these can match locally where it does not in the service.
const FOLD_TO_ASCII: &str = "\u{df}\u{130}\u{131}\u{149}\u{17f}\u{1f0}\u{1e96}\u{1e97}\u{1e98}\
    \u{1e99}\u{1e9a}\u{212a}\u{fb00}\u{fb01}\u{fb02}\u{fb03}\u{fb04}\u{fb05}\u{fb06}";

/// How DataFusion removes the differences of case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Folding {
    Lower,
    Upper,
    Ilike,
}

impl Folding {
    /// If `expr` is a call of `lower` or `upper`, returns its folding and its argument.
    pub(super) fn of_call(expr: &Expr) -> Option<(Self, &Expr)> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        match (call.name(), &call.args[..]) {
            ("lower", [text]) => Some((Self::Lower, text)),
            ("upper", [text]) => Some((Self::Upper, text)),
            _ => None,
        }
    }

    /// What a character of [`FOLD_TO_ASCII`] becomes, with its ASCII letters in lower case.
    fn apply(self, character: char) -> Vec<char> {
        match (self, character) {
            (Self::Lower, _) => character.to_lowercase().collect(),
            (Self::Upper, _) => (character.to_uppercase())
                .map(|upper| upper.to_ascii_lowercase())
                .collect(),
            // ILIKE uses Unicode's simple case folding, which has only these two.
            (Self::Ilike, '\u{17f}') => vec!['s'],
            (Self::Ilike, '\u{212a}') => vec!['k'],
            (Self::Ilike, _) => vec![character],
        }
    }
}

/// Matches at least the documents whose property, once folded, has `text` at `anchor`.
pub(super) fn matches(
    property: &Property,
    folding: Folding,
    anchor: Anchor,
    text: &str,
) -> Translation {
    let (anchor, text) = match text.find(|c: char| !c.is_ascii()) {
        None => (anchor, text),
        Some(end) if anchor.fixes_start() => (Anchor::Start, &text[..end]),
        Some(end) => (Anchor::Anywhere, &text[..end]),
    };
    if text.is_empty() {
        return Translation::UNKNOWN;
    }
    let (path, text) = (&property.path, text.to_ascii_lowercase());
    let letters: Vec<char> = text.chars().collect();
    let lookalikes = (FOLD_TO_ASCII.chars())
        .filter(|character| can_overlap(&folding.apply(*character), &letters, anchor))
        .map(|character| Test::Matches(Anchor::Anywhere, character.into()).on(path));
    let in_ascii = Test::MatchesIgnoringCase(anchor, text.clone()).on(path);
    let strings = Translation::superset(Predicate::any([in_ascii].into_iter().chain(lookalikes)));
    match property.shape {
        Shape::String => strings,
        Shape::Text { .. } => {
            text_column::with_other_kinds_matching(path, strings, anchor, &text, true)
        }
        _ => Translation::UNKNOWN,
    }
}

/// Whether `folded` can supply some of the letters of a match of `text` at `anchor`.
fn can_overlap(folded: &[char], text: &[char], anchor: Anchor) -> bool {
    let agree = |a: &[char], b: &[char]| a.iter().zip(b).all(|(a, b)| a == b);
    let may_end = |own: usize, room: usize| own <= room || !anchor.fixes_end();
    let starts_inside = (0..text.len())
        .any(|at| agree(folded, &text[at..]) && may_end(folded.len(), text.len() - at));
    let starts_before = (1..folded.len())
        .any(|at| agree(&folded[at..], text) && may_end(folded.len() - at, text.len()));
    starts_inside || (starts_before && !anchor.fixes_start())
}

#[cfg(test)]
mod tests {
    use super::FOLD_TO_ASCII;

    #[test]
    fn the_list_has_every_character_that_folds_to_ascii() {
        let folds_to_ascii = |c: &char| {
            c.to_lowercase()
                .chain(c.to_uppercase())
                .any(|c| c.is_ascii())
        };
        let found: String = ('\u{80}'..=char::MAX).filter(folds_to_ascii).collect();
        assert_eq!(found, FOLD_TO_ASCII);
    }
}
