//! Tests of the rate limiter and of the request sizes that a budget chooses.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::budget::Budget;
use super::limiter::Limiter;
use super::request_size::RequestSize;

#[tokio::test(start_paused = true)]
async fn the_rate_holds_however_wrong_the_estimates_are() {
    for (estimate, cost) in [(10.0, 10.0), (1.0, 40.0), (200.0, 5.0)] {
        let (limiter, mut requests) = (Arc::new(Limiter::new(1000.0)), JoinSet::new());
        let paid = Arc::new(std::sync::Mutex::new(0.0));
        for _ in 0..16 {
            let (limiter, paid) = (Arc::clone(&limiter), Arc::clone(&paid));
            requests.spawn(async move {
                loop {
                    limiter.acquire(|| estimate).await;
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
async fn idle_time_allows_only_a_short_burst() {
    let limiter = Limiter::new(100.0);
    sleep(Duration::from_secs(3600)).await;
    let started = Instant::now();
    for _ in 0..11 {
        limiter.acquire(|| 100.0).await;
    }
    assert!(
        (9.7..9.8).contains(&started.elapsed().as_secs_f64()),
        "{:?}",
        started.elapsed()
    );
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_applies_to_waiting_requests() {
    let (limiter, started) = (Limiter::new(1.0), Instant::now());
    limiter.acquire(|| 1000.0).await;
    tokio::join!(limiter.acquire(|| 1.0), async {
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
async fn request_sizes_start_small_and_adapt_to_the_measured_cost() {
    let budget = Budget::new(400.0);
    assert_eq!((budget.page_size(), budget.batch_size()), (100, 5));
    budget.record_cost(RequestSize::Read(100), 12.5, 100);
    budget.record_cost(RequestSize::Write { items: 5, bytes: 0 }, 250.0, 0);
    assert_eq!((budget.page_size(), budget.batch_size()), (800, 2));
    budget.record_cost(RequestSize::Read(800), 3.0, 1);
    assert_eq!(
        budget.page_size(),
        800,
        "a short page says nothing of a document's cost"
    );
}
