use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::RequestSize;
use super::budget::Budget;
use super::global::{encoded_id, load_for, others_load};
use super::group::GroupConfig;
use super::limiter::Limiter;

#[tokio::test(start_paused = true)]
async fn the_rate_holds_however_wrong_the_estimates_are() {
    for (estimate, cost) in [(10.0, 10.0), (1.0, 40.0), (200.0, 5.0)] {
        let (limiter, mut requests) = (Arc::new(Limiter::new(1000.0)), JoinSet::new());
        let paid = Arc::new(std::sync::Mutex::new(0.0));
        for _ in 0..16 {
            let (limiter, paid) = (Arc::clone(&limiter), Arc::clone(&paid));
            requests.spawn(async move {
                loop {
                    limiter.take(|| estimate).await;
                    sleep(Duration::from_millis(2)).await;
                    limiter.add_cost(cost - estimate);
                    *paid.lock().unwrap() += cost;
                }
            });
        }
        sleep(Duration::from_secs(30)).await;
        let rate = *paid.lock().unwrap() / 30.0;
        assert!(
            (950.0..1050.0).contains(&rate),
            "{rate} for {estimate} and {cost}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn idle_time_buys_only_a_short_burst() {
    let limiter = Limiter::new(100.0);
    sleep(Duration::from_secs(3600)).await;
    let started = Instant::now();
    for _ in 0..11 {
        limiter.take(|| 100.0).await;
    }
    assert!(
        (9.7..9.8).contains(&started.elapsed().as_secs_f64()),
        "{:?}",
        started.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_reaches_those_who_are_waiting() {
    let (limiter, started) = (Limiter::new(1.0), Instant::now());
    limiter.take(|| 1000.0).await;
    tokio::join!(limiter.take(|| 1.0), async {
        sleep(Duration::from_secs(1)).await;
        limiter.set_rate(1000.0);
    });
    assert!(
        (1.9..2.1).contains(&started.elapsed().as_secs_f64()),
        "{:?}",
        started.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn requests_start_small_and_follow_their_cost() {
    let budget = Budget::new(400.0);
    assert_eq!((budget.page_size(), budget.batch_size()), (100, 5));
    budget.learn(RequestSize::Read(100), 12.5, 100);
    budget.learn(RequestSize::Write { items: 5, bytes: 0 }, 250.0, 0);
    assert_eq!((budget.page_size(), budget.batch_size()), (800, 2));
    budget.learn(RequestSize::Read(800), 3.0, 1);
    assert_eq!(
        budget.page_size(),
        800,
        "a short page says nothing of a document's cost"
    );
}

#[test]
fn a_light_process_leaves_the_rest_to_a_busy_one() {
    let busy = load_for(0.5, 1.0, 1.0);
    let light = load_for(0.1, 1.0, busy);
    assert!(
        (0.1..0.2).contains(&(light / (light + busy))),
        "{light} beside {busy}"
    );
    let idle = load_for(0.0, 1.0, busy);
    let held_back = |load: &f64| Some(load_for(load / (load + busy), *load, busy));
    let loads = Vec::from_iter(std::iter::successors(Some(idle), held_back).take(6));
    assert_eq!(
        loads,
        [0.1, 0.2, 0.4, 0.8, 1.0, 1.0],
        "an idle process regains its share"
    );
}

#[test]
fn a_silent_process_loses_its_share() {
    let client =
        |id: &str, written: i64| json!({ "id": id, "_ts": written, "ttl": 11, "loadFactor": 2.0 });
    assert_eq!(
        others_load(
            &[client("own", 100), client("alive", 89), client("dead", 88)],
            "own"
        ),
        2.0
    );
}

#[test]
fn a_groups_id_is_the_one_that_spark_gives_it() {
    let mut group_config = GroupConfig {
        name: "g".into(),
        target: Some(1000),
        threshold: None,
        priority: Some(crate::options::Priority::Low),
        sharing: None,
    };
    assert_eq!(encoded_id("db/c/g", &group_config), "ZGIvYy9nL3QtMTAwMA");
    group_config.threshold = Some(0.5);
    assert_eq!(
        encoded_id("db/c/g", &group_config),
        "ZGIvYy9nL3QtMTAwMF90dC0wLjVfcC1Mb3c"
    );
}
