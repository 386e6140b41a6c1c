//! Tests of how processes share a group's target.

use serde_json::json;

use super::config::GroupConfig;
use super::membership::{encoded_id, next_load_factor, others_load};
use crate::options::Priority;

#[test]
fn a_light_process_leaves_the_rest_to_a_busy_one() {
    let busy = next_load_factor(0.5, 1.0, 1.0);
    let light = next_load_factor(0.1, 1.0, busy);
    assert!(
        (0.1..0.2).contains(&(light / (light + busy))),
        "{light} beside {busy}"
    );
    let idle = next_load_factor(0.0, 1.0, busy);
    let at_its_limit = |load: &f64| Some(next_load_factor(load / (load + busy), *load, busy));
    let loads = Vec::from_iter(std::iter::successors(Some(idle), at_its_limit).take(6));
    assert_eq!(
        loads,
        [0.1, 0.2, 0.4, 0.8, 1.0, 1.0],
        "an idle process regains its share"
    );
}

#[test]
fn a_process_that_stops_renewing_loses_its_share() {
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
        priority: Some(Priority::Low),
        global_control: None,
    };
    assert_eq!(encoded_id("db/c/g", &group_config), "ZGIvYy9nL3QtMTAwMA");
    group_config.threshold = Some(0.5);
    assert_eq!(
        encoded_id("db/c/g", &group_config),
        "ZGIvYy9nL3QtMTAwMF90dC0wLjVfcC1Mb3c"
    );
}
