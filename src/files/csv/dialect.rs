//! Detects a CSV file's delimiter and header from its first rows.

use std::collections::{BTreeMap, HashSet};

use datafusion::error::Result;

use super::cells::push_number;
use super::options::Options;
use super::records::{Record, Syntax};
use crate::error::excerpt;
use crate::files::text::TextFile;

/// The delimiters that can be detected.
pub(super) const DELIMITERS: [u8; 4] = *b",;\t|";
/// The number of rows that detection looks at.
const SAMPLED_ROWS: usize = 200;
/// The maximum number of rows in a title above the header.
const MAX_TITLE_ROWS: usize = 20;

/// The syntax and the header of one file.
#[derive(Debug)]
pub(super) struct Dialect {
    pub(super) syntax: Syntax,
    /// A unique name for each column.
    pub(super) names: Vec<String>,
    /// The positions of the columns whose header cell is empty.
    pub(super) unnamed: HashSet<usize>,
    /// The header row, if the file has one.
    pub(super) header: Option<Record>,
}

/// A sampled row that is not blank, with its byte range in the text.
struct Row {
    record: Record,
    start: usize,
    end: usize,
    follows_blank: bool,
}

/// Detects a file's dialect, and consumes everything before its first row of data.
pub(super) fn read_header(file: &mut TextFile, options: &Options) -> Result<Dialect> {
    for _ in 0..options.skip_rows.unwrap_or(0) {
        let Some(length) = line_length(&file.text) else {
            break;
        };
        file.take(length);
    }
    let declared = take_sep_line(file);
    let builtin = &options.builtin;
    let mut syntax = Syntax {
        delimiter: options.default_delimiter,
        quote: builtin.quote,
        escape: builtin.escape,
        comment: builtin.comment,
        terminator: builtin.terminator,
        skips_spaces: false,
    };
    syntax.delimiter = options
        .delimiter
        .or(declared)
        .unwrap_or_else(|| detect_delimiter(file, syntax));
    let rows = first_rows(file, syntax);
    let title_rows = if options.has_header && options.skip_rows.is_none() {
        count_title_rows(&rows)
    } else {
        0
    };
    let Some(first) = rows.get(title_rows) else {
        // Either the file is empty, or its first row is malformed, which is reported when the row
        // is read.
        return Ok(Dialect {
            syntax,
            names: Vec::new(),
            unnamed: HashSet::new(),
            header: None,
        });
    };
    syntax.skips_spaces = has_space_after_delimiters(&rows[title_rows..]);
    if !options.has_header {
        let names = (1..=first.record.len())
            .map(|number| format!("column_{number}"))
            .collect();
        return Ok(Dialect {
            syntax,
            names,
            unnamed: HashSet::new(),
            header: None,
        });
    }
    if title_rows > 0 {
        file.label.warn("title", || {
            format!(
                "line {} is taken for the header, and what is above it for a title. To choose, set \
                 format.skip_rows to the number of lines above the header",
                file.line_at(first.start)
            )
        });
    } else if options.skip_rows.is_none()
        && first.record.filled_len() == 1
        && first.record.len() > 2
    {
        file.label.warn("header", || {
            "the first row is taken for the header, but names only one column: if it is a title, \
             set format.skip_rows"
                .to_owned()
        });
    } else if options.builtin.has_header.is_none() && looks_like_data(&first.record, &rows[1..]) {
        file.label.warn("header", || {
            let cells = first.record.trimmed().collect::<Vec<_>>().join(", ");
            format!(
                "the first row is taken for the header, but looks like data ({}): set \
                 format.has_header",
                excerpt(&cells)
            )
        });
    }
    let (names, unnamed) = column_names(&first.record);
    file.take(first.end);
    Ok(Dialect {
        syntax,
        names,
        unnamed,
        header: Some(first.record.clone()),
    })
}

/// Returns the length of the first line with its line break, or `None` if there is no line break.
fn line_length(text: &[u8]) -> Option<usize> {
    let end = memchr::memchr2(b'\n', b'\r', text)?;
    let is_crlf = text[end..].starts_with(b"\r\n");
    Some(end + if is_crlf { 2 } else { 1 })
}

