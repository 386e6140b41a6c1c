//! Shows a place in a statement: its line, with a mark underneath.

use std::ops::Range;

use unicode_width::UnicodeWidthStr;

use super::escape::escape_controls;
use super::tokens::tokens;

/// The most characters of a long line that are shown before the place, and from its start on.
const BEFORE: usize = 40;
const AFTER: usize = 22;

/// Returns the bytes of the token at a line and a column, which the parser counts from 1.
pub(crate) fn token_at(sql: &str, line: u64, column: u64) -> Option<Range<usize>> {
    let index = |number: u64| usize::try_from(number).ok()?.checked_sub(1);
    let lines_before = sql.split_inclusive('\n').take(index(line)?);
    let line_start: usize = lines_before.map(str::len).sum();
    let at = line_start + sql[line_start..].char_indices().nth(index(column)?)?.0;
    let token = tokens(sql).find(|token| token.end() > at)?;
    Some(at..token.end())
}

/// Returns two lines: the statement's line around `place`, and the mark.
pub(crate) fn excerpt(sql: &str, first_line: usize, place: Range<usize>) -> String {
    let (before, rest) = sql.split_at(place.start);
    let number = first_line + before.matches('\n').count();
    let before = before.rsplit('\n').next().unwrap_or_default();
    let rest = rest.lines().next().unwrap_or_default();
    let from = (before.char_indices().rev().nth(BEFORE)).map_or(0, |(at, _)| at);
    let marked = rest.floor_char_boundary(place.len().min(BEFORE));
    let room = (AFTER + BEFORE.saturating_sub(before.len())).max(marked);
    let to = rest
        .char_indices()
        .nth(room)
        .map_or(rest.len(), |(at, _)| at);

    let dots = |is_cut: bool| if is_cut { "..." } else { "" };
    let shown = |text: &str| escape_controls(&text.replace('\t', " "));
    let start = format!(
        "  line {number}: {}{}",
        dots(from > 0),
        shown(&before[from..])
    );
    format!(
        "{start}{}{}\n{}{}",
        shown(&rest[..to]),
        dots(to < rest.len()),
        " ".repeat(start.width()),
        "^".repeat(shown(&rest[..marked]).width().max(1))
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mark_lines_up_after_wide_characters_and_in_long_lines() {
        let sql = format!("SELECT\n\t'語', oops\n{0} bad {0}", "x".repeat(99));
        let shown = |line, column| excerpt(&sql, 5, token_at(&sql, line, column).unwrap());
        assert_eq!(shown(2, 7), "  line 6:  '語', oops\n                 ^^^^");
        let long = shown(3, 101);
        let (line, mark) = long.split_once('\n').unwrap();
        assert_eq!(line.find("bad"), mark.find("^^^"));
        assert!(line.len() <= 81, "{line}");
    }
}
