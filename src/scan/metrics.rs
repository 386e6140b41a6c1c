//! What a plan node has cost, as DataFusion metrics, and the statement that it belongs to.

use std::any::Any;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use datafusion::common::format::MetricType;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{
    Count, CustomMetricValue, ExecutionPlanMetricsSet, Metric, MetricValue, MetricsSet, Time,
};

use crate::cosmos::account::CosmosAccount;
use crate::cosmos::channel::Channel;
use crate::cosmos::container::Container;
use crate::cosmos::usage::{Counter, Meter, Statement};
use crate::error::Result;
use crate::lock::lock;

pub(crate) const READ_COUNTERS: &[(&str, Counter)] = &[
    ("requests", Counter::Requests),
    ("documents", Counter::Documents),
    ("bytes", Counter::Bytes),
    ("misfit_values", Counter::Misfits),
];

/// DataFusion has no name for a statement, but all its nodes run with the same task context.
static RUNNING: Mutex<Vec<(Weak<TaskContext>, Weak<Statement>)>> = Mutex::new(Vec::new());

pub(crate) fn statement_of(context: &Arc<TaskContext>) -> Arc<Statement> {
    if let Some(given) = context.session_config().get_extension::<Statement>() {
        return given;
    }
    let mut running = lock(&RUNNING);
    running
        .retain(|(context, statement)| context.strong_count() > 0 && statement.strong_count() > 0);
    let known = running.iter().find(|(known, _)| known.as_ptr() == Arc::as_ptr(context));
    known.and_then(|(_, statement)| statement.upgrade()).unwrap_or_else(|| {
        let statement = Arc::default();
        running.push((Arc::downgrade(context), Arc::downgrade(&statement)));
        statement
    })
}

#[derive(Debug)]
pub(crate) struct NodeMetrics {
    pub(crate) set: ExecutionPlanMetricsSet,
    meter: Arc<Meter>,
    /// Kept, so that what this node spent still counts when the next one starts.
    statement: Mutex<Option<Arc<Statement>>>,
}

impl NodeMetrics {
    pub(crate) fn new(account: &CosmosAccount) -> Arc<Self> {
        let meter = Meter::part_of(&account.pool.meter);
        Arc::new(Self { set: ExecutionPlanMetricsSet::new(), meter, statement: Mutex::default() })
    }

    pub(crate) async fn channel(
        &self,
        account: &CosmosAccount,
        container: &Arc<Container>,
        context: &Arc<TaskContext>,
    ) -> Result<Arc<Channel>> {
        let statement = statement_of(context);
        *lock(&self.statement) = Some(Arc::clone(&statement));
        Channel::open(account, container, Arc::clone(&self.meter), statement).await
    }

    pub(crate) fn snapshot(&self, counters: &[(&'static str, Counter)]) -> MetricsSet {
        let charge = RequestCharge(self.meter.get(Counter::MilliRu).into());
        let throttled = Time::new();
        if let nanoseconds @ 1.. = self.meter.get(Counter::ThrottledNanos) {
            throttled.add_duration(Duration::from_nanos(nanoseconds));
        }
        let count = |(name, counter): &(&'static str, Counter)| {
            let count = Count::new();
            count.add(self.meter.get(*counter) as usize);
            MetricValue::Count { name: (*name).into(), count }
        };
        let values = counters.iter().map(count).chain([
            MetricValue::Custom { name: "request_charge".into(), value: Arc::new(charge) },
            MetricValue::Time { name: "throttled_time".into(), time: throttled },
        ]);
        let mut set = self.set.clone_inner();
        for value in values {
            set.push(Arc::new(Metric::new(value, None).with_type(MetricType::Summary)));
        }
        set
    }
}

/// Thousandths of a request unit. DataFusion's own counters are whole, and shown rounded.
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
            self.0.fetch_add(other.0.load(Ordering::Relaxed), Ordering::Relaxed);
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