/// Consumes a first line such as Excel's `sep=;`, and returns the delimiter that it names. The line
/// may be quoted and padded with delimiters, as Excel does when it saves the file again.
fn take_sep_line(file: &mut TextFile) -> Option<u8> {
    let length = line_length(&file.text)?;
    let line = file.text[..length]
        .strip_prefix(b"\"")
        .unwrap_or(&file.text[..length]);
    let (label, [delimiter, rest @ ..]) = line.split_at_checked(4)? else {
        return None;
    };
    let is_padding = |byte: &u8| byte == delimiter || b"\"\r\n ".contains(byte);
    let is_delimiter = delimiter.is_ascii_punctuation() || *delimiter == b'\t';
    if !label.eq_ignore_ascii_case(b"sep=") || !is_delimiter || !rest.iter().all(is_padding) {
        return None;
    }
    let delimiter = *delimiter;
    file.take(length);
    Some(delimiter)
}

/// Parses the rows that detection looks at. It stops at a syntax error, which is reported later,
/// when that row is read.
fn first_rows(file: &TextFile, syntax: Syntax) -> Vec<Row> {
    let (mut rows, mut record, mut start, mut follows_blank) =
        (Vec::new(), Record::default(), 0, false);
    while rows.len() < SAMPLED_ROWS
        && let Ok(Some(length)) = syntax.read(&file.text[start..], file.is_at_eof, &mut record)
    {
        let is_blank = record.filled_len() == 0;
        rows.extend((!is_blank).then(|| Row {
            record: record.clone(),
            start,
            end: start + length,
            follows_blank,
        }));
        (start, follows_blank) = (start + length, is_blank);
    }
    rows
}

/// Returns the delimiter that splits the most rows into the same number of cells. Warns of a tie.
fn detect_delimiter(file: &TextFile, default: Syntax) -> u8 {
    let score = |delimiter: u8| {
        let mut widths: BTreeMap<usize, usize> = BTreeMap::new();
        let rows = first_rows(
            file,
            Syntax {
                delimiter,
                ..default
            },
        );
        for row in &rows {
            *widths.entry(row.record.len()).or_default() += 1;
        }
        let (width, count) = widths
            .into_iter()
            .max_by_key(|(_, count)| *count)
            .unwrap_or_default();
        // A delimiter must split the header. This rules out stray punctuation, and lists in a file
        // of one column.
        let splits_header = rows
            .get(count_title_rows(&rows))
            .is_some_and(|row| row.record.len() > 1);
        if splits_header {
            1 + if width > 1 { count } else { 0 }
        } else {
            0
        }
    };
    let scores = DELIMITERS.map(|delimiter| (delimiter, score(delimiter)));
    let best = scores.iter().map(|(_, score)| *score).max().unwrap_or(0);
    let tied: Vec<u8> = scores
        .iter()
        .filter(|(_, score)| *score == best)
        .map(|(delimiter, _)| *delimiter)
        .collect();
    match tied[..] {
        _ if best == 0 => default.delimiter,
        [only] => only,
        _ => {
            let chosen = break_tie(&file.text, &tied, default.delimiter);
            file.label.warn("delimiter", || {
                let marks: Vec<String> = tied
                    .iter()
                    .map(|mark| format!("'{}'", mark.escape_ascii()))
                    .collect();
                format!(
                    "{} each fit as the delimiter, and '{}' is used: to choose, set \
                     format.delimiter",
                    marks.join(" and "),
                    chosen.escape_ascii()
                )
            });
            chosen
        }
    }
}

/// Chooses among equally good delimiters with `csv-nose`, which also weighs how uniform the cells
/// are. It only breaks ties, because a title or a short file can mislead it where the row widths
/// are clear.
fn break_tie(text: &[u8], tied: &[u8], default: u8) -> u8 {
    let sniffed = csv_nose::Sniffer::new()
        .sniff_bytes(text)
        .ok()
        .map(|found| found.dialect.delimiter);
    let mut choices = sniffed
        .into_iter()
        .chain([default])
        .chain(tied.iter().copied());
    choices
        .find(|delimiter| tied.contains(delimiter))
        .unwrap_or(default)
}

/// Whether a cell is a number with either decimal separator.
fn is_number(cell: &str) -> bool {
    [b'.', b',']
        .into_iter()
        .any(|separator| push_number(cell, separator, &mut String::new()).is_some())
}

