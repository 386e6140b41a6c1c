//! Decides, once per scan, which filters are sent to the service and which are applied locally.

use std::sync::Arc;

use datafusion::logical_expr::Expr;

use crate::json::path::Path;
use crate::query::predicate::{Kind, Predicate, Test, Translation};
use crate::query::translate::Translator;

const NON_STRING_KINDS: [Kind; 4] = [Kind::Number, Kind::Boolean, Kind::Array, Kind::Object];

/// A filter of a scan, with its translation.
pub(crate) struct TranslatedFilter<'a> {
    pub(crate) filter: &'a Expr,
    pub(crate) translation: Translation,
    /// The table told DataFusion that it applies this filter exactly, so DataFusion will not.
    pub(crate) was_promised_exact: bool,
}

/// Where the filters of a scan are applied.
#[derive(Debug)]
pub(crate) struct FilterPlan {
    /// The predicate that is sent to the service.
    pub(crate) predicate: Predicate,
    /// The filters that were promised to be exact but are not, which the table applies above its
    /// scan. This happens because the promise was made for each filter alone, and without the
    /// session's settings.
    pub(crate) local_filters: Vec<Expr>,
    pub(crate) type_split: Option<Arc<TypeSplit>>,
}

/// Two disjoint predicates that divide a scan's documents by the JSON type of the filtered values.
///
/// A filter such as `day >= '2026-03'` on a text column must also compare numbers by their text,
/// which the service cannot do. Such documents are rare, so they are fetched and filtered locally,
/// while an aggregate or a top-k over all the others can run in the service.
#[derive(Debug)]
pub(crate) struct TypeSplit {
    /// Matches exactly the documents that pass the filters and hold a string or no value in each
    /// filtered text column.
    pub(super) strings: Arc<Predicate>,
    /// Matches a superset of the other documents that pass the filters.
    pub(super) non_strings: Arc<Predicate>,
    /// The paths of the filtered text columns.
    pub(super) paths: Vec<Path>,
    /// How many filters DataFusion applies again above the scan.
    pub(super) inexact_filters: usize,
}

impl FilterPlan {
    /// Sends each filter, in order, if the combined predicate stays small enough to send.
    ///
    /// `restriction` is a condition that the table itself adds. It too is sent only if it fits.
    /// `is_affordable` says whether a predicate costs no more than leaving it out.
    pub(crate) fn new(
        translator: Translator<'_>,
        restriction: &Predicate,
        filters: &[TranslatedFilter<'_>],
        is_affordable: impl Fn(&Predicate) -> bool,
    ) -> Self {
        let mut predicate = if translator.can_send(restriction) {
            restriction.clone()
        } else {
            Predicate::TRUE
        };
        let mut local_filters = Vec::new();
        for TranslatedFilter {
            filter,
            translation,
            was_promised_exact,
        } in filters
        {
            let with_filter = Predicate::all([predicate.clone(), translation.predicate.clone()]);
            let is_sent = translator.can_send(&with_filter) && is_affordable(&with_filter);
            if is_sent {
                predicate = with_filter;
            }
            if *was_promised_exact && !(is_sent && translation.is_exact) {
                local_filters.push(Expr::clone(filter));
            }
        }
        let can_split = local_filters.is_empty() && *restriction == Predicate::TRUE;
        let type_split = can_split
            .then(|| TypeSplit::new(translator, filters, &predicate))
            .flatten();
        Self {
            predicate,
            local_filters,
            type_split: type_split.map(Arc::new),
        }
    }
}

impl TypeSplit {
    /// Returns `None` unless some filters are inexact, and only because a text column may hold
    /// non-strings. `sent` is the predicate of the whole scan.
    fn new(
        translator: Translator<'_>,
        filters: &[TranslatedFilter<'_>],
        sent: &Predicate,
    ) -> Option<Self> {
        let inexact_filters = filters
            .iter()
            .filter(|filter| !filter.translation.is_exact)
            .count();
        if inexact_filters == 0 {
            return None;
        }
        let (mut strings, mut paths) = (Vec::new(), Vec::new());
        for TranslatedFilter {
            filter,
            translation,
            ..
        } in filters
        {
            if translation.is_exact {
                strings.push(translation.predicate.clone());
                continue;
            }
            // Translate the filter again, this time assuming that text columns hold only strings.
            let on_strings = translator.for_strings().filter(filter);
            strings.push(on_strings.is_exact.then_some(on_strings.predicate)?);
            paths.extend(translator.resolver.text_paths(filter));
        }
        let tests = || {
            paths
                .iter()
                .flat_map(|path| NON_STRING_KINDS.map(|kind| (Test::Is(kind), path)))
        };
        strings.extend(tests().map(|(test, path)| test.not_on(path)));
        let is_non_string = Predicate::any(tests().map(|(test, path)| test.on(path)));
        let strings = Predicate::all(strings);
        let non_strings = Predicate::all([sent.clone(), is_non_string]);
        (translator.can_send(&strings) && translator.can_send(&non_strings)).then(|| Self {
            strings: Arc::new(strings),
            non_strings: Arc::new(non_strings),
            paths,
            inexact_filters,
        })
    }
}
