//! Carries out an UPDATE or a DELETE of a table in memory.
//!
//! DataFusion 55 hands such a table only the filters that are left after optimizing. So it changes
//! every row for `WHERE false`, a subquery or a LIMIT (apache/datafusion#24654), and even under
//! EXPLAIN. Here the statement becomes a query for the number of each row to change, and its new
//! values, with a sink that applies them all or none.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{BooleanArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{cast, filter_record_batch, interleave};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::cast::as_uint64_array;
use datafusion::common::{JoinType, ScalarValue, internal_datafusion_err, internal_err};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableType, WriteOp, ident, lit,
};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::TryStreamExt;
use futures::future::{BoxFuture, ready};

use crate::error::{Error, invalid};

/// The last column of the query, which counts the table's rows from 0.
const ROW_COLUMN: &str = "__cosmos_row";

/// The destination of one statement's query, and also its sink.
#[derive(Clone)]
pub(in crate::session) struct MemoryChange {
    /// A `MemTable`.
    table: Arc<dyn TableProvider>,
    /// The batches of each of its partitions, as the query reads them.
    before: Arc<[Vec<RecordBatch>]>,
    deletes: bool,
    /// The query's columns.
    schema: SchemaRef,
}

/// Plans an UPDATE or a DELETE of `table`, which is a `MemTable`.
pub(in crate::session) fn plan(
    statement: &DmlStatement,
    table: Arc<dyn TableProvider>,
) -> Result<LogicalPlan> {
    let before = (in_memory(&table)?.batches.iter())
        .map(|partition| partition.try_read().map(|batches| batches.clone()))
        .collect::<Result<_, _>>()
        .map_err(|_| changed_error())?;
    let mut change = MemoryChange {
        schema: table.schema(),
        table,
        before,
        deletes: statement.op == WriteOp::Delete,
    };
    let mut rows = change.with_row_numbers(&statement.input)?;
    if change.deletes {
        rows = LogicalPlanBuilder::from(rows)
            .project([ident(ROW_COLUMN)])?
            .build()?;
    }
    change.schema = Arc::clone(rows.schema().inner());
    Ok(LogicalPlan::Dml(DmlStatement::new(
        statement.table_name.clone(),
        provider_as_source(Arc::new(change)),
        WriteOp::Insert(InsertOp::Replace),
        Arc::new(rows),
    )))
}

fn in_memory(table: &Arc<dyn TableProvider>) -> Result<&MemTable> {
    (table.downcast_ref()).ok_or_else(|| internal_datafusion_err!("the table is not in memory"))
}

fn changed_error() -> Error {
    invalid!(
        "another statement was changing this table in memory, so this one did not: run it again"
    )
}