/// Whether the first row has a number above a column of numbers. This also holds for a header of
/// years.
fn looks_like_data(first: &Record, others: &[Row]) -> bool {
    let is_numeric = |at: usize| {
        others
            .iter()
            .filter_map(|row| row.record.get(at))
            .all(|cell| is_number(cell.trim()))
    };
    first
        .trimmed()
        .enumerate()
        .any(|(at, cell)| is_number(cell) && is_numeric(at))
}

/// Returns the number of title rows above the header.
///
/// Mistaking the header for a title would lose rows. So title rows must be narrower than the table,
/// and there must be further evidence, such as a blank line below them.
fn count_title_rows(rows: &[Row]) -> usize {
    let looks_like_header = |row: &Row| {
        let mut names = HashSet::new();
        let mut cells = row
            .record
            .trimmed()
            .take(row.record.filled_len())
            .skip_while(|cell| cell.is_empty());
        cells.all(|cell| !is_number(cell) && !cell.is_empty() && names.insert(cell))
    };
    for (at, header) in rows.iter().enumerate().take(MAX_TITLE_ROWS + 1).skip(1) {
        let (above, below) = (&rows[..at], &rows[at + 1..]);
        let title_width = above
            .iter()
            .map(|row| row.record.filled_len())
            .max()
            .unwrap_or(0);
        let majority_below = |holds: &dyn Fn(&Record) -> bool| {
            2 * below.iter().filter(|row| holds(&row.record)).count() > below.len()
        };
        let fits = |row: &Record| {
            row.len() >= header.record.filled_len() && row.filled_len() <= header.record.len()
        };
        let is_narrower = title_width < header.record.filled_len()
            && majority_below(&|row| fits(row) && row.filled_len() > title_width);
        // `Towns, March` above `id,town` is as wide as the table, but is prose.
        let is_prose = |row: &Row| {
            row.record
                .unquoted(1)
                .is_some_and(|cell| cell.starts_with(' '))
        };
        let is_prose_above =
            at == 1 && is_prose(&above[0]) && !is_prose(header) && majority_below(&fits);

        let has_numbers = majority_below(&|row| row.trimmed().any(is_number));
        let is_padded = above
            .iter()
            .all(|row| row.record.filled_len() == 1 && row.record.len() == header.record.len());
        let is_phrase = above[0]
            .record
            .trimmed()
            .next()
            .is_some_and(|cell| cell.contains(' '));
        let is_title = if header.follows_blank {
            (is_narrower && (title_width == 1 || looks_like_header(header)))
                || (is_prose_above && has_numbers && looks_like_header(header))
        } else {
            is_narrower && looks_like_header(header) && (has_numbers || is_padded || is_phrase)
        };
        if is_title {
            return at;
        }
    }
    0
}

/// Whether every unquoted cell after a delimiter begins with a space, as in `a, b, c`.
fn has_space_after_delimiters(rows: &[Row]) -> bool {
    let cells = rows
        .iter()
        .flat_map(|row| (1..row.record.len()).filter_map(|at| row.record.unquoted(at)));
    let mut cells = cells.peekable();
    cells.peek().is_some() && cells.all(|cell| cell.starts_with(' '))
}

/// Returns a unique name for each column, and the positions of those that had no name. An empty
/// name becomes `column_N`, and a repeated one gets a suffix such as `_2`.
fn column_names(header: &Record) -> (Vec<String>, HashSet<usize>) {
    let (mut names, mut unnamed) = (Vec::new(), HashSet::new());
    let given: HashSet<&str> = header.trimmed().collect();
    let mut repeats: BTreeMap<String, usize> = BTreeMap::new();
    for (at, cell) in header.trimmed().enumerate() {
        unnamed.extend(cell.is_empty().then_some(at));
        let base = if cell.is_empty() {
            format!("column_{}", at + 1)
        } else {
            cell.to_owned()
        };
        let count = repeats.entry(base.clone()).or_insert(0);
        names.push(loop {
            *count += 1;
            let name = if *count == 1 {
                base.clone()
            } else {
                format!("{base}_{count}")
            };
            if name == cell || !given.contains(name.as_str()) {
                break name;
            }
        });
    }
    (names, unnamed)
}
