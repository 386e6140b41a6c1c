//! Prepared statements, which are described before they have values, and planned again with each set.

use std::collections::HashMap;

use pgwire::api::Type;

use super::state::{Client, Description, Prepared};
use crate::frontend::tokens::{Token, tokens};
use crate::server::allowed::WRITES;
use crate::server::command::{self, Destination, Statement};
use crate::server::decode::decode;
use crate::server::encode::changed_type_error;
use crate::server::error::{Result, sql_error};
use crate::server::parameters::{self, Placeholder, placeholders};
use crate::server::portal::Portal;
use crate::server::types::Column;

const MAX_STATEMENTS: usize = 2000;
const MAX_PREPARED_BYTES: usize = 32 * 1024 * 1024;

impl Prepared {
    pub(in crate::server) fn new(sql: &str, oids: &[u32]) -> Result<Self> {
        let known = |oid: &u32| match Type::from_oid(*oid) {
            None if *oid != 0 => Err(sql_error!(
                UNDEFINED_OBJECT,
                "there is no type with the oid {oid}"
            )),
            found => Ok(found.filter(|it| *it != Type::UNKNOWN)),
        };
        let mut declared: Vec<_> = oids.iter().map(known).collect::<Result<_>>()?;
        let last = placeholders(sql).iter().map(|it| it.number).max();
        declared.resize(declared.len().max(last.unwrap_or(0).into()), None);
        Ok(Self {
            sql: sql.into(),
            declared,
            description: None,
        })
    }
}

