//! Random writes, deletes, splits, faults, kills and refreshes, with a writer between any two
//! requests. Each time, the mirror must keep its promise against a model of the container.

use std::collections::BTreeMap;
use std::sync::Arc;

use proptest::prelude::any;
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify};

use super::helpers::*;
use crate::support::property::{generate, seeded_runner};
use crate::support::*;

/// More than one range's keys that are listed without halving their window.
const DOCUMENTS: usize = 520;
const STEPS: usize = 30;
const MAX_SPLITS: usize = 3;

/// The container, and the other writer.
struct Model {
    random: fastrand::Rng,
    /// Each document's latest version. Versions rise, and an id that is deleted is not used again.
    versions: BTreeMap<usize, u64>,
    next_id: usize,
    splits: usize,
    /// The product is killed when this many more requests have come.
    requests_until_kill: Option<usize>,
}

fn document(id: usize, version: u64) -> Value {
    let mut document = json!({ "id": id.to_string(), "pk": id % 50, "v": version });
    // Later versions bring new columns, a wider type and misfits.
    if version > 1 {
        document[format!("c{}", id % 4)] = [json!(1), json!(1.5), json!("x")][id % 3].clone();
    }
    document
}

impl Model {
    /// Inserts, updates or deletes one document.
    async fn write(&mut self, db: &Database) {
        let (&id, &version) = self
            .versions
            .iter()
            .nth(self.random.usize(..self.versions.len()))
            .unwrap();
        let (id, version) = match self.random.usize(..3) {
            0 => {
                self.versions.remove(&id);
                return db.delete("t", &[document(id, version)]).await;
            }
            1 => (id, version + 1),
            _ => (self.next_id, 1),
        };
        self.next_id += 1;
        self.versions.insert(id, version);
        db.upsert("t", &[document(id, version)]).await;
    }

    /// Chooses what happens before a request of the product's is answered.
    async fn interfere(&mut self, db: &Database) -> Option<Fault> {
        if self.random.usize(..3) == 0 {
            self.write(db).await;
        }
        let fault = *Fault::ALL.get(self.random.usize(..60))?;
        self.splits += usize::from(fault == Fault::Split);
        (fault != Fault::Split || self.splits <= MAX_SPLITS).then_some(fault)
    }
}

/// Asserts the promise for rows that were made current between two states of the model.
fn assert_promise(
    rows: &Value,
    before: &BTreeMap<usize, u64>,
    first_new_id: usize,
    after: &BTreeMap<usize, u64>,
) {
    let mut found = BTreeMap::new();
    for row in rows.as_array().unwrap() {
        let id: usize = row[0].as_str().unwrap().parse().unwrap();
        assert_eq!(
            found.insert(id, row[1].as_u64().unwrap()),
            None,
            "{id} is doubled"
        );
        assert!(
            before.contains_key(&id) || id >= first_new_id,
            "{id} was deleted"
        );
        assert!(found.get(&id) >= before.get(&id), "{id} is old");
    }
    for id in before.keys().filter(|id| after.contains_key(id)) {
        assert!(found.contains_key(id), "{id} is lost");
    }
}

async fn run(deletes: Deletes) {
    let seed = generate(&any::<u64>(), &mut seeded_runner());
    let mirrored = Mirrored::unloaded(1, deletes, json!({}), &[]).await;
    for half in [0..DOCUMENTS / 2, DOCUMENTS / 2..DOCUMENTS] {
        mirrored
            .db
            .upsert("t", &half.map(|id| document(id, 1)).collect::<Vec<_>>())
            .await;
        next_second().await;
    }
    let model = Arc::new(Mutex::new(Model {
        random: fastrand::Rng::with_seed(seed),
        versions: (0..DOCUMENTS).map(|id| (id, 1)).collect(),
        next_id: DOCUMENTS,
        splits: 0,
        requests_until_kill: None,
    }));
    let kill = Arc::new(Notify::new());
    let shared = (Arc::clone(&model), Arc::clone(&kill), mirrored.db.clone());
    mirrored.proxy.script_all(move |request| {
        let (model, kill, db) = shared.clone();
        // A kill must not stop the other writer halfway, so it has a task of its own.
        let answer = tokio::spawn(async move {
            if request.kind() == RequestKind::Metadata {
                return Some(request.forward().await);
            }
            let mut model = model.lock().await;
            if model.requests_until_kill == Some(0) {
                kill.notify_waiters();
            }
            model.requests_until_kill = model.requests_until_kill.and_then(|it| it.checked_sub(1));
            match model.interfere(&db).await {
                Some(fault) => fault.apply(&request).await,
                None => Some(request.forward().await),
            }
        });
        async move { answer.await.unwrap() }
    });

    let (mut random, mut session, mut judged) = (fastrand::Rng::with_seed(!seed), None, 0);
    for _ in 0..STEPS {
        let (before, first_new_id) = {
            let mut model = model.lock().await;
            // Now and then there are enough changes to be fetched by query.
            for _ in 0..[0, 1, 1, 3, 3, 5, 8, 10, 250][random.usize(..9)] {
                model.write(&mirrored.db).await;
            }
            model.requests_until_kill = (random.usize(..4) == 0).then(|| random.usize(..8));
            (model.versions.clone(), model.next_id)
        };
        let statement = [
            "",
            "",
            "",
            "REFRESH MIRROR m",
            "REFRESH MIRROR m",
            "REFRESH MIRROR m",
            "REFRESH MIRROR m FULL",
            "VACUUM m",
        ][random.usize(..8)];
        let step = async {
            let session = match session.take().filter(|_| random.bool()) {
                Some(session) => session,
                None => mirrored.attached().await,
            };
            if !statement.is_empty() {
                session.run(statement).await;
            }
            let reader = if statement.starts_with("REFRESH") {
                &mirrored.offline().await
            } else {
                &session
            };
            (reader.rows_in_order("SELECT id, v FROM m").await, session)
        };
        tokio::select! {
            () = kill.notified() => {}
            (rows, used) = step => {
                assert_promise(&rows, &before, first_new_id, &model.lock().await.versions);
                (session, judged) = (Some(used), judged + 1);
            }
        }
    }
    assert!(judged > STEPS / 2);
    mirrored.proxy.clear_script();
    // The writers that are still running end first.
    drop(model.lock().await);
    mirrored.attached().await.run("REFRESH MIRROR m").await;
    mirrored.assert_mirrors(&mirrored.offline().await).await;
}

#[tokio::test]
async fn the_promise_holds_with_deletes_by_counts() {
    run(Deletes::ByCounts).await;
}

#[tokio::test]
async fn the_promise_holds_with_deletes_in_the_feed() {
    run(Deletes::InFeed).await;
}
