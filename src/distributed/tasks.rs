//! Divides a scan's hash ranges among the tasks that run on workers, each range to exactly one.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedLeafExec,
    ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
};

use crate::error::Error;
use crate::options::{CosmosOptions, key};
use crate::plan::partitions::distribute;
use crate::scan::exec::CosmosScanExec;
use crate::scan::partitioning::ScanLayout;
use crate::scan::spec::Scan;

/// Asks for one task for each hash range of a scan. `datafusion_distributed` lowers the count to
/// the number of workers.
pub(super) fn desired_task_count(
    event: DesiredTaskCountEvent<'_>,
) -> Option<Result<DesiredTaskCountEventResponse>> {
    let partitions = &event
        .plan
        .downcast_ref::<CosmosScanExec>()?
        .scan
        .layout
        .partitions;
    Some(Ok(match partitions.len() {
        // The nodes above a scan with one partition may rely on getting a single stream.
        1 => DesiredTaskCountEventResponse::maximum(1),
        _ => DesiredTaskCountEventResponse::desired(partitions.iter().map(Vec::len).sum()),
    }))
}

/// Replaces a scan that runs as several tasks with a leaf that holds one scan for each task.
pub(super) fn split_scan(
    event: ScaleUpLeafNodeEvent<'_>,
) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let exec = event
        .plan
        .downcast_ref::<CosmosScanExec>()
        .filter(|_| event.task_count > 1)?;
    let leaf = scans_for_tasks(exec, event.task_count)
        .and_then(|scans| DistributedLeafExec::try_new(Arc::clone(event.plan), scans));
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}

/// Builds one scan for each task, with its share of the hash ranges and of the rate limits.
fn scans_for_tasks(exec: &CosmosScanExec, tasks: usize) -> Result<Vec<Arc<dyn ExecutionPlan>>> {
    let ScanLayout {
        partitions, ranges, ..
    } = exec.scan.layout.as_ref();
    let hash_ranges = partitions.concat();
    let total = hash_ranges.len();
    // Every task must have the same number of partitions, so some partitions may be empty.
    let partitions = partitions.len().min(total.div_ceil(tasks));
    let scan_for_task = |hash_ranges: Vec<_>| {
        let share = hash_ranges.len().max(1) as f64 / total.max(1) as f64;
        let layout = Arc::new(ScanLayout {
            partitions: distribute(hash_ranges, partitions),
            ranges: *ranges,
            point_reads: 0,
        });
        let mut scan = Scan {
            layout,
            share,
            ..Scan::clone(&exec.scan)
        };
        scale_rates(&mut scan.target.account.options, share)?;
        Ok(Arc::new(CosmosScanExec::new(scan, exec.runtime_filters.clone())?) as _)
    };
    distribute(hash_ranges, tasks)
        .into_iter()
        .map(scan_for_task)
        .collect()
}

/// Scales the rate limits in `options` to a task's share. Targets under global throughput control
/// are left alone, because workers negotiate their shares like any other process.
fn scale_rates(options: &mut CosmosOptions, share: f64) -> Result<(), Error> {
    let (control, read) = (options.throughput_control(), options.read());
    let scaled = |rate: Option<f64>| rate.map(|rate| rate * share);
    let mut rates = vec![
        (key::READS_PER_SECOND, scaled(read.reads_per_second)),
        (key::READ_MEGABYTES, scaled(read.megabytes_per_second)),
    ];
    if !control.is_global {
        let target = scaled(control.target.map(|target| target as f64));
        rates.push((key::TARGET, target.map(|target| target.floor().max(1.0))));
        rates.push((key::THRESHOLD, scaled(control.threshold)));
    }
    for (key, rate) in rates {
        if let Some(rate) = rate {
            options.store(key, &rate.to_string())?;
        }
    }
    Ok(())
}
