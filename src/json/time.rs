//! Converts timestamps and dates to and from their JSON forms. Durations are in nanoseconds.

use chrono::{DateTime, Datelike, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeZone, Utc};
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;
use datafusion::arrow::datatypes::TimeUnit;

use super::path::Path;
use super::text::push_json;
use crate::options::{CosmosOptions, DateTimeMode};

pub(crate) const MICROSECOND: i128 = 1_000;
pub(crate) const MILLISECOND: i128 = 1_000_000;
pub(crate) const SECOND: i128 = 1_000_000_000;
pub(crate) const DAY: i128 = 86_400 * SECOND;

/// The property in which the change feed reader puts the time of a change. Like `_ts`, it is in
/// seconds.
pub(crate) const CHANGE_TIME: &str = "__feed.crts";

/// Says how to use a stored number as a date or a time.
pub(crate) const NUMBER_AS_TIME_HINT: &str = "Say what it counts: write CAST(x AS DATE) for days, \
    to_timestamp(x) for seconds, to_timestamp_millis(x) or to_timestamp_micros(x), or declare the \
    column as DATE or TIMESTAMP";

/// How dates and timestamps are stored: the value of `serialization.dateTimeConversionMode`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TimeMode {
    /// Dates are days since the epoch, and timestamps are microseconds.
    #[default]
    DaysAndMicroseconds,
    /// Both are milliseconds since the epoch, and a date starts at midnight UTC.
    Milliseconds,
    /// Like `Milliseconds`, but dates and text without an offset are in the system's time zone.
    LocalMilliseconds,
    /// Both are written as ISO 8601 text.
    Iso8601,
}

/// Whether a value is a date or a timestamp, which a [`TimeMode`] may store in different units.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimeKind {
    Date,
    Timestamp,
}

impl TimeMode {
    pub(crate) fn new(options: &CosmosOptions) -> Self {
        match options.write().date_time_mode {
            DateTimeMode::EpochMilliseconds => Self::Milliseconds,
            DateTimeMode::LocalEpochMilliseconds => Self::LocalMilliseconds,
            DateTimeMode::Iso8601 => Self::Iso8601,
            DateTimeMode::Default => Self::DaysAndMicroseconds,
        }
    }

    /// The unit, in nanoseconds, of a number that is stored at `path`.
    pub(crate) fn unit(self, path: &Path, kind: TimeKind) -> i128 {
        match self {
            _ if path.is("_ts") || path.is(CHANGE_TIME) => SECOND,
            Self::Milliseconds | Self::LocalMilliseconds => MILLISECOND,
            _ if kind == TimeKind::Date => DAY,
            _ => MICROSECOND,
        }
    }

    /// Parses a timestamp as nanoseconds since the epoch. The text must begin with `YYYY-MM-DD`,
    /// because filter pushdown relies on that.
    pub(crate) fn parse_instant(self, text: &str) -> Option<i128> {
        leading_date(text)?;
        let to_the_second = with_seconds(text);
        let text = to_the_second.as_deref().unwrap_or(text);
        let instant = match self {
            Self::LocalMilliseconds => string_to_datetime(&Local, text).ok()?.to_utc(),
            _ => string_to_datetime(&Utc, text).ok()?,
        };
        Some(
            i128::from(instant.timestamp()) * SECOND + i128::from(instant.timestamp_subsec_nanos()),
        )
    }

    /// Parses a date as days since the epoch. A time or offset after the date must be valid, but
    /// does not change the result.
    pub(crate) fn parse_date(self, text: &str) -> Option<i128> {
        self.parse_instant(text)?;
        Some(days_since_epoch(leading_date(text)?))
    }

    /// The date on which an instant falls, as days since the epoch.
    pub(crate) fn date_of(self, nanoseconds: i128) -> Option<i128> {
        match self {
            Self::LocalMilliseconds => Some(days_since_epoch(
                Local
                    .from_utc_datetime(&datetime(nanoseconds)?)
                    .date_naive(),
            )),
            _ => Some(nanoseconds.div_euclid(DAY)),
        }
    }

    /// The instant at which a date begins, as nanoseconds since the epoch.
    pub(crate) fn start_of(self, days: i128) -> Option<i128> {
        if self != Self::LocalMilliseconds {
            return Some(days * DAY);
        }
        // Where the clocks go forward at midnight, the day begins an hour later.
        (0..24).find_map(|hour| {
            let local_time = datetime(days * DAY + hour * 3_600 * SECOND)?;
            Some(
                i128::from(
                    Local
                        .from_local_datetime(&local_time)
                        .earliest()?
                        .timestamp(),
                ) * SECOND,
            )
        })
    }
}

