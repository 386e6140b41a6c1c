//! `RESET cosmos.<option>`, which undoes a `SET`.

use std::fmt;

use datafusion::config::ConfigExtension;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, ResetVariable, Statement};
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, parsed};
use super::parser::CommandParser;
use crate::options::settings::SessionSettings;
use crate::session::effects::Effects;

#[derive(Debug)]
struct Reset {
    option: String,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    match parser.name_parts().split_first() {
        Some((prefix, option)) if prefix == SessionSettings::PREFIX => parsed(Reset {
            option: option.join("."),
        }),
        _ => Ok(None),
    }
}

impl fmt::Display for Reset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RESET cosmos.{}", self.option)
    }
}

impl Command for Reset {
    fn verb(&self) -> &'static str {
        "RESET"
    }

    fn effects(&self) -> Effects {
        Effects::on_session()
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        let variable = format!("cosmos.{}", self.option);
        let reset = Statement::ResetVariable(ResetVariable { variable });
        Ok(Some(LogicalPlan::Statement(reset)))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let state = context.ctx.state_ref();
            SessionSettings::reset(state.write().config_mut().options_mut(), &self.option)?;
            context.done()
        })
    }
}
