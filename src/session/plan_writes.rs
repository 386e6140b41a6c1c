//! The analyzer rule that plans the writes which `sql_to_plan` has not, before the optimizer
//! changes them.
//!
//! It replaces an INSERT, UPDATE, DELETE, MERGE, TRUNCATE or COPY on a container with an insert
//! into a `WriteTarget` (in `table/write_target.rs`), whose query keeps the original JSON of its
//! documents. It does the same for exports to files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::MemTable;
use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::dml::{CopyTo, InsertOp};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};
use datafusion::optimizer::AnalyzerRule;
use datafusion::prelude::SQLOptions;

use super::commands::CommandNode;
use super::dml::insert::InsertPlanner;
use super::dml::memory;
use super::dml::modify::{self, Change};
use super::extensions::factory::parse_options;

use super::sql_options::verify;
use super::syntax::precedence::may_be_misgrouped;
use crate::cosmos::Location;
use crate::documents::field_names::with_field_names;
use crate::documents::output::WriteInput;
use crate::documents::tracer::Purpose;
use crate::error::invalid;
use crate::files::export::Export;
use crate::files::kind::FileKind;
use crate::files::table::FileTable;
use crate::json::encoding::Encoding;
use crate::json::view::Losses;
use crate::table::CosmosTable;
#[cfg(feature = "mirror")]
use crate::table::mirror::provider::{MirrorTable, read_only_error};
use crate::table::opened::TableContext;
use crate::table::sources::{new_tracer, register_view_copy};
use crate::table::write_target::{WriteAction, trace_for_container};
use crate::warning::warning;

/// The analyzer rule `cosmos_writes`.
#[derive(Debug, Clone)]
pub(super) struct PlanWrites {
    pub(super) table_context: TableContext,
    pub(super) sql_options: SQLOptions,
    /// The file extensions that `COPY` accepts only because this crate registered them.
    pub(super) added_formats: Vec<&'static str>,
    /// Whether this crate plans every export, and not only those of documents.
    pub(super) files_enabled: Arc<AtomicBool>,
}

