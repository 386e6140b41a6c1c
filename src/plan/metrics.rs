//! Reports a plan node's cost as DataFusion metrics, and finds the statement that it is part of.

use std::any::Any;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use datafusion::common::format::MetricType;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::metrics::{
    Count, CustomMetricValue, ExecutionPlanMetricsSet, Label, Metric, MetricValue, MetricsSet, Time,
};

use crate::cosmos::{
    Container, CosmosAccount, Counter, DocumentClient, Meter, Spending, StatementState,
};
use crate::error::Result;
use crate::lock::lock;
use crate::warning::Warnings;

/// The counters that scans and change feeds report, with their metric names.
pub(crate) const READ_COUNTERS: &[(&str, Counter)] = &[
    ("requests", Counter::Requests),
    ("documents", Counter::Documents),
    ("documents_loaded", Counter::Loaded),
    ("bytes", Counter::Bytes),
    ("misfit_values", Counter::Misfits),
];

const REQUEST_CHARGE: &str = "request_charge";
/// The prefix of a label that carries a worker's warning. The warning's subject follows it.
const WARNING_LABEL_PREFIX: &str = "cosmos.warning.";
/// The name of a label that carries one index that the service suggested to a worker.
const INDEX_ADVICE_LABEL: &str = "cosmos.index_advice";
/// The labels under which a worker reports its totals.
const RELAYED_COUNTERS: [(&str, Counter); 6] = [
    ("cosmos.milli_ru", Counter::MilliRu),
    ("cosmos.requests", Counter::Requests),
    ("cosmos.documents", Counter::Documents),
    ("cosmos.loaded", Counter::Loaded),
    ("cosmos.bytes", Counter::Bytes),
    ("cosmos.throttled", Counter::ThrottledNanos),
];

/// The state of each running statement. DataFusion has no statement id, but all nodes of a
/// statement run with the same task context, so that serves as the key.
static RUNNING_STATEMENTS: Mutex<Vec<(Weak<TaskContext>, Weak<StatementState>)>> =
    Mutex::new(Vec::new());

/// Returns the state of the statement that runs with `context`, creating it on first use. A state
/// that is set in the session's configuration, as on a worker, takes precedence. A `Spending` that
/// is set there has the charge of planning the statement.
pub(crate) fn statement_of(context: &Arc<TaskContext>) -> Arc<StatementState> {
    if let Some(statement) = context.session_config().get_extension::<StatementState>() {
        return statement;
    }
    let mut running = lock(&RUNNING_STATEMENTS);
    running
        .retain(|(context, statement)| context.strong_count() > 0 && statement.strong_count() > 0);
    let known = running
        .iter()
        .find(|(known, _)| known.as_ptr() == Arc::as_ptr(context));
    known
        .and_then(|(_, statement)| statement.upgrade())
        .unwrap_or_else(|| {
            let statement = Arc::<StatementState>::default();
            if let Some(planning) = context.session_config().get_extension::<Spending>() {
                statement.spending.add_charge(planning.take_charge());
            }
            running.push((Arc::downgrade(context), Arc::downgrade(&statement)));
            statement
        })
}

/// Returns the state in which to run the statement that is being planned, so that its cost cap
/// covers what planning has spent.
pub(crate) fn with_planning_spending(mut state: SessionState) -> SessionState {
    if let Some(spending) = Spending::of_planning() {
        state.config_mut().set_extension(spending);
    }
    state
}

/// The metrics of one plan node: DataFusion's own, and the cost of the node's requests.
#[derive(Debug)]
pub(crate) struct NodeMetrics {
    pub(crate) set: ExecutionPlanMetricsSet,
    meter: Arc<Meter>,
    /// Those of the statement that planned the node.
    pub(crate) warnings: Warnings,
    /// Keeps the statement's state alive, so that what this node spent still counts towards the
    /// cost cap when the next node starts.
    statement: Mutex<Option<Arc<StatementState>>>,
}

impl NodeMetrics {
    pub(crate) fn new(account: &CosmosAccount) -> Arc<Self> {
        let meter = Meter::with_parent(&account.pool.meter);
        Arc::new(Self {
            set: ExecutionPlanMetricsSet::new(),
            meter,
            warnings: Warnings::current(),
            statement: Mutex::default(),
        })
    }

    /// Creates a client whose requests count towards this node and its statement.
    pub(crate) async fn client(
        &self,
        account: &CosmosAccount,
        container: &Arc<Container>,
        context: &Arc<TaskContext>,
    ) -> Result<Arc<DocumentClient>> {
        let statement = statement_of(context);
        *lock(&self.statement) = Some(Arc::clone(&statement));
        statement.report_to(&self.warnings);
        let client = account.document_client(container, Arc::clone(&self.meter), statement);
        self.warnings.scope(client).await
    }