impl MemoryChange {
    fn verb(&self) -> &'static str {
        if self.deletes { "DELETE" } else { "UPDATE" }
    }

    /// Adds [`ROW_COLUMN`] to the statement's rows. A prepared statement's are already optimized.
    #[recursive::recursive]
    fn with_row_numbers(&self, rows: &LogicalPlan) -> Result<LogicalPlan> {
        use JoinType::{LeftAnti, LeftMark, LeftSemi};
        let project = |mut items: Vec<Expr>, number, input| {
            items.push(number);
            Projection::try_new(items, Arc::new(input)).map(LogicalPlan::Projection)
        };
        match rows {
            LogicalPlan::TableScan(scan)
                if source_as_provider(&scan.source)
                    .is_ok_and(|own| Arc::ptr_eq(&own, &self.table)) =>
            {
                let mut projection = scan.projection.clone();
                if let Some(columns) = &mut projection {
                    columns.push(self.table.schema().fields().len());
                }
                let source = provider_as_source(Arc::new(self.numbered()?));
                LogicalPlanBuilder::scan(scan.table_name.clone(), source, projection)?.build()
            }
            LogicalPlan::EmptyRelation(empty) => {
                let columns = empty.schema.columns().into_iter().map(Expr::Column);
                let number = lit(ScalarValue::UInt64(None)).alias(ROW_COLUMN);
                project(columns.collect(), number, rows.clone())
            }
            LogicalPlan::Projection(list) => {
                let input = self.with_row_numbers(&list.input)?;
                let number = input
                    .schema()
                    .qualified_field_with_unqualified_name(ROW_COLUMN)?;
                project(list.expr.clone(), Expr::from(number), input)
            }
            LogicalPlan::Join(join) if matches!(join.join_type, LeftSemi | LeftAnti | LeftMark) => {
                let mut join = join.clone();
                join.left = Arc::new(self.with_row_numbers(&join.left)?);
                LogicalPlan::Join(join).recompute_schema()
            }
            LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::SubqueryAlias(_) => {
                let inputs = rows.inputs().into_iter();
                let inputs = inputs.map(|input| self.with_row_numbers(input));
                rows.with_new_exprs(rows.expressions(), inputs.collect::<Result<_>>()?)
            }
            _ => Err(invalid!(
                "a change to a table in memory cannot have a join, or be prepared with this \
                 subquery: write WHERE x IN (SELECT ...), and run it directly"
            )
            .into()),
        }
    }

    /// Returns a copy of the table that has [`ROW_COLUMN`].
    fn numbered(&self) -> Result<MemTable> {
        let mut fields = self.table.schema().fields().to_vec();
        fields.push(Arc::new(Field::new(ROW_COLUMN, DataType::UInt64, false)));
        let (schema, mut numbers) = (Arc::new(Schema::new(fields)), 0..);
        let batches = self.before.iter().flatten().map(|batch| {
            let own = UInt64Array::from_iter_values(numbers.by_ref().take(batch.num_rows()));
            let columns = [batch.columns(), &[Arc::new(own) as _]].concat();
            RecordBatch::try_new(Arc::clone(&schema), columns)
        });
        let batches = batches.collect::<Result<_, _>>()?;
        MemTable::try_new(schema, vec![batches])
    }

    /// Reads the whole query, and then changes the table. Returns the number of rows changed.
    async fn apply(&self, rows: SendableRecordBatchStream) -> Result<u64> {
        let changes: Vec<RecordBatch> = rows.try_collect().await?;
        // For each row's number, the batch of `changes` that has it, and its place there.
        let mut places = HashMap::new();
        for (at, batch) in changes.iter().enumerate() {
            let numbers = as_uint64_array(batch.column(batch.num_columns() - 1))?.values();
            places.extend((numbers.iter().zip(0..)).map(|(number, row)| (*number, (at, row))));
        }
        let mut numbers = 0_u64..;
        let mut changed = |batch: &RecordBatch| {
            let own = numbers.by_ref().take(batch.num_rows());
            let own: Vec<_> = own.map(|number| places.get(&number).copied()).collect();
            self.changed(batch, &own, &changes)
        };
        let after = (self.before.iter())
            .map(|batches| batches.iter().map(&mut changed).collect())
            .collect::<Result<Vec<Vec<_>>>>()?;

        let (table, mut partitions) = (in_memory(&self.table)?, Vec::new());
        for (partition, before) in table.batches.iter().zip(self.before.iter()) {
            let partition = partition.write().await;
            if *partition != *before {
                return Err(changed_error().into());
            }
            partitions.push(partition);
        }
        table.sort_order.lock().clear();
        for (mut partition, after) in partitions.into_iter().zip(after) {
            *partition = after;
        }
        Ok(places.len() as u64)
    }

    /// Returns what becomes of one batch, given the place in `changes` of each row that changes.
    fn changed(
        &self,
        batch: &RecordBatch,
        places: &[Option<(usize, usize)>],
        changes: &[RecordBatch],
    ) -> Result<RecordBatch> {
        if places.iter().all(Option::is_none) {
            return Ok(batch.clone());
        }
        if self.deletes {
            let kept: BooleanArray = places.iter().map(|place| Some(place.is_none())).collect();
            return Ok(filter_record_batch(batch, &kept)?);
        }
        // The sources are the batch itself, and then the batches of `changes` that it needs.
        let mut needed = indexmap::IndexSet::new();
        let picks: Vec<_> = (places.iter().enumerate())
            .map(|(own, place)| {
                place.map_or((0, own), |(at, row)| (needed.insert_full(at).0 + 1, row))
            })
            .collect();
        let mut columns = Vec::new();
        for (column, old) in batch.columns().iter().enumerate() {
            let mut sources = vec![Arc::clone(old)];
            for at in &needed {
                sources.push(cast(changes[*at].column(column), old.data_type())?);
            }
            let sources: Vec<_> = sources.iter().map(AsRef::as_ref).collect();
            columns.push(interleave(&sources, &picks)?);
        }
        Ok(RecordBatch::try_new(self.table.schema(), columns)?)
    }
}

/// Returns the verb of the statement that has become this insert, if it changes a table in memory.
pub(in crate::session) fn verb_of_change(statement: &DmlStatement) -> Option<&'static str> {
    let target = source_as_provider(&statement.target).ok()?;
    target.downcast_ref().map(MemoryChange::verb)
}

impl fmt::Debug for MemoryChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MemoryChange({})", self.verb())
    }
}

impl DisplayAs for MemoryChange {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl TableProvider for MemoryChange {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(internal_err!(
            "the destination of a write is never read"
        )))
    }

    fn insert_into<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        input: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        let mut sink = self.clone();
        sink.schema = input.schema();
        let sink = DataSinkExec::new(input, Arc::new(sink), None);
        Box::pin(ready(Ok(Arc::new(sink) as _)))
    }
}

impl DataSink for MemoryChange {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn write_all<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        rows: SendableRecordBatchStream,
        _: &'b Arc<TaskContext>,
    ) -> BoxFuture<'f, Result<u64>> {
        Box::pin(self.apply(rows))
    }
}
