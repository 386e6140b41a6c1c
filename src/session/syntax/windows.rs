//! Puts the definitions of a WINDOW clause in place of their names.
//!
//! DataFusion 55 does that only for a plain `OVER w` in the select list. It drops the `w` of
//! `OVER (w ORDER BY x)`, and all of `OVER w` in QUALIFY and ORDER BY.

use std::collections::HashMap;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, Ident, NamedWindowDefinition, NamedWindowExpr, VisitMut, WindowSpec, WindowType,
};

use crate::error::invalid;
use crate::session::rewrite::tree::{Names, walk_exprs};

/// Replaces the names that `definitions` have. Any other is left for `functions` to refuse.
pub(super) fn resolve(
    clauses: &mut impl VisitMut,
    definitions: &[NamedWindowDefinition],
    names: Names,
) -> Result<()> {
    if definitions.is_empty() {
        return Ok(());
    }
    let mut windows = HashMap::new();
    for NamedWindowDefinition(name, definition) in definitions {
        let mut window = match definition {
            NamedWindowExpr::NamedWindow(base) => only_name(base),
            NamedWindowExpr::WindowSpec(window) => window.clone(),
        };
        extend(&mut window, &windows, names)?;
        windows.insert(names.read(name), window);
    }
    walk_exprs(clauses, |expr| {
        if let Expr::Function(call) = expr
            && let Some(over) = &mut call.over
        {
            if let WindowType::NamedWindow(name) = over {
                *over = WindowType::WindowSpec(only_name(name));
            }
            if let WindowType::WindowSpec(window) = over {
                extend(window, &windows, names)?;
            }
        }
        Ok(())
    })
}

/// Returns `(name)`.
fn only_name(name: &Ident) -> WindowSpec {
    WindowSpec {
        window_name: Some(name.clone()),
        partition_by: Vec::new(),
        order_by: Vec::new(),
        window_frame: None,
    }
}

/// Gives a window the clauses of the one that it names.
fn extend(
    window: &mut WindowSpec,
    windows: &HashMap<String, WindowSpec>,
    names: Names,
) -> Result<()> {
    let WindowSpec {
        window_name,
        partition_by,
        order_by,
        window_frame,
    } = window;
    let Some(name) = window_name else {
        return Ok(());
    };
    let Some(base) = windows.get(&names.read(name)) else {
        return Ok(());
    };
    if !partition_by.is_empty()
        || (!order_by.is_empty() && !base.order_by.is_empty())
        || (window_frame.is_some() && base.window_frame.is_some())
    {
        return Err(invalid!(
            "a window can only add an ORDER BY or a frame that {name} lacks: write it out in full"
        )
        .into());
    }
    window_name.clone_from(&base.window_name);
    partition_by.clone_from(&base.partition_by);
    order_by.extend(base.order_by.iter().cloned());
    *window_frame = window_frame.take().or(base.window_frame.clone());
    Ok(())
}
