//! Tests of filters on dates and times that are stored as text or as numbers.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn epoch_seconds_follow_the_session_time_zone() {
    let hours = (0..48)
        .map(|hour| json!({ "s": 1_709_251_200 + hour * 3600 }))
        .collect();
    let fixture = Fixture::with_table(with_ids(hours), "s BIGINT", "").await;
    fixture.run("SET TIME ZONE = '+09:00'").await;
    let sql = "SELECT count(*) FROM t WHERE to_timestamp(s) <= '2024-03-01T10:00:00'";
    let pushed = fixture.scalar(sql).await;
    fixture
        .run("SET cosmos.read.pushdown.enabled = false")
        .await;
    assert_eq!((pushed, fixture.scalar(sql).await), (json!(2), json!(2)));
}

#[tokio::test]
async fn dates_in_text_are_filtered_in_the_service() {
    let days = (1..=31)
        .map(|day| json!({ "at": format!("2026-01-{day:02}T23:30:00Z") }))
        .collect();
    let fixture = Fixture::with_table(with_ids(days), "at VARCHAR", "").await;
    for filter in [
        "at::date >= DATE '2026-01-29'",
        "to_date(at) >= DATE '2026-01-29'",
    ] {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT count(*) FROM t WHERE {filter}"))
            .await;
        assert_eq!(rows, json!([[3]]), "{filter}");
        assert!(log.documents <= 7, "{filter}: {}", log.documents);
    }
}

#[tokio::test]
async fn aggregates_and_top_k_are_pushed_down_under_a_text_date_filter() {
    let days = (0..200).map(|n| json!({ "day": format!("2026-{:02}-01", n % 10 + 1), "n": n }));
    let non_strings = [
        json!({ "day": 3000, "n": 900 }),
        json!({ "day": 1999, "n": 901 }),
        json!({ "day": [1], "n": 902 }),
        json!({ "n": 903 }),
    ];
    let fixture = Fixture::with_table(
        with_ids(days.chain(non_strings).collect()),
        "day VARCHAR, n BIGINT",
        "",
    )
    .await;
    let cases = [
        (
            "SELECT count(*), max(n) FROM t WHERE day >= '2026-03'",
            json!([[162, 902]]),
        ),
        (
            "SELECT count(*) FROM t WHERE day LIKE '2026%' AND n < 50",
            json!([[50]]),
        ),
        (
            "SELECT count(*) FROM t WHERE day NOT LIKE '%-01'",
            json!([[3]]),
        ),
        (
            "SELECT n FROM t WHERE day >= '2026-03' ORDER BY n DESC LIMIT 3",
            json!([[199], [900], [902]]),
        ),
    ];
    for (sql, expected) in cases {
        let (rows, log) = fixture.rows_and_log(sql).await;
        assert_eq!(rows, expected, "{sql}");
        assert!(log.documents <= 20, "{sql}: {}", log.documents);
    }
    for local_filter in ["random() < 0", "n < (SELECT min(n) FROM t)"] {
        assert_eq!(
            fixture
                .scalar(&format!(
                    "SELECT count(*) FROM t WHERE day >= '2026' AND {local_filter}"
                ))
                .await,
            0
        );
    }
}

#[tokio::test]
async fn a_filter_on_a_cast_to_date_finds_every_format_that_the_cast_accepts() {
    let mut days = Vec::new();
    for (year, month, day) in [
        (2023, 12, 31),
        (2024, 1, 5),
        (2024, 3, 1),
        (2024, 3, 9),
        (2024, 11, 2),
        (2025, 2, 3),
    ] {
        days.extend([
            json!(format!("{year}-{month:02}-{day:02}")),
            json!(format!("{year}-{month}-{day}")),
            json!(format!("{year}-{month:02}-{day}")),
            json!(format!("{year}-{month}-{day:02}")),
            json!(format!("+{year}-{month:02}-{day:02}")),
            json!(format!("{year}{month:02}{day:02}")),
            json!(year * 10_000 + month * 100 + day),
        ]);
    }
    let stored = with_ids(days.iter().map(|day| json!({ "day": day })).collect());
    let fixture = Fixture::with_table(stored, "day VARCHAR", "").await;
    let cases = [
        ("= DATE '2024-03-01'", 7),
        ("= DATE '2024-01-05'", 7),
        ("= DATE '2024-11-02'", 7),
        ("<= DATE '2024-03-09'", 28),
        ("> DATE '2024-03-01'", 21),
        ("< TIMESTAMP '2024-01-06 10:00:00'", 14),
    ];
    for date in ["CAST(day AS DATE)", "TRY_CAST(day AS DATE)", "to_date(day)"] {
        for (test, count) in cases {
            let sql = format!("SELECT count(*) FROM t WHERE {date} {test}");
            assert_eq!(fixture.scalar(&sql).await, count, "{sql}");
        }
    }
}