impl Client {
    pub(in crate::server) fn prepare(&mut self, name: String, prepared: Prepared) -> Result<()> {
        if !name.is_empty() {
            let all = self.statements.iter().chain([(&name, &prepared)]);
            let bytes: usize = all
                .map(|(name, it)| name.len() + it.sql.len() + size_of_val(&it.declared[..]))
                .sum();
            if self.statements.contains_key(&name) {
                return Err(sql_error!(
                    DUPLICATE_PREPARED_STATEMENT,
                    "the statement {name} is already prepared"
                ));
            } else if self.statements.len() >= MAX_STATEMENTS || bytes > MAX_PREPARED_BYTES {
                return Err(sql_error!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "a connection may prepare 2,000 statements, of 32 MB in all: deallocate some"
                ));
            }
        }
        self.statements.insert(name, prepared);
        Ok(())
    }

    pub(super) fn prepared(&mut self, name: &str) -> Result<&mut Prepared> {
        let found = self.statements.get_mut(name);
        found.ok_or_else(|| {
            sql_error!(
                INVALID_SQL_STATEMENT_NAME,
                "there is no prepared statement {name:?}"
            )
        })
    }

    /// Returns the types of a prepared statement's parameters and columns.
    pub(in crate::server) async fn describe(&mut self, name: &str) -> Result<Description> {
        let Prepared {
            sql,
            declared,
            description,
        } = self.prepared(name)?.clone();
        if let Some(description) = description {
            return Ok(description);
        }
        let log = self.begin_log(&sql);
        log.is_description.set(true);
        let statement = command::parse(&sql)?;
        self.transaction.check_takes(Some(&statement))?;
        let description = match statement {
            Statement::Command(command) => Description {
                parameters: parameters::types(&sql, &declared, &HashMap::new()),
                columns: self.columns_of(&command)?,
            },
            Statement::Sql(sql, destination) => {
                let mut description = log
                    .meter
                    .measure(self.describe_sql(&sql, &declared))
                    .await?;
                description
                    .columns
                    .retain(|_| matches!(destination, Destination::Client));
                description
            }
        };
        Ok(self.prepared(name)?.description.insert(description).clone())
    }

    async fn describe_sql(&self, sql: &str, declared: &[Option<Type>]) -> Result<Description> {
        let mut declared = declared.to_vec();
        let number = |it: &Token| it.text.parse::<usize>().ok()?.checked_sub(1);
        let is_untyped = |it: &Token| number(it).is_some_and(|at| declared.get(at) == Some(&None));
        for (parameter, pg_type) in self
            .planner
            .assigned_types(sql, is_untyped, &self.settings)
            .await?
        {
            if let Some(own) = number(&parameter).and_then(|at| declared.get_mut(at)) {
                *own = Some(pg_type);
            }
        }
        let untyped = self
            .planner
            .outline(&parameters::without_quantifiers(sql), &self.settings)
            .await;
        let inferred = untyped.as_ref().map(|it| it.parameters.clone());
        let parameters = parameters::types(sql, &declared, &inferred.unwrap_or_default());
        let mut outline = untyped;
        // A column's type may depend on a parameter's.
        if !parameters.is_empty() && !outline.as_ref().is_ok_and(|it| it.columns.is_empty()) {
            let typed = self
                .planner
                .outline(&parameters::with_nulls(sql, &parameters), &self.settings)
                .await;
            outline = match (outline, typed) {
                (Ok(mut untyped), Ok(typed)) => {
                    for (column, typed) in untyped.columns.iter_mut().zip(typed.columns) {
                        column.pg_type = typed.pg_type;
                    }
                    Ok(untyped)
                }
                (untyped, typed) => untyped.or_else(|error| typed.or(Err(error))),
            };
        }
        Ok(Description {
            parameters,
            columns: outline?.columns,
        })
    }

    /// Plans a prepared statement with these values, each with whether it is binary.
    pub(in crate::server) async fn bind_prepared(
        &mut self,
        name: &str,
        values: &[(Option<&[u8]>, bool)],
    ) -> Result<Portal> {
        let Prepared {
            sql,
            declared,
            mut description,
        } = self.prepared(name)?.clone();
        if values.len() != declared.len() {
            return Err(sql_error!(
                UNDEFINED_PARAMETER,
                "the statement has {} parameters, and has been given {}",
                declared.len(),
                values.len()
            ));
        }
        let (placeholders, is_write) =
            (placeholders(&sql), tokens(&sql).any(|it| it.is_any(WRITES)));
        let value = |it: &Placeholder| values[usize::from(it.number) - 1];
        if placeholders
            .iter()
            .map(|it| value(it).0.map_or(0, <[u8]>::len))
            .sum::<usize>()
            > MAX_PREPARED_BYTES
        {
            return Err(sql_error!(
                PROGRAM_LIMIT_EXCEEDED,
                "with its values, the statement is over the limit of 32 MB"
            ));
        }
        // In a query, text without a type is like a literal in quotes, unless it may be a time with an
        // offset. A write would store it as text.
        let needs_type = |it: &Placeholder| {
            let (bytes, is_binary) = value(it);
            let may_be_time =
                bytes.is_some_and(|it| it.get(4) == Some(&b'-') && it.contains(&b':'));
            declared[usize::from(it.number) - 1].is_none()
                && (is_write || is_binary || may_be_time || it.quantifier.is_some())
        };
        // A client may rely on the columns that a named statement had when it first ran.
        if description.is_none() && (!name.is_empty() || placeholders.iter().any(needs_type)) {
            description = Some(self.describe(name).await?);
        }
        let types = match &description {
            Some(description) => description.parameters.clone(),
            None => parameters::types(&sql, &declared, &HashMap::new()),
        };
        let values = values.iter().zip(&types).zip(1..);
        let values = values.map(|(((bytes, is_binary), pg_type), number)| {
            decode(
                *bytes,
                *is_binary,
                pg_type,
                number,
                self.settings.time_zone(),
            )
        });
        let values = values.collect::<Result<Vec<_>>>();
        let values = values.inspect_err(|_| drop(self.begin_log(&sql)))?;
        let mut portal = self.bind(&sql, &values).await?;
        if let Some(Description { columns, .. }) = description {
            // The name of a column that is computed from a parameter shows its value.
            let is_renamed = |(old, new): (&Column, &Column)| {
                old.name != new.name && !old.name.contains(['$', '('])
            };
            if columns.len() != portal.columns.len()
                || columns.iter().zip(&portal.columns).any(is_renamed)
            {
                return Err(changed_type_error());
            }
            portal.columns = columns;
        }
        Ok(portal)
    }
}