    /// Returns the indexes that the service has suggested for this node's queries.
    pub(crate) fn index_advice(&self) -> Vec<String> {
        self.meter.index_advice()
    }

    /// Returns the current metrics: DataFusion's own, the given counters, the time spent throttled
    /// and the request charge.
    pub(crate) fn snapshot(&self, counters: &[(&'static str, Counter)]) -> MetricsSet {
        let count = |name: &'static str, value: u64| {
            let count = Count::new();
            count.add(value as usize);
            MetricValue::Count {
                name: name.into(),
                count,
            }
        };
        let mut values: Vec<_> = counters
            .iter()
            .map(|(name, counter)| (count(name, self.meter.get(*counter)), Vec::new()))
            .collect();
        let time = Time::new();
        if let nanoseconds @ 1.. = self.meter.get(Counter::ThrottledNanos) {
            time.add_duration(Duration::from_nanos(nanoseconds));
        }
        values.push((
            MetricValue::Time {
                name: "throttled_time".into(),
                time,
            },
            Vec::new(),
        ));
        let milli_ru = self.meter.get(Counter::MilliRu);
        // A node that has not run in this process reports no charge, because DataFusion could not
        // add a custom metric to the plain count that a worker reports.
        if let Some(statement) = lock(&self.statement).as_ref() {
            values.push(match statement.warnings_to_relay() {
                None => {
                    let charge = MetricValue::Custom {
                        name: REQUEST_CHARGE.into(),
                        value: Arc::new(RequestCharge(milli_ru.into())),
                    };
                    (charge, Vec::new())
                }
                // This is a worker. Only built-in metrics are sent between processes, but they keep
                // their labels, so the labels carry the exact totals and the warnings.
                Some(warnings) => {
                    let totals = RELAYED_COUNTERS.iter().map(|(name, counter)| {
                        Label::new(*name, self.meter.get(*counter).to_string())
                    });
                    let warnings = warnings.into_iter().map(|(subject, text)| {
                        Label::new(format!("{WARNING_LABEL_PREFIX}{subject}"), text)
                    });
                    let advice = self.index_advice().into_iter();
                    let advice = advice.map(|text| Label::new(INDEX_ADVICE_LABEL, text));
                    let charge = count(REQUEST_CHARGE, (milli_ru + 500) / 1000);
                    (charge, totals.chain(warnings).chain(advice).collect())
                }
            });
        }
        let mut set = self.set.clone_inner();
        for (value, labels) in values {
            set.push(Arc::new(
                Metric::new_with_labels(value, None, labels).with_type(MetricType::Summary),
            ));
        }
        set
    }
}

/// Adds the totals in the metrics of a worker's node to `meter`, and issues that node's warnings.
#[cfg(feature = "distributed")]
pub(crate) fn add_worker_metrics(metrics: &MetricsSet, meter: &Meter, statement: &StatementState) {
    for label in metrics.iter().flat_map(|metric| metric.labels()) {
        if let Some((_, counter)) = RELAYED_COUNTERS
            .iter()
            .find(|(name, _)| *name == label.name())
        {
            meter.add(*counter, label.value().parse().unwrap_or(0));
        } else if label.name() == INDEX_ADVICE_LABEL {
            meter.add_index_advice(label.value());
        } else if let Some(subject) = label.name().strip_prefix(WARNING_LABEL_PREFIX) {
            statement.warn_once(subject.to_owned(), || label.value().to_owned());
        }
    }
}

/// A request charge in thousandths of an RU. It is a custom metric because DataFusion's counters
/// hold whole numbers and are displayed rounded.
#[derive(Debug, Default)]
struct RequestCharge(AtomicU64);

impl fmt::Display for RequestCharge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2}", self.0.load(Ordering::Relaxed) as f64 / 1000.0)
    }
}

impl CustomMetricValue for RequestCharge {
    fn new_empty(&self) -> Arc<dyn CustomMetricValue> {
        Arc::new(Self::default())
    }

    fn aggregate(&self, other: Arc<dyn CustomMetricValue>) {
        if let Some(other) = other.as_any().downcast_ref::<Self>() {
            self.0
                .fetch_add(other.0.load(Ordering::Relaxed), Ordering::Relaxed);
        }
    }

    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_usize(&self) -> usize {
        self.0.load(Ordering::Relaxed).div_ceil(1000) as usize
    }

    fn is_eq(&self, other: &Arc<dyn CustomMetricValue>) -> bool {
        self.to_string() == other.to_string()
    }
}