impl AnalyzerRule for PlanWrites {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        // Every write passes here, including those that `CosmosSession::sql` never saw. A DataFrame
        // can put a LIMIT or a count above one, so the whole plan is searched.
        plan.apply_with_subqueries(|node| {
            if matches!(node, LogicalPlan::Copy(_) | LogicalPlan::Dml(_)) {
                verify(self.sql_options, node)?;
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        plan.transform_down(|node| {
            if CommandNode::of(&node).is_some() {
                return Err(invalid!(
                    "run a statement about a database or container with \
                     CosmosSession::execute_logical_plan"
                )
                .into());
            }
            let planned = match &node {
                LogicalPlan::Copy(copy) if is_copy_to_container(&node) => {
                    Some(self.plan_copy(copy, config)?)
                }
                LogicalPlan::Copy(copy) => self.plan_export(copy, config)?,
                LogicalPlan::Dml(statement) => plan_dml(statement, config)?,
                // What these hold is analyzed when it runs.
                LogicalPlan::Statement(_) | LogicalPlan::Ddl(_) => None,
                _ => return Ok(Transformed::no(node)),
            };
            let is_changed = planned.is_some();
            if is_changed && may_be_misgrouped(&node)? {
                warning!(
                    "the right side of IS DISTINCT FROM has an AND or an OR. SessionContext::sql \
                     reads it so even without brackets, where CosmosSession::sql does not"
                );
            }
            Ok(Transformed::new(
                planned.unwrap_or(node),
                is_changed,
                TreeNodeRecursion::Jump,
            ))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "cosmos_writes"
    }
}

/// Whether the plan is a `COPY ... STORED AS COSMOS`.
pub(super) fn is_copy_to_container(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Copy(copy) if copy.file_type.get_ext() == "cosmos")
}

impl PlanWrites {
    /// Plans a COPY to a container.
    fn plan_copy(&self, copy: &CopyTo, config: &ConfigOptions) -> Result<LogicalPlan> {
        if !copy.partition_by.is_empty() {
            return Err(invalid!(
                "COPY to a container cannot have PARTITIONED BY: the container's own key is used"
            )
            .into());
        }
        let options = parse_options(&copy.options)?;
        let (table_context, location) =
            (self.table_context.in_session(config)).for_location(&copy.output_url);
        let merged_options = table_context.options().merge(&options);
        let location = Location::parse(location, &merged_options)?;
        let rows = trace_for_container(&copy.input, Purpose::Statement, &merged_options)?;
        let action = WriteAction::Copy {
            table_context,
            location: location.to_string(),
            options,
        };
        Ok(action.into_statement(
            rows,
            TableReference::bare(location.to_string()),
            InsertOp::Append,
        ))
    }

    /// Plans a COPY to files. Returns `None` for an export that is left to DataFusion.
    fn plan_export(&self, copy: &CopyTo, config: &ConfigOptions) -> Result<Option<LogicalPlan>> {
        let mut export = Export::new(
            copy,
            self.table_context.in_session(config).options(),
            config.execution.keep_partition_by_columns,
        )?;
        let rows = new_tracer(Purpose::Statement, Encoding::for_file(&export.cosmos))
            .trace_for_documents(&with_field_names(&copy.input)?)?;
        let is_added_format = self
            .added_formats
            .contains(&copy.file_type.get_ext().as_str());
        if !rows.has_originals() && !is_added_format && !self.files_enabled.load(Ordering::Relaxed)
        {
            return Ok(None);
        }
        let rows = match export.kind() {
            Some(FileKind::Json) => {
                export.keeps_partition_columns |= rows.are_properties(&copy.partition_by);
                rows.into_json_lines(&copy.partition_by, export.keeps_partition_columns)?
            }
            _ => (
                rows.into_view(&copy.output_url, Losses::FieldsAndKinds)?,
                WriteInput::default(),
            ),
        };
        Ok(Some(WriteAction::Export(Box::new(export)).into_statement(
            rows,
            TableReference::bare(copy.output_url.as_str()),
            InsertOp::Append,
        )))
    }
}

/// Plans an INSERT, UPDATE, DELETE, MERGE or TRUNCATE on a container. It also adds warnings to an
/// INSERT of documents into a file or in-memory table. Returns `None` for any other statement.
fn plan_dml(statement: &DmlStatement, config: &ConfigOptions) -> Result<Option<LogicalPlan>> {
    if let Some(change) = statement.target.downcast_ref::<Change>() {
        return modify::plan(change, &statement.input, config).map(Some);
    }
    let Ok(provider) = source_as_provider(&statement.target) else {
        return Ok(None);
    };
    #[cfg(feature = "mirror")]
    if provider.is::<MirrorTable>() {
        return Err(read_only_error());
    }
    match (provider.downcast_ref::<CosmosTable>(), &statement.op) {
        (Some(table), WriteOp::Insert(kind)) => {
            InsertPlanner::new(table, statement.table_name.clone(), *kind, config)?
                .plan_from_row(&statement.input)
                .map(Some)
        }
        (Some(table), _) => {
            let (change, query) = modify::from_datafusion(statement, table, config)?;
            modify::plan(&change, &query, config).map(Some)
        }
        (None, WriteOp::Insert(_)) if provider.is::<FileTable>() || provider.is::<MemTable>() => {
            // The projection that the SQL planner added, with its casts, stays above the query.
            let LogicalPlan::Projection(row) = statement.input.as_ref() else {
                return Ok(None);
            };
            let Some(view) = view_with_loss_warnings(
                &row.input,
                &format!("the table {}", statement.table_name),
            )?
            else {
                return Ok(None);
            };
            if !provider.is::<FileTable>() {
                register_view_copy(&provider);
            }
            let input = statement
                .input
                .with_new_exprs(row.expr.clone(), vec![view])?;
            Ok(Some(LogicalPlan::Dml(DmlStatement {
                input: Arc::new(input),
                ..statement.clone()
            })))
        }
        (None, WriteOp::Update | WriteOp::Delete) if provider.is::<MemTable>() => {
            memory::plan(statement, Arc::clone(&provider)).map(Some)
        }
        (None, _) => Ok(None),
    }
}

/// Rewrites a query for a destination with fixed columns, so that it warns of the properties that
/// those leave out. Returns `None` if the query reads no documents.
pub(super) fn view_with_loss_warnings(
    query: &LogicalPlan,
    destination: &str,
) -> Result<Option<LogicalPlan>> {
    let rows = new_tracer(Purpose::Statement, Encoding::default()).trace_query(query)?;
    rows.has_originals()
        .then(|| rows.into_view(destination, Losses::Fields))
        .transpose()
}