/// What to do about a time that [`is_beyond_nanoseconds`].
pub(crate) const MICROSECONDS_CURE: &str = "A plain TIMESTAMP has only the years 1677 to 2262: \
    declare the column as TIMESTAMP(6), or cast each time in the expression to that";

/// Whether the text begins with a date in a year that 64 bits of nanoseconds do not reach.
pub(crate) fn is_beyond_nanoseconds(text: &str) -> bool {
    leading_date(text).is_some_and(|date| !(1677..=2262).contains(&date.year()))
}

pub(crate) fn nanoseconds_in(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => MILLISECOND,
        TimeUnit::Microsecond => MICROSECOND,
        TimeUnit::Nanosecond => 1,
    }
}

/// Converts nanoseconds since the epoch to a UTC date and time, if they are in range.
pub(crate) fn datetime(nanoseconds: i128) -> Option<NaiveDateTime> {
    let seconds = i64::try_from(nanoseconds.div_euclid(SECOND)).ok()?;
    let fraction = u32::try_from(nanoseconds.rem_euclid(SECOND)).ok()?;
    Some(DateTime::from_timestamp(seconds, fraction)?.naive_utc())
}

/// Formats an instant as `YYYY-MM-DD`. Returns `None` unless the year has four digits.
pub(crate) fn iso_date(nanoseconds: i128) -> Option<String> {
    Some(datetime(nanoseconds)?.date().to_string()).filter(|text| text.len() == 10)
}

/// Formats an instant as `YYYY-MM-DDTHH:MM:SSZ`, with `digits` digits of fractional seconds.
pub(crate) fn iso_instant(nanoseconds: i128, digits: usize) -> Option<String> {
    let time = datetime(nanoseconds)?.format("T%H:%M:%S%.9f").to_string();
    let time = time.get(..if digits == 0 { 9 } else { 10 + digits })?;
    Some(format!("{}{time}Z", iso_date(nanoseconds)?))
}

/// Appends a date or timestamp in the form that `mode` stores. `unit` is the column's unit, which
/// sets the precision of ISO text. Returns `None` if the value is out of range.
pub(super) fn push_time(
    nanoseconds: i128,
    unit: i128,
    kind: TimeKind,
    mode: TimeMode,
    out: &mut Vec<u8>,
) -> Option<()> {
    let stored = match (mode, kind) {
        (TimeMode::Iso8601, _) => {
            // A fixed number of digits keeps the texts of one column in time order.
            let digits = 9 - unit.ilog10().min(9) as usize;
            let text = if kind == TimeKind::Date {
                iso_date(nanoseconds)
            } else {
                iso_instant(nanoseconds, digits)
            };
            push_json(&text?, out);
            return Some(());
        }
        (TimeMode::Milliseconds | TimeMode::LocalMilliseconds, TimeKind::Date) => {
            mode.start_of(nanoseconds.div_euclid(DAY))? / MILLISECOND
        }
        _ => nanoseconds.div_euclid(mode.unit(&Path::default(), kind)),
    };
    push_json(&i64::try_from(stored).ok()?, out);
    Some(())
}

fn days_since_epoch(date: NaiveDate) -> i128 {
    i128::from(date.and_time(NaiveTime::MIN).and_utc().timestamp()) * SECOND / DAY
}

/// Parses the `YYYY-MM-DD` at the start of the text.
fn leading_date(text: &str) -> Option<NaiveDate> {
    let date = text.get(..10)?;
    let fits_pattern = |(at, byte): (usize, u8)| match at {
        4 | 7 => byte == b'-',
        _ => byte.is_ascii_digit(),
    };
    if !date.bytes().enumerate().all(fits_pattern) {
        return None;
    }
    NaiveDate::from_ymd_opt(
        date[..4].parse().ok()?,
        date[5..7].parse().ok()?,
        date[8..].parse().ok()?,
    )
}

/// Adds `:00` to a time that has no seconds, which ISO 8601 allows but Arrow's parser does not.
fn with_seconds(text: &str) -> Option<String> {
    let (start, rest) = text.split_at_checked(16)?;
    (start.as_bytes()[13] == b':' && !rest.starts_with(':')).then(|| format!("{start}:00{rest}"))
}
