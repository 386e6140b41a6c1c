//! `REFRESH MIRROR m [FULL]` and `VACUUM m`.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::name::{as_ddl, parse_name, resolve};
use crate::session::commands::command::{Command, Parsed, RunContext, parsed};
use crate::session::commands::parser::CommandParser;
use crate::session::effects::Effects;

#[derive(Debug)]
struct Refresh {
    name: TableReference,
    /// Whether the container is loaded again.
    is_full: bool,
}

/// Parses what follows `REFRESH MIRROR`.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let name = parse_name(parser)?;
    parsed(Refresh {
        name,
        is_full: parser.take_keywords(&["FULL"]),
    })
}

impl fmt::Display for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let full = if self.is_full { " FULL" } else { "" };
        write!(f, "REFRESH MIRROR {}{full}", self.name)
    }
}

impl Command for Refresh {
    fn verb(&self) -> &'static str {
        "REFRESH MIRROR"
    }

    fn effects(&self) -> Effects {
        Effects::on_files(&self.name)
    }

    fn schema(&self) -> Schema {
        let count = |name| Field::new(name, DataType::UInt64, false);
        let charge = Field::new("request_charge", DataType::Float64, false);
        Schema::new(vec![
            count("version"),
            count("written"),
            count("deleted"),
            charge,
        ])
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        Ok(as_ddl(&self.name))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (named, state) = (
                resolve(&self.name, &context)?.mirror().await?,
                context.ctx.state(),
            );
            let (commit, charge) = if self.is_full {
                named.load(&state).await?
            } else {
                named.refresh(&state).await?
            };
            let counts = [Some(commit.version), commit.written, commit.deleted];
            let mut columns: Vec<ArrayRef> = counts
                .map(|it| Arc::new(UInt64Array::from(vec![it])) as _)
                .into();
            columns.push(Arc::new(Float64Array::from(vec![charge])));
            (context.ctx).read_batch(RecordBatch::try_new(Arc::clone(context.schema), columns)?)
        })
    }
}

#[derive(Debug)]
struct Vacuum(TableReference);

/// Parses what follows `VACUUM`.
pub(super) fn parse_vacuum(parser: &mut CommandParser<'_>) -> Parsed {
    parsed(Vacuum(parse_name(parser)?))
}

impl fmt::Display for Vacuum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "VACUUM {}", self.0)
    }
}

impl Command for Vacuum {
    fn verb(&self) -> &'static str {
        "VACUUM"
    }

    fn effects(&self) -> Effects {
        Effects::on_files(&self.0)
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        Ok(as_ddl(&self.0))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            resolve(&self.0, &context)?
                .mirror()
                .await?
                .mirror
                .vacuum()
                .await?;
            context.done()
        })
    }
}
