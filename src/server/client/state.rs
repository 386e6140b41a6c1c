//! What the server keeps of one client.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use pgwire::api::Type;

use crate::server::log::StatementLog;
use crate::server::planner::Planner;
use crate::server::portal::Portal;
use crate::server::settings::Settings;
use crate::server::shared::Shared;
use crate::server::transaction::Transaction;
use crate::server::types::Column;

pub(in crate::server) struct Client {
    pub(in crate::server) shared: Arc<Shared>,
    pub(in crate::server) settings: Settings,
    pub(in crate::server) statements: HashMap<String, Prepared>,
    pub(in crate::server) portals: HashMap<String, Portal>,
    pub(super) transaction: Transaction,
    pub(super) planner: Planner,
    /// Whether a write has run since the client was last told to go on, or has committed.
    pub(super) has_written: bool,
    /// Its name in the log.
    pub(super) label: String,
    /// The statement that is being planned or run.
    pub(super) current: Option<Rc<StatementLog>>,
}

#[derive(Clone)]
pub(in crate::server) struct Prepared {
    pub(super) sql: Rc<str>,
    /// For each parameter, the type that the client has given.
    pub(super) declared: Vec<Option<Type>>,
    /// What the client has been told, and relies on.
    pub(super) description: Option<Description>,
}

#[derive(Clone)]
pub(in crate::server) struct Description {
    pub(in crate::server) parameters: Vec<Type>,
    pub(in crate::server) columns: Vec<Column>,
}

impl Client {
    pub(in crate::server) fn new(shared: Arc<Shared>, settings: Settings, process_id: i32) -> Self {
        let user: String = settings.user().chars().take(64).collect();
        Self {
            label: format!("{user:?} #{process_id}"),
            planner: Planner::new(Arc::clone(&shared), process_id),
            shared,
            settings,
            statements: HashMap::new(),
            portals: HashMap::new(),
            transaction: Transaction::default(),
            has_written: false,
            current: None,
        }
    }
}
