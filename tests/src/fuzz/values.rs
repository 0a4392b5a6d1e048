//! Values as the bytes of rows and of keys.

use std::cmp::Ordering;

use unanim_client::chrono::NaiveDate;
use unanim_client::uuid::Uuid;
use unanim_proto::{Interval, Value};
use unanim_sql::for_fuzzing::{key, row};

pub fn samples() -> Vec<Vec<u8>> {
    let (date, decimal) =
        (NaiveDate::from_ymd_opt(2000, 2, 29).unwrap(), |text: &str| Value::Decimal(text.parse().unwrap()));
    let noon = date.and_hms_micro_opt(12, 0, 0, 1).unwrap();
    let values = [
        Value::Null,
        true.into(),
        (-300_i64).into(),
        decimal("-12.50"),
        decimal("0.00700"),
        1.5_f32.into(),
        (-1e300_f64).into(),
        "a\0é".into(),
        Value::Bytes(vec![0, 255, 0]),
        date.into(),
        noon.into(),
        noon.and_utc().into(),
        Interval { months: -1, days: 30, microseconds: 5 }.into(),
        Uuid::from_u128(7).into(),
    ];
    values.iter().flat_map(|value| [row::encode([value, value]), key::encode([value, &Value::Null])]).collect()
}

fn read_row(mut bytes: &[u8]) -> Option<Vec<Value>> {
    let mut values = Vec::new();
    while !bytes.is_empty() {
        let mut skipped = bytes;
        values.push(row::take(&mut bytes, true)?);
        assert!(row::take(&mut skipped, false).is_some() && skipped == bytes, "skipping a value ends elsewhere");
    }
    Some(values)
}

/// By the libraries' own orders, for the types that have one.
fn order(a: &Value, b: &Value) -> Option<Ordering> {
    match (a, b) {
        (Value::Boolean(a), Value::Boolean(b)) => a.partial_cmp(b),
        (Value::Integer(a), Value::Integer(b)) => a.partial_cmp(b),
        (Value::Decimal(a), Value::Decimal(b)) => a.partial_cmp(b),
        (Value::Real(a), Value::Real(b)) => a.partial_cmp(b),
        (Value::Double(a), Value::Double(b)) => a.partial_cmp(b),
        (Value::Text(a), Value::Text(b)) => a.partial_cmp(b),
        (Value::Bytes(a), Value::Bytes(b)) => a.partial_cmp(b),
        (Value::Date(a), Value::Date(b)) => a.partial_cmp(b),
        (Value::Timestamp(a), Value::Timestamp(b)) => a.partial_cmp(b),
        (Value::TimestampTz(a), Value::TimestampTz(b)) => a.partial_cmp(b),
        (Value::Uuid(a), Value::Uuid(b)) => a.partial_cmp(b),
        _ => None,
    }
}

pub fn check(input: &[u8]) {
    if let Some(values) = key::decode(input) {
        let key = key::encode(&values);
        assert_eq!(key::decode(&key).map(|again| key::encode(&again)), Some(key), "{values:?}");
    }
    let Some(values) = read_row(input) else { return };
    assert_eq!(format!("{:?}", read_row(&row::encode(&values)).unwrap()), format!("{values:?}"));
    for pair in values.windows(2) {
        // What follows the first column must not matter, unless that is equal.
        let keys = [key::encode([&pair[0], &Value::Null]), key::encode([&pair[1], &false.into()])];
        let expected = order(&pair[0], &pair[1]).map(|order| order.then(Ordering::Greater));
        assert!(expected.is_none_or(|expected| keys[0].cmp(&keys[1]) == expected), "{pair:?}");
    }
}
